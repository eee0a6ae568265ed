import { accessSync, closeSync, constants, fsyncSync, mkdirSync, openSync } from "node:fs";
import { open } from "node:fs/promises";
import { dirname, resolve } from "node:path";
import { hideConnectionStrings } from "../../text";
import { LogError } from "../errors";
import { exists } from "./permissions";

export function resolveDirectory(directory: string): string {
  if (typeof directory !== "string" || directory === "") {
    throw new LogError("misuse", "A directory must be given as a path that is not empty.");
  }
  // Every later message would repeat it, with its password.
  if (hideConnectionStrings(directory) !== directory) {
    throw new LogError("misuse", "A connection string was given in place of a directory. It belongs in --log-url.");
  }
  return resolve(directory);
}

/** A new or renamed file survives a power cut only once its directory is synced. Windows has no such call. */
export function syncDirectory(directory: string): void {
  if (process.platform === "win32") return;
  const descriptor = openSync(directory, "r");
  try {
    fsyncSync(descriptor);
  } finally {
    closeSync(descriptor);
  }
}

/** For the main thread, which must go on answering while a disk hangs. */
export async function syncDirectoryAsync(directory: string): Promise<void> {
  if (process.platform === "win32") return;
  const handle = await open(directory, "r");
  await handle.sync().finally(() => handle.close());
}

/** Durably creates an absolute path and its parents, for their owner only. Returns the topmost one that was new. */
export function createDirectory(directory: string): string | undefined {
  let ancestor = directory;
  while (!exists(ancestor) && ancestor !== dirname(ancestor)) ancestor = dirname(ancestor);
  // A recursive mkdir reports a read-only file system as "no such file or directory".
  if (ancestor !== directory) accessSync(ancestor, constants.W_OK);
  const topmost = mkdirSync(directory, { recursive: true, mode: 0o700 });
  if (topmost === undefined) return undefined;
  for (let path = directory; path.length >= topmost.length; path = dirname(path)) syncDirectory(dirname(path));
  return topmost;
}
