import { ANYONE } from "../../../src/server/security/identity";
import { auditor } from "../actors/auditor";
import type { Drill } from "./drill";

/** A leader loses its lease without knowing it, and is asked about a transaction that its successor has begun. */
export async function twoLeaders(drill: Drill): Promise<boolean> {
  const { setting, deployment, serving: deposed } = drill;
  const { faults, servers } = deployment;
  if (!faults["leader cut off from its log"]?.()) return false;
  faults["lease ended early by the database's clock"]();
  const leaders = () => servers.flatMap(({ serving }) => serving ?? []);
  if (!(await setting.world.runUntil(() => leaders().length > 1, 2000, 5))) return false;
  const successor = leaders().find((leader) => leader !== deposed)!;
  setting.safety.begun(successor.run((protocol) => protocol.begin(ANYONE, 1000, "")).transactionId);
  auditor(setting, servers)();
  await drill.pass(100, 1000);
  return true;
}
