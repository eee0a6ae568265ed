// Node has no call for file locks, so the lock is an empty SQLite database, held in an exclusive transaction.
// The operating system drops it when its holder dies.
import Database from "better-sqlite3";
import { join } from "node:path";
import { LogError } from "../errors";
import { createForDirectoryOwner, exists, requireAccess, systemErrorCode } from "../files/permissions";
import { LOCK_FILE } from "./files";

/** Long enough to sit out another process's `isLocked`. */
const LOCK_WAIT_MS = 50;

export function takeLock(directory: string): { close(): void } {
  const path = join(directory, LOCK_FILE);
  // SQLite opens a file that it may not write for reading instead, and then grants this lock to any number of holders.
  requireAccess(directory, [LOCK_FILE], "write");
  createForDirectoryOwner(path);
  const lock = new Database(path, { timeout: LOCK_WAIT_MS });
  try {
    lock.exec("PRAGMA journal_mode = MEMORY; BEGIN EXCLUSIVE");
    return lock;
  } catch (error) {
    lock.close();
    if (systemErrorCode(error) === "SQLITE_NOTADB") {
      throw new LogError(
        "damaged",
        `${path} should be empty. Make sure that nothing uses the log, and delete that file.`,
      );
    }
    if (systemErrorCode(error) !== "SQLITE_BUSY") throw error;
    throw new LogError("locked", `The log in ${directory} is in use by another writer. Stop that one first.`);
  }
}

export function isLocked(directory: string): boolean {
  const path = join(directory, LOCK_FILE);
  if (!exists(path)) return false;
  requireAccess(directory, [LOCK_FILE], "read");
  const lock = new Database(path, { readonly: true, timeout: 0 });
  try {
    lock.pragma("schema_version");
    return false;
  } catch (error) {
    return systemErrorCode(error) === "SQLITE_BUSY";
  } finally {
    lock.close();
  }
}
