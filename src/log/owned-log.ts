import { quote } from "../text";
import { asLogError, LogError } from "./errors";
import { withView } from "./format/contents";
import { addEvent, type Epoch, type EpochHistory, type HandOver } from "./format/epoch-history";
import { type CopyState, decodeHead, type Head } from "./format/head";
import { RowKind, type RowReference } from "./format/rows";
import { type LogInfo, type LogRecord, requirePosition, type ScanOptions, scanRecords } from "./inspection";
import { type BackupOptions, unlessCancelled, writeBackup } from "./maintenance/backup";
import type { StoreOptions } from "./options";
import { type BatchSink, Sinks } from "./sinks";
import type { Rebuilders, Storable } from "./storable";
import type { LogStore, Space, StoreView } from "./store";
import { type BatchReport, BatchWriter, type WriterDependencies } from "./writer/batch-writer";
import { Freezer } from "./writer/freezer";
import { fenceAndRecover, type Opened } from "./writer/opening";

/**
 * A log that this process has open for writing, for one epoch. Users get `TransactionLogger`, which documents the
 * methods that the two share. The rest, from `epoch` on, is for the coordinator, replication and maintenance.
 */
export class OwnedLog {
  readonly identity: string;
  private readonly deps: WriterDependencies;
  private readonly writer: BatchWriter;
  private readonly freezer: Freezer;
  private readonly history: EpochHistory;
  /** Null once the record is released. */
  private readonly rows = new WeakMap<Storable, RowReference | null>();
  private readonly firstPositionOfEpoch: number;
  private readonly recoveredCount: number;
  private copyState: CopyState;
  private completedCount = 0;
  private liveCount: number;
  private closed: Promise<void> | null = null;
  /**
   * The next position at the time when a store or a release was first refused. A flush that reaches this far must
   * reject, or its caller would believe that the refused change is on disk.
   */
  private refusedFrom: number | undefined;

  /**
   * Takes charge of the store and the sinks: they are closed with the log, or if the open fails. `onRecovered` gets the
   * live records in store order, and fails the open if it throws.
   */
  static async open<Stored extends Storable>(
    store: LogStore,
    options: StoreOptions<Stored>,
    onRecovered: (log: OwnedLog, records: Stored[]) => void,
  ): Promise<OwnedLog> {
    const sinks = new Sinks();
    for (const sink of options.sinks ?? []) sinks.add(sink);
    let log: OwnedLog | undefined;
    try {
      const opened = await fenceAndRecover(store, sinks, options);
      log = new OwnedLog(options.types, opened);
      const records = opened.records.map(({ record }) => record);
      onRecovered(log, records);
      return log;
    } catch (error) {
      log?.writer.stop(closedError());
      await Promise.allSettled([sinks.close(), store.close()]);
      throw log ? error : asLogError(error, store.location);
    }
  }

  private constructor(
    private readonly types: Rebuilders<Storable>,
    { deps, first, copy, history, records }: Opened<Storable>,
  ) {
    this.deps = deps;
    this.copyState = copy;
    this.identity = first.head.identity;
    this.writer = new BatchWriter(deps, first);
    this.freezer = new Freezer(this.writer, deps.runtime);
    this.history = history;
    this.firstPositionOfEpoch = first.head.nextPosition;
    this.recoveredCount = this.liveCount = records.length;
    for (const { record, row } of records) this.rows.set(record, row);
  }

  store(record: Storable): number {
    if (this.rows.has(record)) throw new LogError("misuse", "This record was stored before. Store a new object.");
    if (!Object.hasOwn(this.types, record.type)) {
      const type = quote(String(record.type));
      throw new LogError("misuse", `A record of type ${type} could not be recovered. Add that type to "types".`);
    }
    const bytes = record.serialize();
    if (!ArrayBuffer.isView(bytes) || bytes.length !== bytes.byteLength) {
      throw new LogError("misuse", "serialize() must return a Uint8Array or a Buffer.");
    }
    const round = this.writer.next;
    const refusal = this.refusal();
    if (refusal) {
      this.rows.set(record, null);
      this.deps.runtime.defer(() => record.onError(refusal));
      this.refusedFrom ??= round.builder.nextPosition;
      return round.builder.nextPosition;
    }
    const row = round.builder.add(RowKind.record, record.type, bytes);
    round.records.push(record);
    this.rows.set(record, row);
    this.liveCount++;
    this.writer.force();
    return row.position;
  }

  release(record: Storable): void {
    const row = this.rows.get(record);
    if (!row) return;
    if (this.refusal()) return void (this.refusedFrom ??= this.writer.next.builder.nextPosition);
    this.rows.set(record, null);
    this.liveCount--;
    if (row.position < this.firstPositionOfEpoch) this.completedCount++;
    this.writer.next.builder.remove(row);
    this.writer.writeSoon();
  }

  async flush(upTo?: number): Promise<void> {
    requirePosition("upTo", upTo);
    const refusal = this.refusedFrom !== undefined && (upTo ?? Infinity) >= this.refusedFrom && this.refusal();
    if (refusal) throw refusal;
    return this.writer.flush(upTo);
  }

  checkpoint(): Promise<void> {
    return this.forceRound({ checkpoint: true });
  }

  scan(options: ScanOptions = {}): AsyncGenerator<LogRecord, void> {
    return scanRecords(this.deps.store, this.deps.cipher, options, this.getFirstUnflushedPosition());
  }

  backup(directory: string, options: BackupOptions = {}): Promise<LogInfo> {
    return this.withFlushedView(options.signal, (view) => writeBackup(view, directory, options));
  }

