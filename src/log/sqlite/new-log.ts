import { readdirSync, rmdirSync, rmSync } from "node:fs";
import { dirname, join } from "node:path";
import { asLogError, LogError } from "../errors";
import { createDirectory, resolveDirectory } from "../files/directories";
import { exists } from "../files/permissions";
import type { LogStore } from "../store";
import { DATABASE_FILE, DRAFT_FILE, LOCK_FILE, LOSS_NOTE_FILE, NOTICE_FILE, WRITE_COUNTER_FILE } from "./files";
import { openSqliteStore } from "./sqlite-store";

function occupied(directory: string): LogError {
  return new LogError("exists", `${directory} is not empty, and nothing is ever overwritten. Give a new directory.`);
}

/** The root of a new file system counts as empty, and so do the remains of a lost log or of an attempt that was killed. */
function requireEmpty(directory: string): void {
  const isHarmless = (name: string): boolean =>
    ["lost+found", LOCK_FILE, LOSS_NOTE_FILE].includes(name) || name.startsWith(DRAFT_FILE);
  if (exists(directory) && !readdirSync(directory).every(isHarmless)) throw occupied(directory);
}

function removeLog(directory: string, topmostCreated: string | undefined): void {
  for (const name of readdirSync(directory)) {
    const isOurs = name.startsWith(DATABASE_FILE) || [LOCK_FILE, NOTICE_FILE, WRITE_COUNTER_FILE].includes(name);
    if (isOurs) rmSync(join(directory, name));
  }
  if (topmostCreated === undefined) return;
  for (let path = directory; path.length >= topmostCreated.length; path = dirname(path)) {
    if (readdirSync(path).length === 0) rmdirSync(path);
  }
}

/** Lets `fill` make a log in a new or empty directory. If that fails, nothing is left behind. */
export async function createLogIn<T>(path: string, fill: (store: LogStore) => Promise<T>): Promise<T> {
  const directory = resolveDirectory(path);
  let store: LogStore | undefined;
  let undo: (() => void) | undefined;
  try {
    requireEmpty(directory);
    const topmostCreated = createDirectory(directory);
    store = await openSqliteStore(directory);
    if (await store.readState()) throw occupied(directory);
    undo = () => removeLog(directory, topmostCreated);
    const result = await fill(store);
    await store.close();
    return result;
  } catch (error) {
    await store?.close().catch(() => undefined);
    undo?.();
    throw asLogError(error, directory);
  }
}
