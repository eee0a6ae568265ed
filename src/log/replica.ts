import { noLog } from "./errors";
import { type Batch, mergeBatches } from "./format/batch";
import { Audit, readContents, withView } from "./format/contents";
import type { EpochHistory } from "./format/epoch-history";
import { asBuffer, type CopyState, decodeCopyState, decodeHead, encodeChecked, type Head } from "./format/head";
import type { LogStore, StoreState } from "./store";

/**
 * A store that follows another log: a standby's copy, a backup, a log being restored. It needs no key.
 * Make one change at a time. After a failed write it is out of date, so make a new one.
 */
export class Replica {
  /** All three are null until the first snapshot. */
  headBytes: Buffer | null = null;
  head: Head | null = null;
  copy: CopyState | null = null;

  /** The store stays the caller's to close, or to give to `openOwnedLog`. */
  static async on(store: LogStore): Promise<Replica> {
    const replica = new Replica(store);
    const state = await store.readState();
    if (state) replica.adopt(state);
    return replica;
  }

  private constructor(readonly store: LogStore) {}

  /** Checks every row on the way. */
  async readHistory(): Promise<EpochHistory> {
    return (await withView(this.store, (view) => readContents(view, "no-key"))).history;
  }

  /** Replaces everything, or changes nothing unless the pages are exactly the log that the head describes. */
  async applySnapshot(
    headBytes: Uint8Array,
    pages: AsyncIterable<Uint8Array> | Iterable<Uint8Array>,
    copy: CopyState,
  ): Promise<void> {
    const head = decodeHead(headBytes);
    const state = { head: headBytes, copy: encodeChecked(copy) };
    const audit = new Audit();
    async function* audited(): AsyncGenerator<Uint8Array> {
      for await (const page of pages) if (audit.check(page).length > 0) yield page;
      audit.finish(head);
    }
    // The checkpoints leave no trace of the old rows, which matters when the source has been encrypted since.
    await this.store.checkpoint();
    await this.store.replace(this.headBytes, audited(), () => state);
    this.adopt(state);
    await this.store.checkpoint();
  }

  /** Applies consecutive batches, and the copy's new state if given, in one durable write. */
  async apply(batches: readonly Batch[], copy?: CopyState): Promise<void> {
    const batch = mergeBatches(batches);
    await this.store.write(batch, copy && encodeChecked(copy));
    this.headBytes = Buffer.from(batch.headBytes);
    this.head = batch.head;
    this.copy = copy ?? this.copy;
  }

  async setCopy(copy: CopyState): Promise<void> {
    if (!this.headBytes) throw noLog(this.store.location);
    await this.store.writeCopy(this.headBytes, encodeChecked(copy));
    this.copy = copy;
  }

  private adopt(state: StoreState): void {
    this.headBytes = asBuffer(state.head);
    this.head = decodeHead(state.head);
    this.copy = decodeCopyState(state.copy);
  }
}
