import type { Lease, LeaseState } from "../log/lease";
import { RepeatingWarnings } from "../repeating-warnings";
import { messageOf } from "../text";
import { RewindWatch } from "./rewind-watch";
import { Term, type TermParts } from "./leadership";

const RENEWALS_PER_LEASE = 4;
const LONGEST_POLL_MS = 100;

export interface ElectionParts extends Omit<TermParts, "rewinds" | "warnings"> {
  readonly lease: Lease;
}

/** Leads while it holds the lease, and otherwise sends callers to the server that does and waits for its turn. */
export class Election {
  /** Null while the lease cannot be read, and while this server leads. */
  observed: LeaseState | null = null;
  private readonly rewinds = new RewindWatch();
  private term: Term | undefined;
  private running: Promise<void> = Promise.resolve();
  private closing: Promise<unknown> = Promise.resolve();
  private endPause = (): void => undefined;
  private stopping = false;
  private standBackUntil = -Infinity;
  private readonly warnings: RepeatingWarnings;
  private hasWarned = false;
  private loggedReason: string | undefined;

  constructor(private readonly parts: ElectionParts) {
    this.warnings = new RepeatingWarnings(parts.settings);
  }

  /** Null if nobody is known to lead. */
  get leaderUrl(): string | null {
    if (this.term) return this.term.isSure ? this.parts.url : null;
    return this.observed?.standing === "held" ? this.observed.url : null;
  }

  /** Resolves when this server has had its first try at the lease and, if it won, at the log. It never rejects. */
  async start(): Promise<void> {
    await this.step();
    this.running = this.run();
    await this.term?.opened;
  }

  /** Closes the log and then frees the lease, so that a successor need not wait for it to run out. */
  async stop(): Promise<void> {
    this.stopping = true;
    this.endPause();
    await this.running;
    const led = this.term !== undefined;
    this.endTerm();
    this.parts.seat.vacate("standby", "the server is shutting down");
    await this.closing;
    if (led) await this.parts.lease.release().catch((error) => this.report(error));
  }

  private async run(): Promise<void> {
    const renewalMs = this.parts.lease.durationMs / RENEWALS_PER_LEASE;
    while (!this.stopping) {
      await this.wait(this.term ? renewalMs : Math.min(renewalMs, LONGEST_POLL_MS));
      if (!this.stopping) await this.step();
    }
  }

  private async step(): Promise<void> {
    try {
      await (this.term ? this.lead(this.term) : this.follow());
      if (this.hasWarned) this.parts.settings.logger.info("the log's database answers again");
      this.hasWarned = false;
    } catch (error) {
      this.report(error);
      if (this.term) return;
      this.observed = null;
      this.parts.seat.vacate("standby", "this server cannot reach the log's database");
      // If the leader was cut off too, it gets the first chance: it has transactions open, and knows the log best.
      this.standBack();
    }
  }

  private async lead(term: Term): Promise<void> {
    const { lease, seat, settings } = this.parts;
    if (term.hasGivenUp) {
      this.endTerm();
      seat.vacate("standby", "this server could not open the log");
      await lease.release();
      return this.standBack();
    }
    const askedAt = settings.runtime.now();
    if (await lease.renew(term.notice)) return term.extendTo(askedAt + lease.durationMs);
    settings.logger.warn("lost the lease");
    this.endTerm();
    seat.vacate("standby", "this server has lost the lease");
    await this.follow();
  }

  private async follow(): Promise<void> {
    const { lease, seat, settings } = this.parts;
    const state = (this.observed = await lease.read());
    if (state.notice) this.rewinds.see(state.notice);
    this.redirect(state);
    const askedAt = settings.runtime.now();
    const available = state.standing === "free" || state.standing === "mine";
    if (!available || askedAt < this.standBackUntil || this.stopping || !(await lease.acquire())) return;
    settings.logger.info({ previousLeader: state.url }, "took the lease");
    this.observed = null;
    this.loggedReason = undefined;
    seat.vacate("standby", "this server is taking over the log");
    this.term = new Term({ ...this.parts, rewinds: this.rewinds, warnings: this.warnings }, askedAt + lease.durationMs);
  }

  /** Nobody is sent to a leader that is overdue: if it is frozen, they would wait there past the takeover. */
  private redirect({ standing, url }: LeaseState): void {
    const { seat, settings } = this.parts;
    const held = standing === "held";
    const leader = held && url !== null && url !== this.parts.url ? url : undefined;
    let reason = "the cluster has no leader at the moment";
    if (leader) reason = `the cluster's leader is ${leader}`;
    else if (held && url === null) reason = "a maintenance command holds the log";
    else if (held) reason = "an earlier run of this server, or another that advertises the same URL, holds the lease";
    if (seat.refusal?.message === reason) return;
    if (reason !== this.loggedReason) settings.logger.info({ leader, reason }, "following");
    this.loggedReason = reason;
    seat.vacate("standby", reason, leader);
  }

  private endTerm(): void {
    if (this.term) this.closing = Promise.all([this.closing, this.term.end()]);
    this.term = undefined;
  }

  private standBack(): void {
    const { lease, settings } = this.parts;
    this.standBackUntil = settings.runtime.now() + lease.durationMs / 2;
  }

  private report(error: unknown): void {
    if (this.warnings.log("warn", { problem: messageOf(error) }, "cannot reach the lease")) this.hasWarned = true;
  }

  private wait(delayMs: number): Promise<void> {
    return new Promise((resolve) => {
      const timer = this.parts.settings.runtime.after(delayMs, resolve);
      this.endPause = () => {
        timer.cancel();
        resolve();
      };
    });
  }
}
