import type { Runtime, Timer } from "../../runtime";
import { asLogError, LogError } from "../errors";
import { type Batch, BatchBuilder } from "../format/batch";
import { type CopyState, encodeChecked, type Head } from "../format/head";
import type { Notes } from "../format/notes";
import type { RowCipher } from "../format/rows";
import type { Sinks } from "../sinks";
import type { Storable } from "../storable";
import type { LogStore } from "../store";

/** A release is promised to reach the disk within a second. This leaves half of that for the write itself. */
const UNFORCED_DELAY_MS = 500;
/** How long a closing log waits for its sinks to take one batch. */
const CLOSING_SINK_TIMEOUT_MS = 3000;

export interface BatchReport {
  readonly records: number;
  readonly bytes: number;
  readonly syncMs: number;
}

interface Waiter {
  resolve(): void;
  reject(error: Error): void;
}

/** One turn of the writer: a batch, perhaps a checkpoint after it, and everyone who waits for them. */
class Round {
  readonly records: Storable[] = [];
  readonly waiters: Waiter[] = [];
  copy: CopyState | undefined;
  writeEvenIfEmpty = false;
  checkpoint = false;
  probe = false;
  probeFailure: LogError | undefined;
  /** When it was first asked to be written. */
  forcedAt: number | undefined;

  constructor(readonly builder: BatchBuilder) {}
}

export interface WriterDependencies {
  readonly store: LogStore;
  readonly sinks: Sinks;
  readonly notes: Notes;
  readonly cipher: RowCipher | null;
  readonly runtime: Runtime;
  readonly checkpointBytes: number;
}

/** Group commit: one round is written at a time, and whatever arrives meanwhile joins the next. */
export class BatchWriter {
  readonly failureListeners: ((error: Error) => void)[] = [];
  readonly batchListeners: ((report: BatchReport) => void)[] = [];
  next: Round;
  /** The head that the store and all sinks have reached. */
  flushedHead: Head;
  failure: LogError | null = null;
  /** True while the log is frozen. No round starts then. */
  isHeld = false;
  private flushedHeadBytes: Buffer;
  private heldAt = 0;
  private current: Round | null = null;
  private forced = false;
  private running = false;
  private holdAfter: Round | null = null;
  private closing = false;
  private awaitingSinks = false;
  private unforcedTimer: Timer | null = null;
  private sinkTimer: Timer | null = null;
  private bytesSinceCheckpoint = 0;

  constructor(
    private readonly deps: WriterDependencies,
    first: Batch,
  ) {
    this.flushedHead = first.head;
    this.flushedHeadBytes = first.headBytes;
    this.next = new Round(new BatchBuilder(first.head, first.headBytes, deps.cipher));
    deps.store.onFailure?.((error) => this.stop(error));
    deps.sinks.onFailure = (error) => this.stop(error);
  }

  get pendingBytes(): number {
    return this.failure ? 0 : this.next.builder.byteLength + (this.current?.builder.byteLength ?? 0);
  }

  /** When the oldest write that has not finished was asked for. */
  get oldestWriteAt(): number | undefined {
    return this.failure ? undefined : (this.current ?? this.next).forcedAt;
  }

  get heldSince(): number | undefined {
    return this.isHeld ? this.heldAt : undefined;
  }

  /** Writes the next round as soon as possible. */
  force(): void {
    this.next.forcedAt ??= this.deps.runtime.now();
    this.forced = true;
    if (this.running) return;
    this.running = true;
    this.deps.runtime.defer(() => void this.run());
  }

  /** For changes that nobody waits for: they join the next forced write, or get their own after a delay. */
  writeSoon(): void {
    this.unforcedTimer ??= this.deps.runtime.after(UNFORCED_DELAY_MS, () => {
      this.unforcedTimer = null;
      if (this.hasChanges()) this.force();
    });
  }

  /** Resolves when everything so far is flushed or, given a position, everything up to it. */
  flush(upTo?: number): Promise<void> {
    if (this.failure) return Promise.reject(this.failure);
    if (upTo !== undefined && upTo < this.flushedHead.nextPosition) return Promise.resolve();
    const inCurrent = upTo !== undefined && upTo < (this.current?.builder.nextPosition ?? 0);
    const round = inCurrent || !(this.hasChanges() || this.next.checkpoint) ? this.current : this.next;
    if (!round) return Promise.resolve();
    if (round === this.next) this.force();
    return new Promise((resolve, reject) => round.waiters.push({ resolve, reject }));
  }

  /** Makes the next round write to the store even if it has no changes. */
  async probe(): Promise<void> {
    const round = this.next;
    round.probe = true;
    this.force();
    await new Promise<void>((resolve, reject) => round.waiters.push({ resolve, reject }));
    if (round.probeFailure) throw round.probeFailure;
  }

