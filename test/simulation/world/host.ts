import type { Setting } from "../setting";
import { Process } from "./process";

/** A machine that runs one program, and starts it again some time after it has ended. */
export abstract class Host {
  process: Process | undefined;
  private isStopping = false;
  private restart: { cancel(): void } | undefined;

  constructor(
    protected readonly setting: Setting,
    readonly name: string,
  ) {}

  protected abstract run(process: Process): Promise<void>;
  /** What the program does on SIGTERM. */
  protected abstract shutDown(): Promise<void>;

  get isRunning(): boolean {
    return this.process?.alive === true;
  }

  start(): void {
    if (this.isRunning) return;
    const { world } = this.setting;
    const process = (this.process = new Process(world, this.name));
    this.isStopping = false;
    world.note("start", this.name);
    process.onDeath(() => {
      this.restart = world.after(this.setting.isHealed ? 100 : this.setting.someTime() / 2, () => this.start());
    });
    this.run(process).catch((error) => world.fail(error));
  }

  /** A crash, after which it does not start again by itself. */
  keepDown(): void {
    this.process?.die();
    this.restart?.cancel();
  }

  stop(): void {
    const { process } = this;
    if (!process?.alive || this.isStopping) return;
    this.isStopping = true;
    process.defer(() =>
      this.shutDown().then(
        () => process.defer(() => process.die()),
        (error) => this.setting.world.fail(error),
      ),
    );
  }
}
