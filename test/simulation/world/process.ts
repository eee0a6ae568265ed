import type { Runtime, Timer } from "../../../src/runtime";
import type { World } from "./world";

const START_OF_TIME = Date.UTC(2030, 0);

/** One life of a program on a host. While it is paused nothing in it runs, and once it is dead nothing ever does. */
export class Process implements Runtime {
  alive = true;
  wallClockOffset = 0;
  /** Goes up when a pause begins and when it ends. */
  pauseCount = 0;
  private readonly startedAt: number;
  private readonly clockRate: number;
  private backlog: (() => void)[] | undefined;
  private readonly deathListeners: ((silently: boolean) => void)[] = [];

  constructor(
    private readonly world: World,
    readonly host: string,
  ) {
    this.startedAt = world.now;
    this.clockRate = world.chance.happens(0.1) ? world.chance.spread(0.7, 1.4) : 1;
  }

  now(): number {
    return (this.world.now - this.startedAt) * this.clockRate;
  }

  wallClock(): number {
    return Math.round(START_OF_TIME + this.world.now + this.wallClockOffset);
  }

  after(delayMs: number, action: () => void): Timer {
    return this.schedule(Math.max(delayMs, 1) / this.clockRate, action);
  }

  defer(action: () => void): void {
    this.schedule(0, action);
  }

  randomToken(length: number): string {
    let token = "";
    while (token.length < length) token += this.world.chance.between(0, 31).toString(32);
    return token;
  }

  /** Runs the action in this process after a delay on the world's clock. */
  schedule(delayMs: number, action: () => void): Timer {
    let cancelled = false;
    const run = () => {
      if (cancelled || !this.alive) return;
      if (this.backlog) this.backlog.push(run);
      else action();
    };
    const step = this.world.after(delayMs, run);
    return {
      cancel() {
        cancelled = true;
        step.cancel();
      },
    };
  }

  /**
   * Has something outside do the action, a while after it is asked for and a while before the answer is back. A request
   * that has left takes effect even if this process has died since.
   */
  call<Result>(delayMs: () => number, action: () => Result | Promise<Result>): Promise<Result> {
    return new Promise((resolve, reject) => {
      if (!this.alive) return;
      this.world.onActivity();
      this.world.after(delayMs(), async () => {
        try {
          const result = await action();
          this.schedule(delayMs(), () => resolve(result));
        } catch (error) {
          this.schedule(delayMs(), () => reject(error));
        }
        this.world.onActivity();
      });
    });
  }

  /** Gives a function that ends the pause early. */
  pause(durationMs: number): () => void {
    if (this.backlog) return () => {};
    const backlog: (() => void)[] = (this.backlog = []);
    const resume = () => {
      if (this.backlog !== backlog) return;
      this.backlog = undefined;
      this.pauseCount++;
      for (const run of backlog) this.world.after(0, run);
    };
    this.pauseCount++;
    this.world.after(durationMs, resume);
    return resume;
  }

  /** A power cut is silent: unlike after a crash, no kernel is left to close the connections. */
  die(silently = false): void {
    if (!this.alive) return;
    this.alive = false;
    for (const listener of this.deathListeners) listener(silently);
  }

  onDeath(listener: (silently: boolean) => void): void {
    this.deathListeners.push(listener);
  }
}
