import { Coordinator } from "../../coordinator/coordinator";
import type { LogStore } from "../../log/store";
import type { EpochChanges } from "../../log/writer/epoch-start";
import type { Status } from "../../rpc/messages";
import { type Timer, within } from "../../runtime";
import { detailsOf, withDetails } from "../copy-details";
import type { ReplicationDependencies } from "../dependencies";
import type { StandbyPeer } from "../peer";
import { DETACHED, type Hello, type LogPosition, positionOf, replicationRefusal, type TookOver } from "../wire";
import { StandbyGate } from "./standby-gate";
import { announceTakeover } from "./takeover-notice";

/** How long a standby that is connected gets to confirm a detach or a hand-over. */
const STANDBY_TIMEOUT_MS = 5000;

export interface Detached {
  readonly standbyUrl?: string;
  readonly standbyKnows: boolean;
}

/** The active copy. If it needs a standby, it serves only while that standby is connected and has caught up. */
export class PrimaryRole {
  private readonly notice: Timer | undefined;
  private reportedState: "serving" | "suspended" | undefined;
  /**
   * Keeps the server from serving until a detach is on disk, unless the standby had caught up and has confirmed it. A
   * crash before then would leave a primary that needs its standby again.
   */
  private detaching = false;

  /** Starts an epoch and takes charge of the store. */
  static async open(deps: ReplicationDependencies, store: LogStore, withEpoch?: EpochChanges): Promise<PrimaryRole> {
    const { url, key, settings } = deps;
    let gate: StandbyGate | undefined;
    const coordinator = await Coordinator.open(async (types) => {
      const log = await deps.openLog(store, {
        types,
        url,
        key,
        runtime: settings.runtime,
        withEpoch: { ...withEpoch, keyed: true },
      });
      gate = new StandbyGate(deps, log);
      return log;
    }, settings);
    return new PrimaryRole(deps, coordinator, gate as StandbyGate);
  }

  private constructor(
    private readonly deps: ReplicationDependencies,
    readonly coordinator: Coordinator,
    private readonly gate: StandbyGate,
  ) {
    const { log } = coordinator;
    gate.onChange = () => this.updateServingState();
    this.updateServingState();
    coordinator.onFailure(deps.fail);
    if (gate.needed) deps.settings.logger.warn({ standby: gate.needed.url }, "waiting for the standby");
    const { formerPrimary } = detailsOf(log.copy);
    if (formerPrimary === undefined) return;
    this.notice = announceTakeover(deps, formerPrimary, log, () => {
      log.setCopy(withDetails(log.copy, { formerPrimary: undefined })).catch(() => undefined);
    });
  }

  /** True once it has stopped for good, after which the store must be opened again to learn its role. */
  get hasLeft(): boolean {
    return this.coordinator.isStopped;
  }

  get standbyProblem(): string | undefined {
    return this.gate.standbyProblem;
  }

  status(): Status {
    return { replication: this.gate.status() };
  }

  admit(peer: StandbyPeer, hello: Hello): void {
    this.gate.admit(peer, hello);
  }

  async detach(neverPromoted: boolean): Promise<Detached> {
    const { gate } = this;
    const standby = gate.feed ?? gate.needed;
    if (!standby) return { standbyKnows: false };
    let standbyKnows = false;
    const answer = gate.feed?.detach().then((knows) => (standbyKnows = knows));
    if (answer) await within(this.deps.settings.runtime, STANDBY_TIMEOUT_MS, answer);
    if (gate.needed && !standbyKnows && !neverPromoted) {
      gate.feed?.abandonDetach();
      throw replicationRefusal(
        `the standby at ${standby.url} does not answer. If it has been promoted, detaching it makes two coordinators ` +
          "that can give one transaction different outcomes. Make sure that it has not, then pass --never-promoted",
      );
    }
    this.detaching = !gate.isCaughtUp || (gate.needed !== undefined && !standbyKnows);
    this.updateServingState();
    await gate.dropStandby(DETACHED);
    this.detaching = false;
    this.updateServingState();
    return { standbyUrl: standby.url, standbyKnows };
  }

