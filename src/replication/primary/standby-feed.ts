import type { Batch } from "../../log/format/batch";
import { type CheckedPage, readPages } from "../../log/format/contents";
import { descendsFrom, type Epoch } from "../../log/format/epoch-history";
import { decodeHead, type Head } from "../../log/format/head";
import type { StoreView } from "../../log/store";
import { Refusal } from "../../refusal";
import type { CallStatus } from "../../rpc/call-status";
import { quote } from "../../text";
import type { PeerListener, StandbyPeer } from "../peer";
import { type Hello, REPLICATION_VERSION, replicationRefusal, type StandbyMessage__Output } from "../wire";

/** Well under the 4 MiB that a gRPC client accepts. */
const PART_BYTES = 1024 * 1024;

interface StandbyFeedDependencies {
  readonly url: string;
  /** Whether this server waits for this standby. */
  isNeeded(): boolean;
  newestSequence(): number;
  openView(): Promise<StoreView>;
  applied(): void;
  ended(status: CallStatus): void;
}

/** Refuses a standby that holds anything that this log does not. */
export function checkAncestry({ position }: Hello, head: Head, epochs: readonly Epoch[]): void {
  if (!position) return;
  if (position.identity !== head.identity) {
    const logs = `the standby holds the log ${quote(position.identity)}, and the primary the log "${head.identity}"`;
    throw replicationRefusal(`${logs}; check --standby-of and --data`);
  }
  if (descendsFrom(head, epochs, position)) return;
  throw replicationRefusal(
    `the primary's history lacks the standby's (epoch ${position.epochNumber}, batch ${position.sequence}), ` +
      "so it may hold decisions that the primary has lost. If the primary has gone back in time, stop it and promote the standby. " +
      "If the standby's copy is retired, or is left from before a restore, keep it and give the standby an empty directory",
  );
}

/** One connection to a standby: a snapshot, and then every batch that it is offered. */
export class StandbyFeed implements PeerListener<StandbyMessage__Output> {
  readonly copyId: string;
  readonly url: string;
  /** What the standby has on its disk. Zero until it has the snapshot. */
  appliedSequence = 0;
  promotable = false;
  /** From its last heartbeat. Only for display. */
  diskProblem = "";
  /** The size of the batches that it does not have yet. */
  backlogBytes = 0;
  private backlog: Batch[] = [];
  private snapshotSequence = 0;
  private sentSequence = 0;
  private view: StoreView | undefined;
  private pages: AsyncIterator<CheckedPage, void> | undefined;
  private answerDetach: ((knows: boolean) => void) | undefined;

  constructor(
    private readonly peer: StandbyPeer,
    hello: Hello,
    private readonly deps: StandbyFeedDependencies,
  ) {
    this.copyId = hello.copyId;
    this.url = hello.url;
    peer.listener = this;
    peer.heartbeat = () => ({ sequence: deps.newestSequence() });
    this.welcome().catch((error) => this.close(error));
  }

  offer(batch: Batch): void {
    if (batch.head.sequence <= this.appliedSequence) return;
    this.backlog.push(batch);
    this.backlogBytes += batch.bytes.length;
    if (this.appliedSequence > 0) this.sendBatch(batch);
  }

  declarePromotable(): void {
    this.peer.send({ promotable: true });
  }

  /** Resolves with whether the standby has recorded it. If so, the caller must close the feed. */
  detach(): Promise<boolean> {
    this.peer.send({ detach: true });
    return new Promise((resolve) => (this.answerDetach = resolve));
  }

  /** Nobody waits for the answer to `detach` any more. */
  abandonDetach(): void {
    this.answerDetach = undefined;
  }

  close(cause: unknown): void {
    this.peer.close(cause);
  }

  message({ kind, applied, stop, diskProblem }: StandbyMessage__Output): void {
    if (kind === undefined) this.diskProblem = diskProblem;
    if (applied) this.acknowledge(applied.sequence, applied.promotable);
    else if (kind === "pull") this.sendPage().catch((error) => this.close(error));
    else if (kind === "detached") this.confirmDetach();
    else if (kind === "stop") throw replicationRefusal(`the standby has stopped following: ${stop}`);
    else if (kind !== undefined) throw new Refusal("INVALID_ARGUMENT", `${kind} must be a stream's first message`);
  }

  ended(status: CallStatus): void {
    this.closeView();
    this.answerDetach?.(false);
    this.deps.ended(status);
  }

  private confirmDetach(): void {
    if (!this.answerDetach) throw new Refusal("UNAVAILABLE", "the detach was given up before the standby answered");
    this.peer.heardLast();
    this.answerDetach(true);
  }

  private async welcome(): Promise<void> {
    const view = (this.view = await this.deps.openView());
    if (!this.peer.isOpen) return this.closeView();
    this.pages = readPages(view);
    this.snapshotSequence = decodeHead(view.head).sequence;
    this.forgetUpTo(this.snapshotSequence);
    const welcome = { version: REPLICATION_VERSION, url: this.deps.url, needed: this.deps.isNeeded() };
    this.peer.send({ welcome: { ...welcome, head: view.head } });
  }

  private async sendPage(): Promise<void> {
    if (!this.pages) throw new Refusal("INVALID_ARGUMENT", "no snapshot is being sent");
    const { done, value } = await this.pages.next();
    if (!done) return this.sendBytes("page", value.bytes);
    this.closeView();
    this.sentSequence = this.snapshotSequence;
    this.sendBytes("page", Buffer.alloc(0));
  }

  private sendBatch({ head, bytes }: Batch): void {
    this.sentSequence = head.sequence;
    this.sendBytes("batch", bytes);
  }

  private acknowledge(sequence: number, promotable: boolean): void {
    if (sequence < 1 || sequence > this.sentSequence) {
      throw new Refusal("INVALID_ARGUMENT", `batch ${sequence} is acknowledged, but was not sent`);
    }
    const hadSnapshot = this.appliedSequence > 0;
    this.appliedSequence = sequence;
    this.promotable = promotable;
    this.forgetUpTo(sequence);
    if (!hadSnapshot) for (const batch of this.backlog) this.sendBatch(batch);
    this.deps.applied();
  }

  private forgetUpTo(sequence: number): void {
    this.backlog = this.backlog.filter((batch) => batch.head.sequence > sequence);
    this.backlogBytes = this.backlog.reduce((sum, batch) => sum + batch.bytes.length, 0);
  }

  private sendBytes(kind: "page" | "batch", bytes: Uint8Array): void {
    let start = 0;
    for (; bytes.length - start > PART_BYTES; start += PART_BYTES) {
      this.peer.send({ part: bytes.subarray(start, start + PART_BYTES) });
    }
    this.peer.send({ [kind]: bytes.subarray(start) });
  }

  private closeView(): void {
    this.view?.close().catch(() => undefined);
    this.view = this.pages = undefined;
  }
}
