import { type BigIntStats, closeSync, openSync, readSync, statSync, truncateSync } from "node:fs";
import { join } from "node:path";
import { statHeldFile, tamperedWith } from "../files/tampering";
import { DATABASE_FILE, LOCK_FILE, SHARED_MEMORY_FILE, WAL_FILE, WRITE_COUNTER_FILE } from "./files";

const WAL_HEADER_BYTES = 32;
const FRAME_HEADER_BYTES = 24;

interface HeldFile {
  readonly path: string;
  stats: BigIntStats;
}

/** Notices when someone else deletes, replaces, truncates or overwrites the files of a log that is open for writing. */
export class FileWatch {
  /** Set by a checkpoint, until the next `afterChange`. */
  mayShrink = false;
  private readonly files = new Map<string, HeldFile>();
  private wal: { readonly descriptor: number; readonly frameBytes: number } | null = null;
  /** Where the write-ahead file's header or last frame begins. Neither begins with zeros. */
  private walMark = 0;
  private readonly word = Buffer.alloc(4);

  constructor(private readonly directory: string) {
    this.add(LOCK_FILE);
  }

  addDatabase(pageBytes: number): void {
    for (const name of [DATABASE_FILE, WAL_FILE, SHARED_MEMORY_FILE]) this.add(name);
    // Only this file may be opened: closing any of the others would drop SQLite's locks on it.
    const descriptor = openSync(join(this.directory, WAL_FILE), "r");
    this.wal = { descriptor, frameBytes: FRAME_HEADER_BYTES + pageBytes };
  }

  addWriteCounter(): void {
    this.add(WRITE_COUNTER_FILE);
  }

  /** For when the log has written nothing since the last look. False if the contents need checking. */
  isUnchanged(): boolean {
    // The call that made a checkpoint has failed afterwards.
    if (this.mayShrink) return this.afterChange();
    let unchanged = true;
    for (const [name, file] of this.files) {
      const now = statHeldFile(file.path, file.stats);
      if (now.size < file.stats.size) throw tamperedWith(file.path, "cut short");
      if ((name === DATABASE_FILE || name === WAL_FILE) && now.mtimeNs !== file.stats.mtimeNs) unchanged = false;
      file.stats = now;
    }
    return unchanged;
  }

  /** For when the log has just written. False if the contents need checking. */
  afterChange(): boolean {
    let plausible = true;
    for (const [name, file] of this.files) {
      const now = statHeldFile(file.path, file.stats);
      const shrank = now.size < file.stats.size;
      // SQLite's own checkpoints, which it does not announce, can shrink the database.
      if (name === DATABASE_FILE) plausible = !shrank || this.mayShrink;
      else if (name === WAL_FILE ? !this.isWalWhole(Number(file.stats.size), Number(now.size)) : shrank) {
        throw tamperedWith(file.path, "cut short");
      }
      file.stats = now;
    }
    this.mayShrink = false;
    return plausible;
  }

  /** SQLite has this file mapped into memory, and would crash the process on touching a part that is gone. */
  regrowSharedMemory(): void {
    const file = this.files.get(SHARED_MEMORY_FILE);
    const now = file && statSync(file.path, { bigint: true, throwIfNoEntry: false });
    if (file && now?.ino === file.stats.ino && now.size < file.stats.size) {
      // All zeros, so that SQLite rebuilds it.
      for (const size of [0, Number(file.stats.size)]) truncateSync(file.path, size);
    }
  }

  close(): void {
    if (this.wal) closeSync(this.wal.descriptor);
    this.wal = null;
  }

  private add(name: string): void {
    const path = join(this.directory, name);
    this.files.set(name, { path, stats: statHeldFile(path) });
  }

  /** A write that follows a truncation gives the file its size back, but leaves a hole. */
  private isWalWhole(sizeBefore: number, size: number): boolean {
    if (!this.wal) return true;
    const { descriptor, frameBytes } = this.wal;
    if (this.mayShrink) this.walMark = 0;
    else if (size < sizeBefore) return false;
    if (size === 0) return true;
    readSync(descriptor, this.word.fill(0), 0, this.word.length, this.walMark);
    if (this.word.readUInt32BE() === 0) return false;
    if (size <= sizeBefore) return true;
    this.walMark = Math.max(0, size - frameBytes);
    return (size - WAL_HEADER_BYTES) % frameBytes === 0;
  }
}