  /** Unless this throws a refusal, this role has stopped for good, whether or not the hand-over was written. */
  async handOver(drainMs: number): Promise<void> {
    const { coordinator, gate } = this;
    const { url, copyId } = this.requireSuccessor();
    await coordinator.drain(drainMs, "its coordinator moved before it was decided");
    try {
      if (this.requireSuccessor().copyId !== copyId) throw replicationRefusal("the standby has changed; try again");
    } catch (error) {
      coordinator.resume();
      throw error;
    }
    this.leave(`the coordinator is moving to ${url}`, url);
    gate.beginClosing();
    // Flush first, so that the standby has every decision before this copy is retired. A retired copy can be restored,
    // and would otherwise commit a transaction that the promoted standby has aborted.
    const written = coordinator.log
      .flush()
      .then(() => coordinator.log.handOver({ url, successor: copyId }))
      .catch(() => undefined);
    await within(this.deps.settings.runtime, STANDBY_TIMEOUT_MS, written);
  }

  /** Stops for good if the promoted standby is the one that this copy needs, and refuses otherwise. */
  giveWay({ copyId, url, position }: TookOver): LogPosition {
    const { log } = this.coordinator;
    if (position?.identity !== log.identity || this.gate.needed?.copyId !== copyId) {
      if (position?.identity === log.identity) {
        this.deps.settings.logger.error({ other: url }, "a detached standby has been promoted; two servers are active");
      }
      throw replicationRefusal(`${this.deps.url} is active and does not wait for this standby`);
    }
    this.leave(`the standby at ${url} has been promoted`, url);
    this.gate.close();
    return position;
  }

  /**
   * Retires this copy. The log must be freshly opened: this stops waiting for the standby, so a batch that was waiting
   * would be reported as durable although the promoted standby lacks it.
   */
  async retire(notice: TookOver): Promise<void> {
    const { log } = this.coordinator;
    const { copyId, url } = notice;
    const position = this.giveWay(notice);
    // All in one batch, so that no crash leaves an ordinary copy that needs no standby.
    await Promise.all([
      this.gate.dropStandby("the primary has stepped down"),
      log.setCopy(withDetails(log.copy, { deposed: "yes", supersededAt: JSON.stringify(positionOf(position)) })),
      log.handOver({ url, successor: copyId }),
    ]);
  }

  close(): Promise<void> {
    this.notice?.cancel();
    this.gate.beginClosing();
    return this.coordinator.close();
  }

  private requireSuccessor(): { url: string; copyId: string } {
    const { feed, needed, isCaughtUp } = this.gate;
    if (this.hasLeft) throw replicationRefusal("this coordinator has stopped");
    if (feed?.promotable && isCaughtUp) return feed;
    if (feed)
      throw replicationRefusal(
        `the standby at ${feed.url} is still catching up; wait until its status says promotable`,
      );
    if (needed) throw replicationRefusal(`the standby at ${needed.url} is not connected; nothing has moved`);
    throw replicationRefusal(
      `there is no standby to move to; start one with "unanim serve --standby-of ${this.deps.url}"`,
    );
  }

  private leave(reason: string, movedTo: string): void {
    this.notice?.cancel();
    this.coordinator.stop();
    this.deps.servingState.vacate("active", reason, movedTo);
  }

  private updateServingState(): void {
    const { coordinator, gate } = this;
    const state = gate.isCaughtUp && !this.detaching ? "serving" : "suspended";
    if (this.hasLeft || state === this.reportedState) return;
    this.reportedState = state;
    if (state === "serving") return this.deps.servingState.serve(coordinator);
    const reason = `it waits for its standby at ${gate.needed?.url}, which may have been promoted`;
    this.deps.servingState.suspend(coordinator, reason);
  }
}
