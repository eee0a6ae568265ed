// When a log's files vanish under it, the write counter may go with them, and the next open would take an empty
// directory or an older copy for the real log. So the log leaves a note of how far it had got: beside its directory,
// since that may be gone, and also in it, since the parent may not be writable.
import { readFileSync, rmSync } from "node:fs";
import { dirname, join } from "node:path";
import { LogError } from "../errors";
import { createDirectory, syncDirectory } from "../files/directories";
import { exists, systemErrorCode, writeWholeFile } from "../files/permissions";
import { LOSS_NOTE_FILE } from "./files";

interface LossNote {
  readonly copyId: string;
  readonly writes: number;
}

function pathsOf(directory: string): { beside: string; inside: string } {
  return { beside: `${directory}.lost`, inside: join(directory, LOSS_NOTE_FILE) };
}

function readNote(path: string): LossNote | undefined {
  try {
    const note = JSON.parse(readFileSync(path, "utf8")) as Partial<LossNote>;
    return typeof note.copyId === "string" && typeof note.writes === "number" ? (note as LossNote) : undefined;
  } catch (error) {
    // A note that cannot be read may be all that stands between a lost log and a new one.
    if (["EACCES", "EPERM", "EIO"].includes(systemErrorCode(error))) throw error;
    return undefined;
  }
}

function findNotes(directory: string): (LossNote & { path: string })[] {
  return Object.values(pathsOf(directory)).flatMap((path) => {
    const note = readNote(path);
    return note ? [{ ...note, path }] : [];
  });
}

export function leaveLossNote(directory: string, where: "beside" | "inside", note: LossNote): void {
  const path = pathsOf(directory)[where];
  const about = `Files of the Unanim log in ${directory} were removed or changed while it was open.`;
  try {
    if (exists(path) && !readNote(path)) return;
    if (where === "beside") createDirectory(dirname(path));
    writeWholeFile(path, `${JSON.stringify({ about, ...note })}\n`);
    syncDirectory(dirname(path));
  } catch {
    // The failure that is being reported matters more.
  }
}

/** How many writes the copy is noted to have had. `copyId` is asked only if there is a note. */
export function notedWrites(directory: string, copyId: () => string): number {
  return Math.max(0, ...findNotes(directory).map((note) => (note.copyId === copyId() ? note.writes : 0)));
}

export function refuseNewLogAfterLoss(directory: string): void {
  const paths = findNotes(directory).map(({ path }) => path);
  if (paths.length === 0) return;
  throw new LogError(
    "damaged",
    `The log in ${directory} vanished while it was open, and a new one would know none of its records. Put it back, ` +
      `or restore a backup with "unanim restore". To start a new log all the same, delete ${paths.join(" and ")}.`,
  );
}

export function removeLossNotes(directory: string): void {
  try {
    for (const { path } of findNotes(directory)) rmSync(path);
  } catch {
    // A note that cannot be removed is harmless once the log has got further.
  }
}
