import { requireKey } from "../../log/format/cipher";
import type { HandOver } from "../../log/format/epoch-history";
import type { CopyState } from "../../log/format/head";
import type { EpochChanges } from "../../log/writer/epoch-start";
import { Refusal } from "../../refusal";
import type { Status } from "../../rpc/messages";
import { messageOf } from "../../text";
import { withDetails } from "../copy-details";
import type { ReplicationDependencies } from "../dependencies";
import type { StandbyPeer } from "../peer";
import { checkAncestry, StandbyFeed } from "../primary/standby-feed";
import { type Hello, positionOf, replicationRefusal, type TookOver } from "../wire";
import type { InactiveCopy } from "./inactive-copy";
import { StandbyConnector } from "./standby-connector";

export interface PromoteOptions {
  readonly neverDetached?: boolean;
  readonly force?: boolean;
}

/** The copy's change from standby to active, to be written with its first epoch. */
export function takeoverOf(copy: InactiveCopy, { url }: ReplicationDependencies, formerPrimary?: string): EpochChanges {
  const { id } = copy.state as CopyState;
  return { copy: withDetails({ id, kind: "ordinary" }, { tookOverAt: url, formerPrimary }) };
}

/**
 * A server whose copy is not the active one. A standby follows its primary. A retired copy offers its last record to its
 * successor and redirects clients; given a server to follow, it becomes a standby as soon as that server accepts it.
 */
export class StandbyRole {
  private readonly connector: StandbyConnector | undefined;
  private feed: StandbyFeed | undefined;
  private stopped = false;

  constructor(
    private readonly deps: ReplicationDependencies,
    readonly copy: InactiveCopy,
    onHandedOver: (standbyRole: StandbyRole) => void,
  ) {
    const { standbyOf } = deps;
    const onChange = (): void => (copy.isSuccessor ? onHandedOver(this) : this.updateServingState());
    this.connector = standbyOf === undefined ? undefined : new StandbyConnector(deps, copy, standbyOf, onChange);
    copy.store.onFailure?.(deps.fail);
    this.updateServingState();
  }

  /** Set while this copy is a retired one. */
  get handOver(): HandOver | null {
    return this.copy.state?.kind === "retired" ? this.copy.history.handOver : null;
  }

  status(): Status {
    return { ...this.copy.status(), replication: this.connector?.status() };
  }

  /** Refuses, or says what to write with the new epoch. */
  planPromotion({ neverDetached, force }: PromoteOptions): EpochChanges {
    const { copy, deps, connector } = this;
    if (copy.state?.kind === "retired")
      throw replicationRefusal(`${this.describeMove()}, and this copy never serves again`);
    if (connector?.primaryUrl !== undefined) {
      throw replicationRefusal(
        `this standby hears its primary at ${connector.primaryUrl}, and a promotion would cut off a working coordinator. ` +
          'Use "unanim migrate" there, or stop the primary first',
      );
    }
    if (!copy.head) throw replicationRefusal("this standby has no copy of the log yet, so there is nothing to promote");
    if (!copy.isPromotable && !force) {
      throw replicationRefusal(
        "this standby is not promotable: its primary did not wait for it, so it may lack decisions, and a promotion would " +
          "not stop that primary. If the primary's log is gone for good, pass --force; what is missing then reads as unknown",
      );
    }
    try {
      requireKey(copy.head, deps.key);
    } catch (error) {
      throw replicationRefusal(messageOf(error));
    }
    // A primary that went on alone may hold the only record of a decision, and must not be told to give its copy up.
    const takeover = takeoverOf(copy, deps, copy.isPromotable ? deps.standbyOf : undefined);
    // If the standby was detached while away, the primary made decisions that this copy lacks. Marking the epoch
    // incomplete makes those read as unknown, where they would otherwise read as aborted.
    return copy.isPromotable && neverDetached ? takeover : { ...takeover, markIncomplete: "last" };
  }

  /** A retired copy sends its log only to its successor, and only until that has taken over. */
  admit(peer: StandbyPeer, hello: Hello): void {
    const { copy, handOver } = this;
    const { head } = copy;
    if (copy.state?.kind !== "retired" || !head) throw replicationRefusal(`${this.deps.url} is itself a standby`);
    if (handOver?.successor !== hello.copyId || copy.details.supersededAt)
      throw replicationRefusal(this.describeMove());
    checkAncestry(hello, head, copy.history.epochs);
    this.feed?.close(new Refusal("UNAVAILABLE", "the successor has connected again"));
    this.feed = new StandbyFeed(peer, hello, {
      url: this.deps.url,
      isNeeded: () => true,
      newestSequence: () => head.sequence,
      openView: () => copy.store.openView(),
      applied: () => undefined,
      ended: () => undefined,
    });
  }

  async noteTakeover({ copyId, position }: TookOver): Promise<void> {
    const { copy } = this;
    if (this.handOver?.successor !== copyId || !position || position.identity !== copy.head?.identity) return;
    if (copy.details.supersededAt) return;
    await copy.setDetails("retired", { supersededAt: JSON.stringify(positionOf(position)) });
  }

  /** Leaves the store open. */
  async stop(): Promise<void> {
    this.stopped = true;
    this.feed?.close(new Refusal("UNAVAILABLE", "the server is shutting down"));
    await this.connector?.stop();
  }

  private describeMove(): string {
    return this.handOver ? `the coordinator has moved to ${this.handOver.url}` : "the coordinator has moved";
  }

  private updateServingState(): void {
    const { servingState } = this.deps;
    const { connector } = this;
    if (this.stopped) return;
    if (this.copy.state?.kind === "retired")
      return servingState.vacate("migrated", this.describeMove(), this.handOver?.url);
    const primaryUrl = connector?.primaryUrl;
    if (primaryUrl !== undefined) return servingState.vacate("standby", `it is a standby of ${primaryUrl}`, primaryUrl);
    servingState.vacate(
      "standby",
      `it is a standby, and is not following ${connector?.address}: ${connector?.problem}`,
    );
  }
}
