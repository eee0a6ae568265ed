import type { BigIntStats } from "node:fs";
import { type FileHandle, open, rename, rm } from "node:fs/promises";
import { join } from "node:path";
import { asLogError, fenced, isLogError, LogError } from "../errors";
import { createDirectory, resolveDirectory, syncDirectoryAsync } from "../files/directories";
import { giveToDirectoryOwner } from "../files/permissions";
import { IDLE_CHECK_MS, statHeldFile, tamperedWith } from "../files/tampering";
import type { Batch } from "../format/batch";
import { readPages, withView } from "../format/contents";
import { type Head, sameBytes } from "../format/head";
import { Replica } from "../replica";
import type { BatchSink } from "../sinks";
import { holdsLog, LOCK_FILE } from "../sqlite/files";
import { takeLock } from "../sqlite/lock";
import type { LogStore } from "../store";
import { refuseFork } from "./forks";
import {
  encodeFrame,
  FrameKind,
  lastHeadOf,
  listSegments,
  readLastHead,
  readSegment,
  type SegmentFile,
  segmentName,
} from "./segments";

export const DEFAULT_SEGMENT_BYTES = 16 * 1024 * 1024;
const DRAFT_FILE = "segment.new";

/** Null if the segment is damaged. The snapshot that then follows makes the archive usable again. */
async function readTail(last: SegmentFile): Promise<{ head: Head; headBytes: Buffer } | null> {
  try {
    return lastHeadOf(await readSegment(last));
  } catch (error) {
    if (isLogError(error, "bad-archive")) return null;
    throw error;
  }
}

/** Its writer may have died between a write and the sync. A power cut would then leave a gap before the next segment. */
async function syncSegment({ path }: SegmentFile): Promise<void> {
  const file = await open(path, process.platform === "win32" ? "r+" : "r");
  await file.datasync().finally(() => file.close());
}

function lockArchive(directory: string): { close(): void } {
  if (holdsLog(directory)) {
    throw new LogError("misuse", `${directory} holds a log. Give the archive a directory of its own.`);
  }
  try {
    return takeLock(directory);
  } catch (error) {
    if (!isLogError(error, "locked")) throw error;
    throw new LogError("locked", `${directory} is in use by another writer. Give the archive a directory of its own.`);
  }
}

/** Refuses a directory that this log could not use as its archive. */
export async function checkArchive(store: LogStore, path: string): Promise<void> {
  const directory = resolveDirectory(path);
  try {
    createDirectory(directory);
    lockArchive(directory).close();
    const { head } = await Replica.on(store);
    if (head) await listSegments(directory, head.identity);
  } catch (error) {
    throw asLogError(error, directory);
  }
}

/** Appends each batch to the archive. Where the archive has missed a batch, as after a crash, it takes a snapshot. */
export class ArchiveWriter implements BatchSink {
  private file: FileHandle | null = null;
  private fileBytes = 0;
  private lastNumber = 0;
  private tail: Buffer | null = null;
  private segment: { readonly path: string; readonly stats: BigIntStats } | null = null;
  private readonly lockStats: BigIntStats;
  private isWriting = false;
  private idleCheck: NodeJS.Timeout | undefined;

  /** Call it before the epoch starts: it refuses a log that does not fit the archive. */
  static async open(store: LogStore, path: string, segmentBytes = DEFAULT_SEGMENT_BYTES): Promise<ArchiveWriter> {
    const directory = resolveDirectory(path);
    let writer: ArchiveWriter | undefined;
    try {
      createDirectory(directory);
      writer = new ArchiveWriter(store, directory, segmentBytes, lockArchive(directory));
      const log = await Replica.on(store);
      const last = (await listSegments(directory, log.head?.identity ?? null)).at(-1);
      const tail = last && (await readTail(last));
      const archived = tail ? tail.head : last && (await readLastHead(last));
      if (archived) await refuseFork(log, archived, directory);
      if (tail) await syncSegment(last);
      writer.lastNumber = last?.number ?? 0;
      writer.tail = tail ? Buffer.from(tail.headBytes) : null;
      return writer;
    } catch (error) {
      await writer?.close();
      throw asLogError(error, directory);
    }
  }

  private constructor(
    private readonly store: LogStore,
    private readonly directory: string,
    private readonly segmentBytes: number,
    private readonly lock: { close(): void },
  ) {
    this.lockStats = statHeldFile(join(directory, LOCK_FILE));
  }

  onFailure(listener: (error: LogError) => void): void {
    this.idleCheck = setInterval(() => {
      try {
        if (!this.isWriting) this.checkFiles();
      } catch (error) {
        listener(asLogError(error, this.directory));
      }
    }, IDLE_CHECK_MS).unref();
  }

  async write(batch: Batch): Promise<void> {
    this.isWriting = true;
    try {
      if (this.tail && sameBytes(this.tail, batch.previousHeadBytes)) await this.writeBatch(batch, this.tail);
      else await this.writeSnapshot(batch);
      this.checkFiles();
      this.tail = batch.headBytes;
    } catch (error) {
      throw asLogError(error, this.directory);
    } finally {
      this.isWriting = false;
    }
  }

  async close(): Promise<void> {
    clearInterval(this.idleCheck);
    try {
      await this.file?.close();
    } finally {
      this.lock.close();
    }
  }

  private checkFiles(): void {
    statHeldFile(join(this.directory, LOCK_FILE), this.lockStats);
    if (!this.segment) return;
    const { path, stats } = this.segment;
    if (Number(statHeldFile(path, stats).size) !== this.fileBytes) throw tamperedWith(path, "cut short or added to");
  }

  private async writeBatch(batch: Batch, previousHead: Buffer): Promise<void> {
    const frame = encodeFrame(FrameKind.batch, batch.bytes);
    if (this.file && this.fileBytes + frame.length <= this.segmentBytes) {
      await this.file.writeFile(frame);
      this.fileBytes += frame.length;
      await this.file.datasync();
    } else {
      await this.startSegment(batch.head, [encodeFrame(FrameKind.continuation, previousHead), frame]);
    }
  }

  /** The log waits for its sinks, so the store stands at exactly this batch. */
  private writeSnapshot({ head, headBytes }: Batch): Promise<void> {
    return withView(this.store, (view) => {
      if (!sameBytes(view.head, headBytes)) throw fenced(this.store.location);
      async function* frames(): AsyncGenerator<Buffer> {
        yield encodeFrame(FrameKind.snapshot, headBytes);
        for await (const { bytes } of readPages(view)) yield encodeFrame(FrameKind.page, bytes);
      }
      return this.startSegment(head, frames());
    });
  }

  /** A segment gets its name once its first frames are durable, so those are never torn. */
  private async startSegment({ identity }: Head, frames: AsyncIterable<Buffer> | Iterable<Buffer>): Promise<void> {
    this.checkFiles();
    await this.file?.close();
    const draft = join(this.directory, DRAFT_FILE);
    await rm(draft, { force: true });
    // Appending, so that a truncation shows in the size, and leaves no hole.
    const file = (this.file = await open(draft, "ax", 0o600));
    giveToDirectoryOwner(file.fd, draft);
    this.fileBytes = 0;
    for await (const frame of frames) {
      await file.writeFile(frame);
      this.fileBytes += frame.length;
    }
    await file.datasync();
    const path = join(this.directory, segmentName(++this.lastNumber, identity));
    this.segment = { path, stats: await file.stat({ bigint: true }) };
    await rename(draft, path);
    await syncDirectoryAsync(this.directory);
  }
}
