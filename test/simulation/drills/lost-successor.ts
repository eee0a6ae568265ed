import { isLogError } from "../../../src/log/errors";
import { retirementOf } from "../../../src/log/maintenance/restore";
import type { MemoryDisk } from "../../support/memory-store";
import { restoreFrom } from "../actors/operator";
import type { LocalServer } from "../deployments/local";
import { StandbyPair } from "../deployments/standby";
import type { Drill } from "./drill";

const holds = (disk: MemoryDisk, id: string) => [...disk.rows.values()].some((row) => row.includes(id));

/** Gives the id of a transaction whose commit has been asked for. */
async function startCommit(drill: Drill): Promise<string> {
  const [initiator] = drill.applications;
  const transaction = await drill.begin(initiator);
  await drill.write(initiator, drill.setting.databases[0], transaction);
  transaction.commit().catch(() => undefined);
  await drill.pass(50, 100);
  return transaction.id;
}

/** Both servers are lost but for the retired copy. It is restored, unless `unanim restore` would refuse it. */
async function restoreRetired(drill: Drill, { disk }: LocalServer): Promise<boolean> {
  const refused = (error) => (isLogError(error, "not-servable") ? undefined : Promise.reject(error));
  if (!(await drill.wait("the retired copy is read", retirementOf(disk.open()).catch(refused)))) return false;
  await drill.wait("the restore ends", restoreFrom(disk, drill.setting, drill.deployment));
  return true;
}

/** A migration begins with decisions still on their way to the disk, and then the successor is lost. */
export async function lostSuccessor(drill: Drill): Promise<boolean> {
  const { deployment } = drill;
  const { maxOpenTransactions, maxLogBacklogBytes } = drill.setting.limits;
  // Tiny limits would refuse the transactions that it needs.
  if (!(deployment instanceof StandbyPair) || maxOpenTransactions < 100 || maxLogBacklogBytes < 10_000) return false;
  const [former, successor] = deployment.servers;
  const resume = former.stallWrites(60_000);
  await startCommit(drill);
  const queued = await startCommit(drill);
  former.process!.defer(() => void former.mode.migrate({ drainMs: 0 }).catch(() => undefined));
  await drill.pass(300, 1000);
  resume();
  await drill.expect("the former primary retires", () => former.copy?.kind === "retired");
  // Until it has the hand-over the standby could be promoted instead, and would abort what it lacks.
  if (successor.copy?.kind === "standby" && holds(former.disk, queued) && !holds(successor.disk, queued)) {
    throw new Error(`split: a retired copy holds the decision of ${queued}, and its standby does not`);
  }
  await drill.expect("the successor serves", () => successor.serving);
  await startCommit(drill);
  if (former.copy?.kind !== "retired") return false;
  if (!(await restoreRetired(drill, former))) throw new Error("stuck: the copy that a migration retired is refused");
  return true;
}

/** A primary writes a decision that its standby never gets, and retires after the promotion. That must not come back. */
export async function deposedCopy(drill: Drill): Promise<boolean> {
  const { setting, deployment, applications } = drill;
  if (!(deployment instanceof StandbyPair)) return false;
  const [former, successor] = deployment.servers;
  setting.network.block(former.name, successor.name, 5000);
  const id = await startCommit(drill);
  await drill.expect("the standby misses its primary", () => !successor.mode.status().replication?.connected);
  const promoted = await drill.wait(
    "the promotion ends",
    successor.mode.promote({ neverDetached: true }).catch(() => undefined),
  );
  if (!promoted) return false;
  await drill.expect("the former primary retires", () => former.copy?.kind === "retired");
  await drill.wait("the successor answers", applications[0].ask(id));
  if (former.copy?.kind === "retired") await restoreRetired(drill, former);
  await drill.wait("the outcome is asked again", applications[0].ask(id));
  return true;
}
