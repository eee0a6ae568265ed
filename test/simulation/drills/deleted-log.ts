import { restoreFrom } from "../actors/operator";
import { LocalServer } from "../deployments/local";
import type { Drill } from "./drill";

const NOTICE_MS = 2000;

/** A running server's files are deleted. Busy or idle, it must stop serving, and commit nothing more. */
export async function deletedLog(drill: Drill): Promise<boolean> {
  const { setting, deployment, applications } = drill;
  const server = deployment.servers.find(({ serving }) => serving);
  if (!(server instanceof LocalServer)) return false;
  const backup = await drill.backUp();
  await drill.pass(1, 1000);
  server.deleteFiles();
  if (setting.world.chance.happens(0.5)) {
    const disk = server.disk;
    void applications[0].transact(true).then((committed) => {
      if (committed && server.disk === disk)
        setting.world.fail("lost write: a deleted log has committed a transaction");
    });
  }
  await drill.expect("a server whose log is deleted stops serving", () => !server.serving, NOTICE_MS);
  await drill.wait("the restore ends", restoreFrom(backup, setting, deployment));
  return true;
}
