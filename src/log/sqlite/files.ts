import { statSync } from "node:fs";
import { join } from "node:path";
import { damaged } from "../errors";
import { exists, writeWholeFile } from "../files/permissions";

export const DATABASE_FILE = "log.db";
export const DRAFT_FILE = "log.db.new";
export const WAL_FILE = "log.db-wal";
export const SHARED_MEMORY_FILE = "log.db-shm";
export const LOCK_FILE = "log.lock";
export const WRITE_COUNTER_FILE = "log.witness";
export const LOSS_NOTE_FILE = "log.lost";
export const NOTICE_FILE = "DO-NOT-TOUCH.txt";

/** The files that whoever opens the log must be able to use. */
export const OPENED_FILES = [DATABASE_FILE, WAL_FILE, SHARED_MEMORY_FILE, WRITE_COUNTER_FILE];

const NOTICE = `This directory holds a Unanim transaction log: the only record of which transactions must commit.

Do not edit, delete, move or replace any file here, and do not open one with another program.
That includes ${WAL_FILE}, which holds the newest records. Losing them can leave a transaction
committed in one database and rolled back in another.

To look inside:    unanim log info, unanim log dump, unanim log verify
To free space:     unanim checkpoint
To make a copy:    unanim backup
`;

export function sizeOf(path: string): number {
  return statSync(path, { throwIfNoEntry: false })?.size ?? 0;
}

/**
 * The database gets its name only when it is whole, and before these other files appear. So if they exist without it,
 * it was lost.
 */
export function holdsLog(directory: string): boolean {
  const database = join(directory, DATABASE_FILE);
  if (exists(database)) {
    if (sizeOf(database) === 0) throw damaged(`${database} is empty`);
    return true;
  }
  const leftOver = [WAL_FILE, WRITE_COUNTER_FILE, NOTICE_FILE].find((name) => exists(join(directory, name)));
  if (leftOver) throw damaged(`${database} is missing, although ${leftOver} shows that there was a log`);
  return false;
}

export function writeNotice(directory: string): void {
  const path = join(directory, NOTICE_FILE);
  if (sizeOf(path) > 0) return;
  writeWholeFile(path, NOTICE);
}
