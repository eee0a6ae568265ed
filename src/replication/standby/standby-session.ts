import { isLogError } from "../../log/errors";
import { type Batch, decodeBatch } from "../../log/format/batch";
import { requireKey } from "../../log/format/cipher";
import { decodeHead } from "../../log/format/head";
import { DEFAULT_CHECKPOINT_BYTES } from "../../log/options";
import { Refusal } from "../../refusal";
import type { CallStatus } from "../../rpc/call-status";
import { messageOf } from "../../text";
import type { ReplicationDependencies } from "../dependencies";
import { dialPrimary, type PrimaryPeer } from "../peer";
import {
  checkGreeting,
  DETACHED,
  type LogPosition,
  positionOf,
  REPLICATION_VERSION,
  replicationRefusal,
  type Welcome,
} from "../wire";
import type { InactiveCopy } from "./inactive-copy";
import { Inbox, StreamEnded } from "./inbox";

export type StandbySessionEnd = "detached" | "handed-over";

class Detached extends Error {}

/** One connection to the primary, from the standby's side. */
export class StandbySession {
  /** Set from the primary's welcome on. Only then is the copy changed. */
  primaryUrl: string | undefined;
  private readonly inbox = new Inbox();
  private readonly peer: PrimaryPeer;
  private bytesSinceCheckpoint = 0;

  constructor(
    private readonly deps: ReplicationDependencies,
    private readonly copy: InactiveCopy,
    private readonly copyId: string,
    address: string,
  ) {
    this.peer = dialPrimary({ runtime: deps.settings.runtime, dial: deps.dial, url: address }, this.inbox);
    this.peer.heartbeat = () => ({ diskProblem: deps.diskProblem?.() });
  }

  get lagBatches(): number {
    return Math.max(0, this.inbox.primarySequence - (this.copy.head?.sequence ?? 0));
  }

  /** Throws `StreamEnded` or a `Refusal` if another try may help. Any other error is a fault of the copy's store. */
  async run(onStep: (step: "welcomed" | "copied" | "promotable") => void): Promise<StandbySessionEnd> {
    try {
      const { head } = await this.shakeHands();
      onStep("welcomed");
      await this.copy.applySnapshot(this.copyId, head, this.pullPages()).catch((error: unknown) => {
        throw isLogError(error, "damaged")
          ? replicationRefusal(`the snapshot did not arrive whole: ${error.message}`)
          : error;
      });
      onStep("copied");
      this.acknowledge();
      while (!this.copy.isSuccessor) await this.applyNext(() => onStep("promotable"));
      return "handed-over";
    } catch (error) {
      if (error instanceof Detached) return await this.confirmDetach();
      if (error instanceof Refusal) await this.sendLastAndWait({ stop: error.message });
      throw error;
    } finally {
      this.close();
    }
  }

  close(): void {
    this.peer.close(new Refusal("UNAVAILABLE", "the standby has ended the stream"));
  }

  private async shakeHands(): Promise<Welcome> {
    const { copy, copyId, deps } = this;
    const { supersededAt } = copy.details;
    const position = supersededAt ? (JSON.parse(supersededAt) as LogPosition) : copy.head && positionOf(copy.head);
    this.peer.send({ hello: { version: REPLICATION_VERSION, copyId, url: deps.url, position } });
    const { welcome } = await this.inbox.next();
    if (!welcome) throw replicationRefusal("the primary did not begin with its welcome");
    checkGreeting(welcome, "primary");
    this.primaryUrl = welcome.url;
    if (!welcome.needed && copy.isPromotable) await copy.setDetails("standby", { promotable: undefined });
    // A welcome without a head means that the primary has another standby. Its refusal follows, and throws here.
    if (welcome.head.length === 0) await this.inbox.next();
    const head = orRefuse(() => decodeHead(welcome.head));
    if (deps.expectLog !== undefined && head.identity !== deps.expectLog) {
      const logs = `the primary serves the log ${head.identity}, and --expect-log names the log ${deps.expectLog}`;
      throw replicationRefusal(`${logs}; correct --standby-of, or the primary's --data`);
    }
    if (position && (position.identity !== head.identity || position.sequence > head.sequence)) {
      throw replicationRefusal("the primary's history lacks the standby's");
    }
    orRefuse(() => requireKey(head, deps.key));
    this.inbox.primarySequence = head.sequence;
    return welcome;
  }

  private async *pullPages(): AsyncGenerator<Uint8Array> {
    for (;;) {
      this.peer.send({ pull: true });
      const { kind, page } = await this.inbox.next();
      if (kind === "detach") throw new Detached();
      if (!page) throw replicationRefusal(`the primary sent ${kind} in the middle of a snapshot`);
      if (page.length === 0) return;
      yield page;
    }
  }

  private async applyNext(onPromotable: () => void): Promise<void> {
    const { copy } = this;
    const { kind, batch } = await this.inbox.next();
    if (batch) return this.applyBatches([batch, ...this.inbox.takeBatches()]);
    if (kind === "detach") throw new Detached();
    if (kind !== "promotable") throw replicationRefusal(`the primary sent ${kind} out of turn`);
    if (!copy.isPromotable) await copy.setDetails("standby", { promotable: "yes" });
    this.acknowledge();
    onPromotable();
  }

  private async applyBatches(encoded: Buffer[]): Promise<void> {
    let sequence = this.copy.head?.sequence ?? 0;
    const batches = encoded.map((bytes): Batch => {
      const batch = orRefuse(() => decodeBatch(bytes));
      if (batch.head.sequence !== ++sequence)
        throw replicationRefusal(`batch ${batch.head.sequence} came out of order`);
      this.bytesSinceCheckpoint += bytes.length;
      return batch;
    });
    await this.copy.apply(batches);
    this.acknowledge();
    if (this.bytesSinceCheckpoint < (this.deps.checkpointBytes ?? DEFAULT_CHECKPOINT_BYTES)) return;
    this.bytesSinceCheckpoint = 0;
    await this.copy.checkpoint();
  }

  private acknowledge(): void {
    this.peer.send({ applied: { sequence: this.copy.head?.sequence, promotable: this.copy.isPromotable } });
  }

  /**
   * The standby stays away only if the primary then says that the detach is on its disk. A primary that has given the
   * detach up, or has died since, still needs this standby and would wait for it for ever.
   */
  private async confirmDetach(): Promise<StandbySessionEnd> {
    await this.copy.setDetails("standby", { promotable: undefined });
    const status = await this.sendLastAndWait({ detached: true });
    if (status.message !== DETACHED) throw new StreamEnded(status);
    return "detached";
  }

  /** Waits for the primary to end the stream, because ending it from this side could lose the message. */
  private async sendLastAndWait(message: { stop: string } | { detached: true }): Promise<CallStatus> {
    this.peer.sendLast(message);
    try {
      for (;;) await this.inbox.next();
    } catch (error) {
      if (error instanceof StreamEnded) return error.status;
      throw error;
    }
  }
}

function orRefuse<Value>(check: () => Value): Value {
  try {
    return check();
  } catch (error) {
    throw replicationRefusal(messageOf(error));
  }
}
