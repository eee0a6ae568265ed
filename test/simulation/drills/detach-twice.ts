import { StandbyPair } from "../deployments/standby";
import type { Drill } from "./drill";

/** During one slow write a standby leaves, is detached, returns and leaves again. A second detach must let commits go on. */
export async function detachTwice(drill: Drill): Promise<boolean> {
  const { deployment, applications } = drill;
  if (!(deployment instanceof StandbyPair)) return false;
  const [primary, standby] = deployment.servers;
  const leave = async () => {
    standby.keepDown();
    await drill.expect("the primary misses its standby", () => !primary.mode.status().replication?.connected);
  };

  const resume = primary.stallWrites(60_000);
  primary.serving!.log.confirmOwnership().catch(() => undefined);
  await drill.pass(1, 100);
  await leave();
  deployment.detach(primary, standby, true);
  await drill.pass(1, 100);
  standby.start();
  await drill.pass(100, 2000);
  await leave();
  resume();
  await drill.pass(1, 500);
  deployment.detach(primary, standby, true);

  let isDone = false;
  const commit = () => applications[0].transact(true).then((committed) => (committed ? (isDone = true) : commit()));
  await drill.expect("the primary serves without its standby", () => primary.serving);
  void commit();
  await drill.expect("commits go on without the standby", () => isDone);
  standby.start();
  return true;
}
