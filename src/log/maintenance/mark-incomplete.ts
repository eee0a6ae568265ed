import { OptionNames } from "../../input/option-names";
import { systemRuntime } from "../../runtime";
import { acceptingLoss } from "../archive/forks";
import { decodeCopyState } from "../format/head";
import { inspectLog, type LogInfo } from "../inspection";
import { requirePositive } from "../options";
import { withSqliteStore } from "../sqlite/sqlite-store";
import type { LogStore, StoreState } from "../store";
import { requireServable, startEpoch } from "../writer/epoch-start";

export interface MarkIncompleteOptions {
  readonly directory: string;
  /** Marks this epoch and all after it. The default is the last one in which records could be stored. */
  readonly fromEpoch?: number;
}

const MARK_OPTIONS = new OptionNames<MarkIncompleteOptions>("markIncomplete()", {
  directory: true,
  fromEpoch: true,
});

export async function markStoreIncomplete(store: LogStore, fromEpoch: number | undefined): Promise<LogInfo> {
  const { epochs } = await inspectLog(store);
  requirePositive("The first epoch to mark", fromEpoch, epochs.length);
  const state = (await store.readState()) as StoreState;
  requireServable(store, state);
  const copy = acceptingLoss(decodeCopyState(state.copy), epochs.length + 1);
  await startEpoch(store, { runtime: systemRuntime, maintenance: true, copy, markIncomplete: fromEpoch ?? "last" });
  return inspectLog(store);
}

/** Records, for good, that a stopped log has gone back in time and may lack records. It needs no key. */
export async function markIncomplete(options: MarkIncompleteOptions): Promise<LogInfo> {
  MARK_OPTIONS.check(options);
  const { directory, fromEpoch } = options;
  const access = { mustExist: true, acceptLostWrites: true };
  return withSqliteStore(directory, access, (store) => markStoreIncomplete(store, fromEpoch));
}
