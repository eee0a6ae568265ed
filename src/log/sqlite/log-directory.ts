import { copyFileSync, mkdtempSync, renameSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { asLogError, damaged, fenced, LogError, noLog } from "../errors";
import { createDirectory, syncDirectory } from "../files/directories";
import { createForDirectoryOwner, exists, requireAccess } from "../files/permissions";
import { tamperedWith } from "../files/tampering";
import { splitBatch } from "../format/batch";
import { decodeCopyState } from "../format/head";
import type { Space, StoreState } from "../store";
import { FileWatch } from "./file-watch";
import { DATABASE_FILE, DRAFT_FILE, holdsLog, OPENED_FILES, sizeOf, WAL_FILE, writeNotice } from "./files";
import { isLocked, takeLock } from "./lock";
import { leaveLossNote, notedWrites, refuseNewLogAfterLoss, removeLossNotes } from "./loss-note";
import { Tables } from "./tables";
import { readWriteCounter, WriteCounter } from "./write-counter";

export interface Access {
  /** Takes no lock and changes no file. */
  readonly readOnly?: boolean;
  /** Refuses a directory with no log, where the default is to let the first write create one. */
  readonly mustExist?: boolean;
  /** Opens a log that is known to have lost its newest writes. Only for marking it incomplete, or restoring from it. */
  readonly acceptLostWrites?: boolean;
}

/** The SQLite store's work, all of it synchronous. It runs in the worker thread. */
export class LogDirectory {
  private databasePath: string;
  private tables: Tables | null = null;
  private lock: { close(): void } | null = null;
  private writeCounter: WriteCounter | null = null;
  private watch: FileWatch | null = null;
  /** Set for good once someone else has changed the files. */
  private loss: LogError | null = null;
  /** How far the database is known to have got. */
  private written: { readonly writes: number; readonly copy: Uint8Array } | null = null;
  /** Nobody writes it, so its one connection serves every view. */
  private privateCopy: { readonly directory: string; fileBytes: number } | null = null;
  private readonly views = new Map<number, Tables>();
  private viewCount = 0;

  constructor(
    private readonly directory: string,
    private readonly access: Access,
  ) {
    this.databasePath = join(directory, DATABASE_FILE);
  }

  open(): void {
    const { directory, access } = this;
    if ((access.readOnly || access.mustExist) && !holdsLog(directory)) throw noLog(directory);
    if (!access.readOnly) {
      createDirectory(directory);
      this.lock = takeLock(directory);
      this.watch = new FileWatch(directory);
      if (!holdsLog(directory)) return;
    }
    // SQLite would only say that it cannot open a file, or would open it for reading and fail later.
    requireAccess(directory, OPENED_FILES, access.readOnly ? "read" : "write");
    const counted = readWriteCounter(directory);
    if (access.readOnly && !isLocked(directory)) this.usePrivateCopy();
    // Closing a connection that may write folds the write-ahead file in. A log that is refused must stay as it was.
    const mayFold = !access.readOnly && !exists(join(directory, WAL_FILE));
    this.tables = new Tables(this.databasePath, mayFold ? "write" : "read");
    this.unlinkPrivateCopy();
    this.tables.checkIntegrity();
    const state = this.tables.readState();
    const noted = notedWrites(directory, () => decodeCopyState(state.copy).id);
    const lost = Math.max(counted, noted) - state.writes;
    if (lost > 0 && !access.acceptLostWrites) {
      const cause = `${WAL_FILE} was damaged or removed, or ${DATABASE_FILE} was replaced by an older one`;
      const { message } = damaged(`${directory} has lost its last ${lost} write(s); ${cause}`);
      throw new LogError("damaged", `${message} With no backup, accept the loss with "unanim log mark-incomplete".`);
    }
    this.written = state;
    this.watch?.addDatabase(this.tables.pageBytes);
  }

  /** Throws if a new open would not find what has been written. It writes nothing while all is well. */
  checkFiles(moment: "idle" | "after-change"): void {
    if (this.loss) throw this.loss;
    const { watch } = this;
    try {
      if (watch && !(moment === "idle" ? watch.isUnchanged() : watch.afterChange())) this.checkContents();
    } catch (error) {
      this.loss = asLogError(error, this.directory);
      this.leaveLossNote("beside");
      watch?.regrowSharedMemory();
      // At once, since this folds a deleted write-ahead file into the database while it can still be read.
      this.closeDatabase();
      throw this.loss;
    }
  }

  readState(): StoreState | null {
    return this.tables?.readState() ?? null;
  }

  openView(): StoreState & { id: number } {
    if (!this.tables) throw noLog(this.directory);
    const id = ++this.viewCount;
    const view = this.privateCopy ? this.tables : new Tables(this.databasePath, "read");
    this.views.set(id, view);
    if (!this.privateCopy) view.transaction("BEGIN");
    return { ...view.readState(), id };
  }

  readPage(id: number, fromPosition: number): Uint8Array {
    const view = this.views.get(id);
    if (!view) throw new LogError("closed", "This view of the log is closed.");
    return view.readPage(fromPosition);
  }

  closeView(id: number): void {
    if (!this.privateCopy) this.views.get(id)?.close();
    this.views.delete(id);
  }

  write(batch: Uint8Array, copy: Uint8Array | undefined): void {
    const { previousHeadBytes, headBytes, added, removed } = splitBatch(batch);
    if (!this.tables) refuseNewLogAfterLoss(this.directory);
    const tables = this.begin(previousHeadBytes);
    tables.addRows(added);
    tables.removeRows(removed);
    this.commit(headBytes, copy);
  }

  writeCopy(expectedHead: Uint8Array, copy: Uint8Array): void {
    this.begin(expectedHead);
    this.commit(expectedHead, copy);
  }

  beginReplacing(expectedHead: Uint8Array | null): void {
    this.begin(expectedHead).eraseRows();
  }

  addRows(page: Uint8Array): void {
    this.writable().addRows(page);
  }

  commit(head: Uint8Array, copy: Uint8Array | undefined): void {
    const tables = this.writable();
    const writeCount = tables.setState(head, copy);
    // The write is durable once this returns: `Tables` makes SQLite sync every commit.
    tables.transaction("COMMIT");
    this.written = { writes: writeCount, copy: copy ?? (this.written?.copy as Uint8Array) };
    if (tables.access === "create") this.publish(tables);
    if (!this.writeCounter) {
      writeNotice(this.directory);
      this.writeCounter = new WriteCounter(this.directory);
      this.watch?.addWriteCounter();
      removeLossNotes(this.directory);
      syncDirectory(this.directory);
    }
    this.writeCounter.note(writeCount);
  }

  rollBack(): void {
    if (this.tables?.access !== "create") return this.tables?.transaction("ROLLBACK");
    this.tables.close();
    this.tables = null;
    this.removeDraft();
  }

  checkpoint(): void {
    if (this.tables) this.fold(this.writable());
  }

  measureSpace(): Space {
    const fileBytes = this.privateCopy?.fileBytes ?? this.measureFiles();
    return this.tables?.measureSpace(fileBytes) ?? { usedBytes: 0, freeBytes: 0 };
  }

  close(): void {
    // Not sooner: a new file would make the removal of the directory fail, if that is still under way.
    if (this.loss) this.leaveLossNote("inside");
    this.closeDatabase();
    this.watch?.close();
    this.writeCounter?.close();
    this.lock?.close();
    if (this.privateCopy) rmSync(this.privateCopy.directory, { recursive: true, force: true });
  }

  private closeDatabase(): void {
    for (const id of this.views.keys()) this.closeView(id);
    this.tables?.close();
    this.tables = null;
  }

  /** On a new connection, which has nothing in its cache. */
  private checkContents(): void {
    let tables: Tables | undefined;
    try {
      tables = new Tables(this.databasePath, "read");
      tables.audit();
      if (tables.readState().writes >= (this.written?.writes ?? 0)) return;
    } catch {
      // Reported below.
    } finally {
      tables?.close();
    }
    throw tamperedWith(`${this.databasePath} or ${WAL_FILE}`, "overwritten or cut short");
  }

  private leaveLossNote(where: "beside" | "inside"): void {
    if (!this.written) return;
    const { writes, copy } = this.written;
    leaveLossNote(this.directory, where, { copyId: decodeCopyState(copy).id, writes });
  }

  private fold(tables: Tables): void {
    if (this.watch) this.watch.mayShrink = true;
    tables.checkpoint();
  }

  private begin(expectedHead: Uint8Array | null): Tables {
    const tables = this.writable();
    tables.transaction("BEGIN IMMEDIATE");
    if (!tables.hasHead(expectedHead)) throw fenced(this.directory);
    return tables;
  }

  private writable(): Tables {
    if (this.access.readOnly) throw new LogError("misuse", `The log in ${this.directory} was opened read-only.`);
    if (!this.tables) {
      this.removeDraft();
      createForDirectoryOwner(this.draftPath());
      this.tables = new Tables(this.draftPath(), "create");
    } else if (this.tables.access === "read") {
      const reader = this.tables;
      this.tables = new Tables(this.databasePath, "write");
      reader.close();
      // After a failed sync the write-ahead file may read well from the cache and yet not be on the disk.
      this.fold(this.tables);
    }
    return this.tables;
  }

  /** A new database is built under another name, so that a crash leaves either a whole log or none. */
  private publish(draft: Tables): void {
    draft.checkpoint();
    draft.close();
    renameSync(this.draftPath(), this.databasePath);
    syncDirectory(this.directory);
    this.tables = new Tables(this.databasePath, "write");
    this.watch?.addDatabase(this.tables.pageBytes);
  }

  private draftPath(): string {
    return join(this.directory, DRAFT_FILE);
  }

  private removeDraft(): void {
    for (const suffix of ["", "-wal", "-shm", "-journal"]) rmSync(this.draftPath() + suffix, { force: true });
  }

  /** SQLite cannot read a WAL database without writing files beside it, unless a running writer has made them. */
  private usePrivateCopy(): void {
    const directory = mkdtempSync(join(tmpdir(), "unanim-read-"));
    this.privateCopy = { directory, fileBytes: 0 };
    for (const name of [DATABASE_FILE, WAL_FILE]) {
      if (exists(join(this.directory, name))) copyFileSync(join(this.directory, name), join(directory, name));
    }
    this.databasePath = join(directory, DATABASE_FILE);
    this.privateCopy.fileBytes = this.measureFiles();
    if (isLocked(this.directory)) {
      throw new LogError("locked", `A writer opened the log in ${this.directory} while it was being read. Try again.`);
    }
  }

  /** Open files outlive their names, except on Windows. So however the process ends, it leaves no copy of the records. */
  private unlinkPrivateCopy(): void {
    if (this.privateCopy && process.platform !== "win32") rmSync(this.privateCopy.directory, { recursive: true });
  }

  private measureFiles(): number {
    return sizeOf(this.databasePath) + sizeOf(`${this.databasePath}-wal`);
  }
}
