// A file that may not be read must never pass for one that is not there: a log would pass for no log.
import { accessSync, constants, lchownSync, lstatSync, statSync } from "node:fs";
import { userInfo } from "node:os";
import { dirname, join } from "node:path";

const { R_OK, W_OK, X_OK } = constants;

export function codeOf(error: unknown): string {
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
  for (const path of names.map((name) => join(directory, name))) if (exists(path)) accessSync(path, mode);
}

/** What root creates in a service's directory must stay usable by the service. SQLite does the same with its own files. */
export function giveToDirectoryOwner(path: string): void {
  if (process.geteuid?.() !== 0) return;
  const { uid, gid } = statSync(dirname(path));
  const file = lstatSync(path);
  if (uid === 0 || file.uid !== 0 || !file.isFile() || file.nlink !== 1) return;
  try {
    lchownSync(path, uid, gid);
  } catch {
    // Not every root may, as in some containers. The service's next start names the file.
  }
}

/** For an error that permissions or a read-only mount caused: what is in the way, and the remedy. */
export function explainDenial(error: unknown): string | undefined {
  const code = codeOf(error);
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
