import type { Lease, LeaseState } from "../log/lease";
import { RepeatingWarnings } from "../repeating-warnings";
import { messageOf } from "../text";
import { Leadership, type LeadershipDependencies } from "./leadership";
import { RewindWatch } from "./rewind-watch";

const RENEWALS_PER_LEASE = 4;
const LONGEST_POLL_MS = 100;

interface ElectionDependencies extends Omit<LeadershipDependencies, "rewinds" | "warnings"> {
  readonly lease: Lease;
}

/** Leads while it holds the lease, and otherwise sends callers to the server that does and waits for its turn. */
export class Election {
  /** Null while the lease cannot be read, and while this server leads. */
  observed: LeaseState | null = null;
  private readonly rewinds = new RewindWatch();
  private leadership: Leadership | undefined;
  private running: Promise<void> = Promise.resolve();
  private closing: Promise<unknown> = Promise.resolve();
  private endPause = (): void => undefined;
  private stopping = false;
  private holdOffUntil = -Infinity;
  private readonly warnings: RepeatingWarnings;
  private hasWarned = false;
  private loggedReason: string | undefined;

  constructor(private readonly deps: ElectionDependencies) {
    this.warnings = new RepeatingWarnings(deps.settings);
  }

  /** Null if nobody is known to lead. */
  get leaderUrl(): string | null {
    if (this.leadership) return this.leadership.isSure ? this.deps.url : null;
    return this.observed?.standing === "held" ? this.observed.url : null;
  }

  /** Resolves when this server has had its first try at the lease and, if it won, at the log. It never rejects. */
  async start(): Promise<void> {
    await this.step();
    this.running = this.run();
    await this.leadership?.opened;
  }

  /** Closes the log and then frees the lease, so that a successor need not wait for it to run out. */
  async stop(): Promise<void> {
    this.stopping = true;
    this.endPause();
    await this.running;
    const led = this.leadership !== undefined;
    this.endLeadership();
    this.deps.servingState.vacate("standby", "the server is shutting down");
    await this.closing;
    if (led) await this.deps.lease.release().catch((error) => this.report(error));
  }

  private async run(): Promise<void> {
    const renewalMs = this.deps.lease.durationMs / RENEWALS_PER_LEASE;
    while (!this.stopping) {
      await this.wait(this.leadership ? renewalMs : Math.min(renewalMs, LONGEST_POLL_MS));
      if (!this.stopping) await this.step();
    }
  }

  private async step(): Promise<void> {
    try {
      await (this.leadership ? this.lead(this.leadership) : this.follow());
      if (this.hasWarned) this.deps.settings.logger.info("the log's database answers again");
      this.hasWarned = false;
    } catch (error) {
      this.report(error);
      if (this.leadership) return;
      this.observed = null;
      this.deps.servingState.vacate("standby", "this server cannot reach the log's database");
      // If the leader was cut off too, it gets the first chance: it has transactions open, and knows the log best.
      this.holdOff();
    }
  }

  private async lead(leadership: Leadership): Promise<void> {
    const { lease, servingState, settings } = this.deps;
    if (leadership.hasGivenUp) {
      this.endLeadership();
      servingState.vacate("standby", "this server could not open the log");
      await lease.release();
      return this.holdOff();
    }
    const askedAt = settings.runtime.now();
    if (await lease.renew(leadership.notice)) return leadership.extendTo(askedAt + lease.durationMs);
    settings.logger.warn("lost the lease");
    this.endLeadership();
    servingState.vacate("standby", "this server has lost the lease");
    await this.follow();
  }

  private async follow(): Promise<void> {
    const { lease, servingState, settings } = this.deps;
    const state = (this.observed = await lease.read());
    if (state.notice) this.rewinds.see(state.notice);
    this.redirect(state);
    const askedAt = settings.runtime.now();
    const available = state.standing === "free" || state.standing === "mine";
    if (!available || askedAt < this.holdOffUntil || this.stopping || !(await lease.acquire())) return;
    settings.logger.info({ previousLeader: state.url }, "took the lease");
    this.observed = null;
    this.loggedReason = undefined;
    servingState.vacate("standby", "this server is taking over the log");
    this.leadership = new Leadership(
      { ...this.deps, rewinds: this.rewinds, warnings: this.warnings },
      askedAt + lease.durationMs,
    );
  }

  /**
   * Tells callers where the leader is, unless it is overdue with its renewal. It may be frozen then, and they would
   * still be waiting there after another server has taken over.
   */
  private redirect({ standing, url }: LeaseState): void {
    const { servingState, settings } = this.deps;
    const held = standing === "held";
    const leader = held && url !== null && url !== this.deps.url ? url : undefined;
    let reason = "the cluster has no leader at the moment";
    if (leader) reason = `the cluster's leader is ${leader}`;
    else if (held && url === null) reason = "a maintenance command holds the log";
    else if (held) reason = "an earlier run of this server, or another that advertises the same URL, holds the lease";
    if (servingState.refusal?.message === reason) return;
    if (reason !== this.loggedReason) settings.logger.info({ leader, reason }, "following");
    this.loggedReason = reason;
    servingState.vacate("standby", reason, leader);
  }

  private endLeadership(): void {
    if (this.leadership) this.closing = Promise.all([this.closing, this.leadership.end()]);
    this.leadership = undefined;
  }

  /** Does not try for the lease for half of its duration, which gives the other servers the first chance. */
  private holdOff(): void {
    const { lease, settings } = this.deps;
    this.holdOffUntil = settings.runtime.now() + lease.durationMs / 2;
  }

  private report(error: unknown): void {
    if (this.warnings.log("warn", { problem: messageOf(error) }, "cannot reach the lease")) this.hasWarned = true;
  }

  private wait(delayMs: number): Promise<void> {
    return new Promise((resolve) => {
      const timer = this.deps.settings.runtime.after(delayMs, resolve);
      this.endPause = () => {
        timer.cancel();
        resolve();
      };
    });
  }
}
