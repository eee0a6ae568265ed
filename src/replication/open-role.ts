import { LogError } from "../log/errors";
import { requireLogId, warnOfNewLog } from "../log/expected-log";
import { decodeCopyState, decodeHead } from "../log/format/head";
import type { LogStore, StoreState } from "../log/store";
import { requireServable } from "../log/writer/epoch-start";
import { detailsOf } from "./copy-details";
import type { ReplicationDependencies } from "./dependencies";
import { PrimaryRole } from "./primary/primary-role";
import { InactiveCopy } from "./standby/inactive-copy";
import { StandbyRole, takeoverOf } from "./standby/standby-role";

/** Opens the store, and takes the role that the copy in it calls for. If it rejects, it has left nothing open. */
export async function openRole(
  deps: ReplicationDependencies,
  onHandedOver: (standbyRole: StandbyRole) => void,
): Promise<PrimaryRole | StandbyRole> {
  const { standbyOf, expectLog, settings } = deps;
  const store = await deps.openStore();
  try {
    const state = await store.readState();
    const isFirstStart = !state && standbyOf === undefined;
    if (state || isFirstStart)
      requireLogId(store.location, state ? decodeHead(state.head).identity : undefined, expectLog);
    if (isFirstStart) {
      const primary = await PrimaryRole.open(deps, store);
      warnOfNewLog(settings.logger, store.location, primary.coordinator.log.identity);
      return primary;
    }
    // A standby first writes to its archive when it takes over, which is the worst time to learn of a bad one.
    if (standbyOf !== undefined) await deps.checkArchive?.(store);
    if (state && (await isActive(deps, store, state))) return await PrimaryRole.open(deps, store);
    const copy = await InactiveCopy.on(store);
    if (copy.isSuccessor) return await PrimaryRole.open(deps, store, takeoverOf(copy, deps, standbyOf));
    if (state && copy.state?.kind === "standby" && standbyOf === undefined) requireServable(store, state);
    const standbyRole = new StandbyRole(deps, copy, onHandedOver);
    if (standbyRole.handOver)
      settings.logger.info({ movedTo: standbyRole.handOver.url }, "this copy of the log is retired");
    return standbyRole;
  } catch (error) {
    await store.close().catch(() => undefined);
    throw error;
  }
}

async function isActive(deps: ReplicationDependencies, store: LogStore, state: StoreState): Promise<boolean> {
  const { standbyOf, url, settings } = deps;
  const copy = decodeCopyState(state.copy);
  if (copy.kind === "standby" || copy.kind === "retired") return false;
  requireServable(store, state);
  if (standbyOf === undefined) return true;
  // An active copy with --standby-of is a mistake, except in two cases. A standby that took over restarts with its old
  // flags. And a primary that needs its standby is harmless, since it cannot serve without that standby.
  const { tookOverAt, standbyId } = detailsOf(copy);
  if (tookOverAt !== url && standbyId === undefined) {
    const advice = "Leave out --standby-of to serve it, or give the standby an empty directory.";
    throw new LogError("exists", `${store.location} holds an active log, which a standby would replace. ${advice}`);
  }
  const other = standbyId === undefined ? await deps.askStatus?.(standbyOf) : undefined;
  // A former primary that still names this server as its standby is no rival: it is about to notice the takeover.
  if (other?.serving && other.logId === decodeHead(state.head).identity && other.replication?.peer !== url) {
    const advice = "Two active servers give two answers. To follow it, keep this directory and give an empty one.";
    throw new LogError(
      "exists",
      `${store.location} holds an active copy of the log that ${standbyOf} serves. ${advice}`,
    );
  }
  settings.logger.warn({ standbyOf }, "this copy is the active one, so it follows nobody for now");
  return true;
}
