import { requireServable } from "../log/writer/epoch-start";
import { LogError } from "../log/errors";
import { requireLogId, warnOfNewLog } from "../log/expected-log";
import { decodeCopyState, decodeHead } from "../log/format/head";
import type { LogStore, StoreState } from "../log/store";
import type { ReplicationContext } from "./dependencies";
import { detailsOf } from "./copy-details";
import { Passive, takeoverOf } from "./standby/standby-role";
import { PassiveCopy } from "./standby/inactive-copy";
import { Primary } from "./primary/primary-role";

/** Opens the store, and takes the role that the copy in it calls for. If it rejects, it has left nothing open. */
export async function openRole(
  context: ReplicationContext,
  onHandedOver: (passive: Passive) => void,
): Promise<Primary | Passive> {
  const { standbyOf, expectLog, settings } = context;
  const store = await context.openStore();
  try {
    const state = await store.readState();
    const isFirstStart = !state && standbyOf === undefined;
    if (state || isFirstStart)
      requireLogId(store.location, state ? decodeHead(state.head).identity : undefined, expectLog);
    if (isFirstStart) {
      const primary = await Primary.open(context, store);
      warnOfNewLog(settings.logger, store.location, primary.coordinator.log.identity);
      return primary;
    }
    // A standby first writes to its archive when it takes over, which is the worst time to learn of a bad one.
    if (standbyOf !== undefined) await context.checkArchive?.(store);
    if (state && (await isActive(context, store, state))) return await Primary.open(context, store);
    const copy = await PassiveCopy.on(store);
    if (copy.isSuccessor) return await Primary.open(context, store, takeoverOf(copy, context, standbyOf));
    if (state && copy.state?.kind === "standby" && standbyOf === undefined) requireServable(store, state);
    const passive = new Passive(context, copy, onHandedOver);
    if (passive.handOver) settings.logger.info({ movedTo: passive.handOver.url }, "this copy of the log is retired");
    return passive;
  } catch (error) {
    await store.close().catch(() => undefined);
    throw error;
  }
}

async function isActive(context: ReplicationContext, store: LogStore, state: StoreState): Promise<boolean> {
  const { standbyOf, url, settings } = context;
  const copy = decodeCopyState(state.copy);
  if (copy.kind === "standby" || copy.kind === "retired") return false;
  requireServable(store, state);
  if (standbyOf === undefined) return true;
  // A standby that took over is restarted with the flags it had, and a primary that needs its standby is fenced by it.
  const { tookOverAt, standbyId } = detailsOf(copy);
  if (tookOverAt !== url && standbyId === undefined) {
    const advice = "Leave out --standby-of to serve it, or give the standby an empty directory.";
    throw new LogError("exists", `${store.location} holds an active log, which a standby would replace. ${advice}`);
  }
  const other = standbyId === undefined ? await context.askStatus?.(standbyOf) : undefined;
  // A former primary that still counts on this server is about to notice the takeover.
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
