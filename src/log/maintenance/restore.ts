import { OptionNames } from "../../input/option-names";
import { type Runtime, systemRuntime } from "../../runtime";
import { asLogError, LogError } from "../errors";
import { resolveDirectory } from "../files/directories";
import { withView } from "../format/contents";
import { inspectLog, type LogInfo } from "../inspection";
import { Replica } from "../replica";
import { createLogIn } from "../sqlite/new-log";
import { withSqliteStore } from "../sqlite/sqlite-store";
import type { LogStore } from "../store";
import { newCopyId, startEpoch } from "../writer/epoch-start";
import { copyAsBackup } from "./backup";
import { refuseDeposed, successorMayLive } from "./retired-copy";
import { rollForward, type RollForwardReport } from "./roll-forward";

export interface RestoreOptions {
  /** A backup, or any other copy of a log, such as a disk snapshot. It is only read. */
  readonly backup: string;
  /** Where the log goes: a new or empty directory. */
  readonly directory: string;
  /** Rolls the backup forward with this archive. */
  readonly archiveDirectory?: string;
  /** Confirms that the archive holds all that the lost log wrote. Without it, the last epoch is marked incomplete. */
  readonly archiveIsComplete?: boolean;
  /** Rolls forward to the end of the segment with this number. It chooses a branch of an archive that has forked. */
  readonly toSegment?: number;
  /** Confirms, for a copy that a migration retired, that the copy which took over is lost for good. */
  readonly successorIsLost?: boolean;
}

const RESTORE_OPTIONS = new OptionNames<RestoreOptions>("restoreLog()", {
  backup: true,
  directory: true,
  archiveDirectory: true,
  archiveIsComplete: true,
  toSegment: true,
  successorIsLost: true,
});

export interface RestoreReport extends LogInfo {
  readonly rolledForward: RollForwardReport | null;
}

interface Retirement {
  readonly identity: string;
  readonly movedTo: string | undefined;
  readonly isInPostgres: boolean;
}

// A restore assumes that its source is out of date, so it also accepts one that has lost its newest writes.
const SOURCE_ACCESS = { readOnly: true, acceptLostWrites: true };

/** Undefined unless the copy is retired. It refuses a retired copy that must never be restored. */
export async function retirementOf(store: LogStore): Promise<Retirement | undefined> {
  const replica = await Replica.on(store);
  const { head, copy } = replica;
  if (!head || copy?.kind !== "retired") return undefined;
  const { epochs, handOver } = await replica.readHistory();
  refuseDeposed(store.location, copy, head, epochs);
  return { identity: head.identity, movedTo: handOver?.url, isInPostgres: copy.details?.copiedTo !== undefined };
}

export function readRetirement(directory: string): Promise<Retirement | undefined> {
  return withSqliteStore(directory, SOURCE_ACCESS, retirementOf);
}

/** Makes a copy of a backup servable. Until this one write, a crash leaves nothing that could be served. */
export async function finishRestore(store: LogStore, runtime: Runtime, isComplete: boolean): Promise<void> {
  const copy = { id: newCopyId(runtime), kind: "ordinary" } as const;
  await startEpoch(store, { runtime, maintenance: true, copy, markIncomplete: isComplete ? undefined : "last" });
}

/** Makes a new log from a backup. It needs no key, and leaves nothing behind if it fails. */
export async function restoreLog(options: RestoreOptions): Promise<RestoreReport> {
  RESTORE_OPTIONS.check(options);
  const archive = options.archiveDirectory === undefined ? null : resolveDirectory(options.archiveDirectory);
  const isComplete = options.archiveIsComplete === true;
  if (isComplete && archive === null) {
    throw new LogError("misuse", "An archive was said to be complete, but none was given to roll forward with.");
  }
  if (options.toSegment !== undefined && archive === null) {
    throw new LogError("misuse", "A segment was named, but no archive was given to roll forward with.");
  }
  return withSqliteStore(options.backup, SOURCE_ACCESS, async (source) => {
    const retirement = await retirementOf(source);
    if (retirement && options.successorIsLost !== true) throw successorMayLive(source.location, retirement.movedTo);
    return createLogIn(options.directory, async (store) => {
      const replica = await withView(source, (view) => copyAsBackup(view, store));
      const rolledForward =
        archive === null
          ? null
          : await rollForward(replica, archive, options).catch((error) => Promise.reject(asLogError(error, archive)));
      await finishRestore(store, systemRuntime, isComplete);
      await store.checkpoint();
      return { ...(await inspectLog(store)), rolledForward };
    });
  });
}