  checkpointAndHold(): Promise<void> {
    this.next.checkpoint = true;
    this.holdAfter = this.next;
    return this.flush();
  }

  endHold(): void {
    this.holdAfter = null;
    this.isHeld = false;
    if (this.forced) this.force();
  }

  /** From now on the wait for the sinks has a time limit, so that a lost standby cannot block the close for ever. */
  beginClosing(): void {
    this.closing = true;
    if (this.awaitingSinks && !this.failure) this.startSinkTimer();
  }

  /**
   * Ends all writing for good, and fails everyone who waits. A failed write may still have reached the disk, and only a
   * new open can tell.
   */
  stop(error: LogError): void {
    if (this.failure) return;
    this.failure = error;
    this.unforcedTimer?.cancel();
    this.sinkTimer?.cancel();
    if (error.code !== "closed") for (const listener of this.failureListeners) this.guarded(() => listener(error));
    for (const round of this.current ? [this.current, this.next] : [this.next]) {
      for (const record of round.records.splice(0)) this.guarded(() => record.onError(error));
      for (const waiter of round.waiters.splice(0)) waiter.reject(error);
    }
  }

  private hasChanges(): boolean {
    return this.next.builder.byteLength > 0 || this.next.writeEvenIfEmpty || this.deps.notes.hasChanges;
  }

  private async run(): Promise<void> {
    try {
      while (this.forced && !this.isHeld && !this.failure) await this.writeRound();
    } catch (error) {
      this.stop(asLogError(error, this.deps.store.location));
    }
    this.running = false;
  }

  private async writeRound(): Promise<void> {
    const { store, notes, cipher, checkpointBytes } = this.deps;
    const round = this.next;
    this.forced = false;
    if (this.hasChanges()) {
      notes.moveChangesTo(round.builder);
      const batch = round.builder.seal();
      this.next = new Round(new BatchBuilder(batch.head, batch.headBytes, cipher));
      this.current = round;
      await this.writeBatch(batch, round);
    } else {
      // The next round needs its own builder. If the two shared one, `flush(position)` would take a record stored
      // meanwhile for a part of this round, and resolve before that record is written.
      this.next = new Round(round.builder.sibling());
      this.current = round;
      if (round.probe) await this.rewriteHead(round);
    }
    if (this.failure) return;
    if (round.checkpoint || this.bytesSinceCheckpoint >= checkpointBytes) {
      this.bytesSinceCheckpoint = 0;
      await store.checkpoint();
    }
    this.current = null;
    this.isHeld = round === this.holdAfter;
    if (this.isHeld) this.heldAt = this.deps.runtime.now();
    for (const waiter of round.waiters) waiter.resolve();
  }

  private async writeBatch(batch: Batch, round: Round): Promise<void> {
    const { store, sinks, runtime } = this.deps;
    const startedAt = runtime.now();
    await store.write(batch, round.copy && encodeChecked(round.copy));
    const report = { records: round.records.length, bytes: batch.bytes.length, syncMs: runtime.now() - startedAt };
    if (!sinks.isEmpty) {
      this.awaitingSinks = true;
      if (this.closing) this.startSinkTimer();
      await sinks.write(batch);
      this.awaitingSinks = false;
      this.sinkTimer?.cancel();
    }
    if (this.failure) return;
    this.flushedHead = batch.head;
    this.flushedHeadBytes = batch.headBytes;
    this.bytesSinceCheckpoint += report.bytes;
    for (const record of round.records.splice(0)) this.guarded(() => record.onDisk());
    for (const listener of this.batchListeners) this.guarded(() => listener(report));
  }

  /**
   * The probe: writes the present head again. The log is the same whether or not that lands, so a failure does not stop
   * the writer, unless it shows that the log has another owner.
   */
  private async rewriteHead(round: Round): Promise<void> {
    const { flushedHead: head, flushedHeadBytes: headBytes } = this;
    const { store } = this.deps;
    // `seal` adds one to the sequence number, so start one lower to get the present head.
    const batch = new BatchBuilder({ ...head, sequence: head.sequence - 1 }, headBytes, null).seal();
    try {
      await store.write(batch);
    } catch (error) {
      round.probeFailure = asLogError(error, store.location);
      if (round.probeFailure.code === "fenced") throw error;
    }
  }

  private startSinkTimer(): void {
    this.sinkTimer = this.deps.runtime.after(CLOSING_SINK_TIMEOUT_MS, () =>
      this.stop(new LogError("closed", "The log was closed while a batch was waiting for its standby or archive.")),
    );
  }

  /** Throws a callback's exception later, as an uncaught one, so that the other records still get their callbacks. */
  private guarded(callback: () => void): void {
    try {
      callback();
    } catch (error) {
      this.deps.runtime.defer(() => {
        throw error;
      });
    }
  }
}
