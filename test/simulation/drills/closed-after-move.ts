import { Application } from "../actors/application";
import { StandbyPair } from "../deployments/standby";
import type { Drill } from "./drill";

/** A client that knows its coordinator only from a redirect is closed, and then gets work. Its no must still be heard. */
export async function closedAfterMove(drill: Drill): Promise<boolean> {
  const { setting, deployment, applications } = drill;
  const [, stock] = setting.databases;
  if (!(deployment instanceof StandbyPair) || stock.naming !== "all") return false;
  const [former, successor] = deployment.servers;
  const service = new Application(setting, "redirected", [former.name], [stock], []);
  service.start();
  await drill.expect("the service attaches", () => service.isReady);
  deployment.faults.migration();
  await drill.expect("the successor serves", () => successor.serving);
  await drill.wait("the service follows the redirect", (await drill.begin(service)).rollback());
  await drill.expect("the former primary follows", () => !deployment.unready());
  await drill.wait("the service is connected", service.client.outcome(setting.safety.transactionIds[0]));
  setting.network.block(service.name, former.name, 60_000);

  const transaction = await drill.begin(applications[0]);
  await drill.wait("the client closes", service.client.close());
  await drill.write(service, stock, transaction).catch(() => undefined);
  setting.safety.saw(transaction.id, "abort", "a branch of a closed client failed");
  const outcome = await drill.wait("the coordinator answers", applications[0].client.outcome(transaction.id));
  if (outcome !== "aborted") throw new Error(`split: ${transaction.id} can commit without its failed branch`);
  service.keepDown();
  return true;
}