  freeze({ thawAfterMs }: { thawAfterMs?: number } = {}): Promise<void> {
    const refusal = this.refusal();
    return refusal ? Promise.reject(refusal) : this.freezer.freeze(thawAfterMs);
  }

  unfreeze(): boolean {
    return this.freezer.thaw();
  }

  close(): Promise<void> {
    return (this.closed ??= this.shutDown());
  }

  getInitialRecoveredTransactionTotalCount(): number {
    return this.recoveredCount;
  }

  getRecoveredTransactionCompletionCount(): number {
    return this.completedCount;
  }

  hasTransactionLogRecords(): boolean {
    return this.liveCount > 0;
  }

  getMigratedCoordinatorURL(): string | null {
    return this.history.migratedUrl;
  }

  getPreviousCoordinatorURL(): string | null {
    return this.history.previousUrl;
  }

  getFirstUnflushedPosition(): number {
    return this.writer.flushedHead.nextPosition;
  }

  get epoch(): Epoch {
    return this.history.epochs.at(-1) as Epoch;
  }

  /** Oldest first. */
  get epochs(): readonly Epoch[] {
    return this.history.epochs;
  }

  /** The current values, written or not. */
  get notes(): ReadonlyMap<string, Uint8Array> {
    return this.deps.notes.values;
  }

  /** Forces no write, like a release. The bytes are read when the batch is sealed, not now. */
  setNote(key: string, bytes: Uint8Array): void {
    if (this.refusal()) return;
    this.deps.notes.set(key, bytes);
    this.writer.writeSoon();
  }

  deleteNote(key: string): void {
    if (this.refusal()) return;
    this.deps.notes.delete(key);
    this.writer.writeSoon();
  }

  /** Sends a batch, even an empty one, through the store and all sinks, so that a fenced owner finds out. */
  confirmOwnership(): Promise<void> {
    return this.forceRound({ writeEvenIfEmpty: true });
  }

  /**
   * Tries a durable write that changes nothing and reaches no sink. Its failure leaves the log open, so it is
   * only for a PostgreSQL store: after a failed sync, SQLite's write-ahead file cannot be trusted.
   */
  probe(): Promise<void> {
    const refusal = this.refusal();
    return refusal ? Promise.reject(refusal) : this.writer.probe();
  }

  /** When the oldest write that has not finished was asked for, on the runtime's clock. */
  get oldestWriteAt(): number | undefined {
    return this.writer.oldestWriteAt;
  }

  get frozenSince(): number | undefined {
    return this.writer.heldSince;
  }

  get pendingBytes(): number {
    return this.writer.pendingBytes;
  }

  /** Called once, on the first failed or doubtful write, before any record's `onError`. */
  onFailure(listener: (error: Error) => void): void {
    const { failure } = this.writer;
    if (!failure) this.writer.failureListeners.push(listener);
    else if (failure.code !== "closed") this.deps.runtime.defer(() => listener(failure));
  }

  onBatch(listener: (batch: BatchReport) => void): void {
    this.writer.batchListeners.push(listener);
  }

  addSink(sink: BatchSink): void {
    this.deps.sinks.add(sink);
  }

  /** The head that the store and all sinks have reached. */
  get flushedHead(): Head {
    return this.writer.flushedHead;
  }

  /** What the store holds now, which may be one batch more than the sinks have. Close it soon. */
  openView(): Promise<StoreView> {
    return this.deps.store.openView();
  }

  /**
   * Gives `use` a view with all earlier changes. The store can be a batch ahead of the sinks, so this also waits until
   * they have every record in the view. Otherwise a backup could hold a decision that a promoted standby aborts.
   */
  async withFlushedView<T>(signal: AbortSignal | undefined, use: (view: StoreView) => Promise<T>): Promise<T> {
    await unlessCancelled(signal, this.flush());
    return withView(this.deps.store, async (view) => {
      await unlessCancelled(signal, this.flush(decodeHead(view.head).nextPosition - 1));
      return use(view);
    });
  }

  measureSpace(): Promise<Space> {
    return this.deps.store.measureSpace();
  }

  /** The state last asked for, written or not. */
  get copy(): CopyState {
    return this.copyState;
  }

  /** Forces a write. All changes made before the caller next yields go in the same atomic batch. */
  setCopy(copy: CopyState): Promise<void> {
    if (!this.refusal()) this.copyState = copy;
    return this.forceRound({ copy, writeEvenIfEmpty: true });
  }

  /** Names the successor and its URL in the history, and retires this copy, in one forced batch. */
  handOver({ url, successor }: HandOver): Promise<void> {
    if (!this.refusal()) {
      const event = { event: "hand-over", url, successor } as const;
      addEvent(this.writer.next.builder, event);
      this.history.apply(event);
    }
    return this.setCopy({ ...this.copyState, kind: "retired" });
  }

  private refusal(): LogError | null {
    return this.writer.failure ?? (this.closed ? closedError() : null);
  }

  private forceRound(wishes: { checkpoint?: true; writeEvenIfEmpty?: true; copy?: CopyState }): Promise<void> {
    const refusal = this.refusal();
    if (refusal) return Promise.reject(refusal);
    Object.assign(this.writer.next, wishes);
    return this.writer.flush();
  }

  private async shutDown(): Promise<void> {
    this.freezer.thaw();
    this.writer.beginClosing();
    try {
      if (!this.writer.failure) await this.checkpoint();
    } catch (error) {
      if (this.writer.failure?.code !== "closed") throw error;
    } finally {
      this.writer.stop(closedError());
      await this.deps.sinks.close().finally(() => this.deps.store.close());
    }
  }
}

function closedError(): LogError {
  return new LogError("closed", "The log is closed. Open it again to use it.");
}
