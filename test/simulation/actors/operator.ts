import type { Coordinator } from "../../../src/coordinator/coordinator";
import type { Resolution } from "../../../src/protocol/outcomes/outcome-history";
import type { MemoryDisk } from "../../support/memory-store";
import type { Deployment } from "../deployments/deployment";
import type { Setting } from "../setting";
import { restore } from "../world/disk";
import { Process } from "../world/process";

/** The log is lost with all its servers, which start again from the backup. */
export async function restoreFrom(backup: MemoryDisk, setting: Setting, deployment: Deployment): Promise<void> {
  for (const server of deployment.servers) server.process?.die(true);
  setting.safety.historyWasLost = true;
  deployment.replaceLog(await restore(backup, new Process(setting.world, "operator")));
  setting.world.note("log restored");
}

/** `unanim resolve`. It throws a refusal at once, and rejects if the write fails. */
export function resolve(setting: Setting, coordinator: Coordinator, id: string, outcome: Resolution): Promise<void> {
  coordinator.run(({ repairs }) => repairs.resolve(id, outcome));
  setting.world.note(`resolved as ${outcome}`, id);
  return coordinator.log.confirmOwnership().then(() => coordinator.run(({ repairs }) => repairs.resolutionOnDisk(id)));
}
