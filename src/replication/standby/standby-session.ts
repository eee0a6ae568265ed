import { type Batch, decodeBatch } from "../../log/format/batch";
import { requireKey } from "../../log/format/cipher";
import { isLogError } from "../../log/errors";
import { decodeHead } from "../../log/format/head";
import { DEFAULT_CHECKPOINT_BYTES } from "../../log/options";
import { Refusal } from "../../refusal";
import type { Ending } from "../../rpc/call-status";
import { messageOf } from "../../text";
import type { ReplicationContext } from "../dependencies";
import { Inbox, StreamEnded } from "./inbox";
import type { PassiveCopy } from "./inactive-copy";
import { dialPrimary, type PrimaryPeer } from "../peer";
import {
  checkGreeting,
  DETACHED,
  type Position,
  positionOf,
  refused,
  REPLICATION_VERSION,
  type Welcome,
} from "../wire";

export type FollowingEnd = "detached" | "handed-over";

class Detached extends Error {}

/** One connection to the primary, from the standby's side. */
export class Following {
  /** Set from the primary's welcome on. Only then is the copy changed. */
  primaryUrl: string | undefined;
  private readonly inbox = new Inbox();
  private readonly peer: PrimaryPeer;
  private bytesSinceCheckpoint = 0;

  constructor(
    private readonly context: ReplicationContext,
    private readonly copy: PassiveCopy,
    private readonly copyId: string,
    address: string,
  ) {
    this.peer = dialPrimary({ runtime: context.settings.runtime, dial: context.dial, url: address }, this.inbox);
    this.peer.heartbeat = () => ({ diskProblem: context.diskProblem?.() });
  }

  get lagBatches(): number {
    return Math.max(0, this.inbox.primarySequence - (this.copy.head?.sequence ?? 0));
  }

  /** Throws `StreamEnded` or a `Refusal` if another try may help. Any other error is a fault of the copy's store. */
  async run(onStep: (step: "welcomed" | "copied" | "promotable") => void): Promise<FollowingEnd> {
    try {
      const { head } = await this.shakeHands();
      onStep("welcomed");
      await this.copy.applySnapshot(this.copyId, head, this.pullPages()).catch((error: unknown) => {
        throw isLogError(error, "damaged") ? refused(`the snapshot did not arrive whole: ${error.message}`) : error;
      });
      onStep("copied");
      this.acknowledge();
      while (!this.copy.isSuccessor) await this.applyNext(() => onStep("promotable"));
      return "handed-over";
    } catch (error) {
      if (error instanceof Detached) return await this.confirmDetach();
      if (error instanceof Refusal) await this.lastWord({ stop: error.message });
      throw error;
    } finally {
      this.close();
    }
  }

  close(): void {
    this.peer.close(new Refusal("UNAVAILABLE", "the standby has ended the stream"));
  }

  private async shakeHands(): Promise<Welcome> {
    const { copy, copyId, context } = this;
    const { supersededAt } = copy.details;
    const position = supersededAt ? (JSON.parse(supersededAt) as Position) : copy.head && positionOf(copy.head);
    this.peer.send({ hello: { version: REPLICATION_VERSION, copyId, url: context.url, position } });
    const { welcome } = await this.inbox.next();
    if (!welcome) throw refused("the primary did not begin with its welcome");
    checkGreeting(welcome, "primary");
    this.primaryUrl = welcome.url;
    if (!welcome.needed && copy.isPromotable) await copy.setDetails("standby", { promotable: undefined });
    // A primary that has no room says why next.
    if (welcome.head.length === 0) await this.inbox.next();
    const head = orRefuse(() => decodeHead(welcome.head));
    if (context.expectLog !== undefined && head.identity !== context.expectLog) {
      const logs = `the primary serves the log ${head.identity}, and --expect-log names the log ${context.expectLog}`;
      throw refused(`${logs}; correct --standby-of, or the primary's --data`);
    }
    if (position && (position.identity !== head.identity || position.sequence > head.sequence)) {
      throw refused("the primary's history lacks the standby's");
    }
    orRefuse(() => requireKey(head, context.key));
    this.inbox.primarySequence = head.sequence;
    return welcome;
  }

  private async *pullPages(): AsyncGenerator<Uint8Array> {
    for (;;) {
      this.peer.send({ pull: true });
      const { kind, page } = await this.inbox.next();
      if (kind === "detach") throw new Detached();
      if (!page) throw refused(`the primary sent ${kind} in the middle of a snapshot`);
      if (page.length === 0) return;
      yield page;
    }
  }

  private async applyNext(onPromotable: () => void): Promise<void> {
    const { copy } = this;
    const { kind, batch } = await this.inbox.next();
    if (batch) return this.applyBatches([batch, ...this.inbox.takeBatches()]);
    if (kind === "detach") throw new Detached();
    if (kind !== "promotable") throw refused(`the primary sent ${kind} out of turn`);
    if (!copy.isPromotable) await copy.setDetails("standby", { promotable: "yes" });
    this.acknowledge();
    onPromotable();
  }

  private async applyBatches(encoded: Buffer[]): Promise<void> {
    let sequence = this.copy.head?.sequence ?? 0;
    const batches = encoded.map((bytes): Batch => {
      const batch = orRefuse(() => decodeBatch(bytes));
      if (batch.head.sequence !== ++sequence) throw refused(`batch ${batch.head.sequence} came out of order`);
      this.bytesSinceCheckpoint += bytes.length;
      return batch;
    });
    await this.copy.apply(batches);
    this.acknowledge();
    if (this.bytesSinceCheckpoint < (this.context.checkpointBytes ?? DEFAULT_CHECKPOINT_BYTES)) return;
    this.bytesSinceCheckpoint = 0;
    await this.copy.checkpoint();
  }

  private acknowledge(): void {
    this.peer.send({ applied: { sequence: this.copy.head?.sequence, promotable: this.copy.isPromotable } });
  }

  /** The order may be stale: a primary that has given up on it, or has died since, still needs this standby. */
  private async confirmDetach(): Promise<FollowingEnd> {
    await this.copy.setDetails("standby", { promotable: undefined });
    const ending = await this.lastWord({ detached: true });
    if (ending.message !== DETACHED) throw new StreamEnded(ending);
    return "detached";
  }

  /** The primary ends the stream on hearing it. To end it from here could lose the message. */
  private async lastWord(message: { stop: string } | { detached: true }): Promise<Ending> {
    this.peer.sendLast(message);
    try {
      for (;;) await this.inbox.next();
    } catch (error) {
      if (error instanceof StreamEnded) return error.ending;
      throw error;
    }
  }
}

function orRefuse<Value>(check: () => Value): Value {
  try {
    return check();
  } catch (error) {
    throw refused(messageOf(error));
  }
}
