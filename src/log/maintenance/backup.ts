import { OptionNames } from "../../input/option-names";
import { type Runtime, systemRuntime } from "../../runtime";
import { LogError } from "../errors";
import { readPages } from "../format/contents";
import { decodeCopyState, decodeHead } from "../format/head";
import { inspectLog, type LogInfo } from "../inspection";
import { Replica } from "../replica";
import { createLogIn } from "../sqlite/new-log";
import { withSqliteStore } from "../sqlite/sqlite-store";
import type { LogStore, Snapshot } from "../store";
import { newCopyId } from "../writer/epoch-start";

export interface BackupProgress {
  /** Rows are records, bookkeeping and epochs. */
  readonly copiedRows: number;
  readonly totalRows: number;
}

export interface BackupOptions {
  readonly onProgress?: (progress: BackupProgress) => void;
  /** Cancels the backup, which then leaves nothing behind. */
  readonly signal?: AbortSignal;
}

const BACKUP_OPTIONS = new OptionNames<BackupOptions>("backup()", { onProgress: true, signal: true });

function cancelled(): LogError {
  return new LogError("cancelled", "The backup was cancelled.");
}

export function unlessCancelled(signal: AbortSignal | undefined, work: Promise<void>): Promise<void> {
  return new Promise((resolve, reject) => {
    const cancel = (): void => reject(cancelled());
    if (signal?.aborted) cancel();
    signal?.addEventListener("abort", cancel);
    work.then(resolve, reject).finally(() => signal?.removeEventListener("abort", cancel));
  });
}

/** Fills an empty store with the view's rows, as they are stored, and marks it so that it cannot be served. */
export async function copyAsBackup(
  view: Snapshot,
  target: LogStore,
  { onProgress, signal, runtime = systemRuntime }: BackupOptions & { runtime?: Runtime } = {},
): Promise<Replica> {
  const totalRows = decodeHead(view.head).rowCount;
  async function* pages(): AsyncGenerator<Uint8Array> {
    let copiedRows = 0;
    for await (const { bytes, rows } of readPages(view)) {
      if (signal?.aborted) throw cancelled();
      yield bytes;
      copiedRows += rows.length;
      onProgress?.({ copiedRows, totalRows });
    }
  }
  const replica = await Replica.on(target);
  await replica.applySnapshot(view.head, pages(), { id: newCopyId(runtime), kind: "backup" });
  return replica;
}

/** Writes a backup, and verifies it by reading its files afresh. */
export async function writeBackup(view: Snapshot, directory: string, options: BackupOptions = {}): Promise<LogInfo> {
  BACKUP_OPTIONS.check(options);
  // Its backup would no longer show that it has a successor.
  if (decodeCopyState(view.copy).kind === "retired") {
    const advice = 'Use the one that took over or, if that is lost, give this one to "unanim restore".';
    throw new LogError("not-servable", `This copy was retired when its coordinator moved. ${advice}`);
  }
  return createLogIn(directory, async (store) => {
    await copyAsBackup(view, store, options);
    const info = await withSqliteStore(directory, { readOnly: true }, (written) => inspectLog(written));
    if (options.signal?.aborted) throw cancelled();
    return info;
  });
}
