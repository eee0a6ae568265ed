// A file that may not be read must never pass for one that is not there: a log would pass for no log.
import {
  accessSync,
  closeSync,
  constants,
  fchownSync,
  fsyncSync,
  ftruncateSync,
  lstatSync,
  openSync,
  statSync,
  writeFileSync,
} from "node:fs";
import { userInfo } from "node:os";
import { dirname, join } from "node:path";

const { O_CREAT, O_NOFOLLOW, O_WRONLY, R_OK, W_OK, X_OK } = constants;

export function systemErrorCode(error: unknown): string {
  return String((error as { code?: unknown } | null)?.code);
}

/** Unlike `existsSync`, it throws when it cannot tell. */
export function exists(path: string): boolean {
  return statSync(path, { throwIfNoEntry: false }) !== undefined;
}

/** Throws unless this process may use the directory, and each of these files that is in it. */
export function requireAccess(directory: string, names: readonly string[], access: "read" | "write"): void {
  const mode = access === "write" ? R_OK | W_OK : R_OK;
  accessSync(directory, access === "write" ? mode | X_OK : X_OK);
  for (const path of names.map((name) => join(directory, name))) {
    if (access === "write") refuseLinkAsRoot(path);
    if (exists(path)) accessSync(path, mode);
  }
}

/** The owner of the path's directory, if that is another user and this process is root. */
function otherOwnerOf(path: string): { uid: number; gid: number } | undefined {
  if (process.geteuid?.() !== 0) return undefined;
  const owner = statSync(dirname(path));
  return owner.uid === 0 ? undefined : owner;
}

/** That user decides where a link leads, and could point it at a file that only root may write. */
function refuseLinkAsRoot(path: string): void {
  if (!otherOwnerOf(path) || !lstatSync(path, { throwIfNoEntry: false })?.isSymbolicLink()) return;
  throw new Error(`${path} is a symbolic link, which root does not follow in another user's directory`);
}

/**
 * What root creates in a service's directory must stay usable by the service. SQLite does the same with its own files.
 * The descriptor must come from an exclusive create: by now the path may name another file.
 */
export function giveToDirectoryOwner(descriptor: number, path: string): void {
  const owner = otherOwnerOf(path);
  try {
    if (owner) fchownSync(descriptor, owner.uid, owner.gid);
  } catch {
    // Not every root may, as in some containers. The service's next start names the file.
  }
}

/** Call it before opening a file that the open would create. A file that is already there keeps its owner. */
export function createForDirectoryOwner(path: string): void {
  if (!otherOwnerOf(path)) return;
  let descriptor: number;
  try {
    descriptor = openSync(path, "wx", 0o644);
  } catch (error) {
    if (systemErrorCode(error) !== "EEXIST") throw error;
    return refuseLinkAsRoot(path);
  }
  try {
    giveToDirectoryOwner(descriptor, path);
  } finally {
    closeSync(descriptor);
  }
}

/** Opens a file for writing, and creates it for the directory's owner if it is missing. It truncates nothing. */
export function openForWriting(path: string): number {
  createForDirectoryOwner(path);
  return openSync(path, O_WRONLY | (otherOwnerOf(path) ? O_NOFOLLOW : O_CREAT));
}

export function writeWholeFile(path: string, text: string): void {
  const descriptor = openForWriting(path);
  try {
    ftruncateSync(descriptor);
    writeFileSync(descriptor, text);
    fsyncSync(descriptor);
  } finally {
    closeSync(descriptor);
  }
}

/** For an error that permissions or a read-only mount caused: what is in the way, and the remedy. */
export function explainDenial(error: unknown): string | undefined {
  const code = systemErrorCode(error);
  if (code === "EROFS") return "Its file system is mounted read-only. Mount it for writing, then try again.";
  const path = (error as { path?: unknown } | null)?.path;
  if ((code !== "EACCES" && code !== "EPERM") || typeof path !== "string" || !process.geteuid) return undefined;
  // The nearest part of the path that can be seen is the one that bars the way.
  for (let barrier = path; barrier !== dirname(barrier); barrier = dirname(barrier)) {
    const stats = statIfAllowed(barrier);
    if (!stats) continue;
    const facts = `${barrier} belongs to user ${stats.uid}, with mode ${(stats.mode & 0o777).toString(8).padStart(3, "0")}`;
    const remedy = 'Run as the owner of the log, or give this user permission, as with "chown -R USER DIRECTORY".';
    return `This process runs as ${currentUser()}, and ${facts}. ${remedy}`;
  }
  return undefined;
}

function statIfAllowed(path: string): { uid: number; mode: number } | undefined {
  try {
    return statSync(path);
  } catch {
    return undefined;
  }
}

function currentUser(): string {
  const id = `user ${process.geteuid?.()}`;
  try {
    return `${id} (${userInfo().username})`;
  } catch {
    // A container's user may have no name.
    return id;
  }
}
