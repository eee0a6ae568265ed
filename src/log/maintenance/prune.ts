import { rm } from "node:fs/promises";
import { OptionNames } from "../../input/option-names";
import { readHeaders } from "../archive/segments";
import { asLogError, LogError } from "../errors";
import { resolveDirectory } from "../files/directories";
import type { Head } from "../format/head";
import { Replica } from "../replica";
import { sizeOf } from "../sqlite/files";
import { isLocked } from "../sqlite/lock";
import { withSqliteStore } from "../sqlite/sqlite-store";
import { indexOfBackup } from "./roll-forward";

export interface PruneOptions {
  readonly archiveDirectory: string;
  /** The oldest backup that must still roll forward. */
  readonly backup: string;
}

const PRUNE_OPTIONS = new OptionNames<PruneOptions>("pruneArchive()", { archiveDirectory: true, backup: true });

export interface PruneReport {
  readonly removedSegments: number;
  readonly removedBytes: number;
  readonly keptSegments: number;
}

/** Verifies the backup, then removes the segments that it makes needless. It is safe while the log is in use. */
export async function pruneArchive(options: PruneOptions): Promise<PruneReport> {
  PRUNE_OPTIONS.check(options);
  const { archiveDirectory, backup } = options;
  const directory = resolveDirectory(archiveDirectory);
  const { head, epochs } = await withSqliteStore(backup, { readOnly: true }, async (store) => {
    if (isLocked(store.location)) {
      const risk = "Pruning up to it would leave no backup that can roll forward";
      throw new LogError("locked", `${store.location} is a log in use, not a backup. ${risk}. Name a backup.`);
    }
    const copy = await Replica.on(store);
    return { head: copy.head as Head, epochs: (await copy.readHistory()).epochs };
  });
  try {
    const segments = await readHeaders(directory, head.identity);
    const needless = segments.splice(0, indexOfBackup(segments, head, epochs));
    let removedBytes = 0;
    for (const { path } of needless) {
      removedBytes += sizeOf(path);
      await rm(path, { force: true });
    }
    return { removedSegments: needless.length, removedBytes, keptSegments: segments.length };
  } catch (error) {
    throw asLogError(error, directory);
  }
}
