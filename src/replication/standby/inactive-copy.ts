import type { Batch } from "../../log/format/batch";
import { readPages, withView } from "../../log/format/contents";
import { EpochHistory, eventOf } from "../../log/format/epoch-history";
import type { CopyState, Head } from "../../log/format/head";
import { checkRow, type LogRow, RowKind, splitPage } from "../../log/format/rows";
import { Replica } from "../../log/replica";
import type { LogStore } from "../../log/store";
import type { Status } from "../../rpc/messages";
import { type CopyDetails, detailsOf, withDetails } from "../copy-details";
import { SerialQueue } from "../serial-queue";

/** What can be known about a log without its key. */
class Summary {
  readonly history = new EpochHistory();
  /** The positions of the rows that are not transaction records. */
  readonly bookkeeping = new Set<number>();

  add(row: LogRow): void {
    if (row.kind !== RowKind.record) this.bookkeeping.add(row.position);
    if (row.kind === RowKind.history) this.history.apply(eventOf(row));
  }
}

/** A copy of a log that no coordinator has open: a standby's, a retired one, or none yet. */
export class InactiveCopy {
  private summary = new Summary();
  private readonly queue = new SerialQueue();

  static async on(store: LogStore): Promise<InactiveCopy> {
    const copy = new InactiveCopy(await Replica.on(store));
    if (copy.head) await copy.summarize();
    return copy;
  }

  private constructor(private readonly replica: Replica) {}

  get store(): LogStore {
    return this.replica.store;
  }

  get head(): Head | null {
    return this.replica.head;
  }

  get state(): CopyState | null {
    return this.replica.copy;
  }

  get details(): CopyDetails {
    return detailsOf(this.state);
  }

  get history(): EpochHistory {
    return this.summary.history;
  }

  get isPromotable(): boolean {
    return this.state?.kind === "standby" && this.details.promotable !== undefined;
  }

  /** Whether the log's last record hands it over to this very copy. */
  get isSuccessor(): boolean {
    return this.state?.kind === "standby" && this.history.handOver?.successor === this.state.id;
  }

  status(): Status {
    const { head, history } = this;
    if (!head) return {};
    return {
      logId: head.identity,
      epoch: head.epochNumber,
      hasTransactionLogRecords: head.rowCount > this.summary.bookkeeping.size,
      migratedCoordinatorUrl: history.migratedUrl ?? undefined,
      previousCoordinatorUrl: history.previousUrl ?? undefined,
    };
  }

  /** Makes this the standby's copy with that id. Only a copy that was that already keeps its details. */
  applySnapshot(copyId: string, head: Uint8Array, pages: AsyncIterable<Uint8Array>): Promise<void> {
    return this.queue.take(async () => {
      const state = this.state?.id === copyId ? this.state : { id: copyId, kind: "standby" as const };
      await this.replica.applySnapshot(head, pages, state);
      await this.summarize();
    });
  }

  apply(batches: readonly Batch[]): Promise<void> {
    return this.queue.take(async () => {
      // The rows are read while the disk works, since the primary's commits wait for both.
      const reading = Promise.resolve().then(() => batches.flatMap(({ added }) => splitPage(added).map(checkRow)));
      const [rows] = await Promise.all([reading, this.replica.apply(batches)]);
      for (const row of rows) this.summary.add(row);
      for (const position of batches.flatMap(({ removed }) => removed)) this.summary.bookkeeping.delete(position);
    });
  }

  /** Does nothing unless the copy is still of that kind. */
  setDetails(kind: CopyState["kind"], changes: CopyDetails): Promise<void> {
    return this.queue.take(async () => {
      if (this.state?.kind === kind) await this.replica.setCopy(withDetails(this.state, changes));
    });
  }

  checkpoint(): Promise<void> {
    return this.queue.take(() => this.store.checkpoint());
  }

  async close(): Promise<void> {
    try {
      await this.checkpoint();
    } finally {
      await this.store.close();
    }
  }

  private async summarize(): Promise<void> {
    const summary = new Summary();
    await withView(this.store, async (view) => {
      for await (const { rows } of readPages(view)) for (const row of rows) summary.add(row);
    });
    this.summary = summary;
  }
}
