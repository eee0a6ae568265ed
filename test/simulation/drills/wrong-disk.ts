import { isLogError } from "../../../src/log/errors";
import { startEpoch } from "../../../src/log/writer/epoch-start";
import { MemoryDisk } from "../../support/memory-store";
import { LocalServer } from "../deployments/local";
import { Process } from "../world/process";
import type { Drill } from "./drill";

/** Tells every server of the deployment which log is its own, for the rest of the run. */
function expectOwnLog({ deployment, serving }: Drill): LocalServer[] {
  const servers = deployment.servers.filter((server) => server instanceof LocalServer);
  for (const server of servers) server.expectLog = serving?.log.identity;
  return servers;
}

/** A server that expects its log comes back on an empty disk, or on another log's. It must stop, and write nothing. */
export async function wrongDisk(drill: Drill): Promise<boolean> {
  const { world } = drill.setting;
  const server = expectOwnLog(drill).find(({ serving }) => serving);
  if (!server) return false;
  const [own, wrong] = [server.disk, new MemoryDisk()];
  if (world.chance.happens(0.5)) {
    await drill.wait("another log is made", startEpoch(wrong.open(), { runtime: new Process(world, "operator") }));
  }
  const { state } = wrong;
  await drill.write(drill.applications[0], drill.setting.databases[0], await drill.begin(drill.applications[0]));

  server.keepDown();
  server.disk = wrong;
  let isRefused = false;
  server.expectLogError = (error) => (isRefused = isLogError(error, "no-log"));
  server.start();
  await drill.expect("the server refuses the disk, or writes to it", () => isRefused || wrong.state !== state);
  if (wrong.state !== state)
    throw new Error(`wrong log: ${server.name} wrote to a disk without the log that it expects`);
  server.keepDown();
  server.expectLogError = LocalServer.prototype.expectLogError;
  server.disk = own;
  server.start();
  return true;
}

/** An empty standby that expects one log is pointed at the primary of another. It must copy nothing. */
export async function wrongPrimary(drill: Drill): Promise<boolean> {
  const [{ expectLog } = { expectLog: undefined }] = expectOwnLog(drill);
  if (!expectLog) return false;
  const [stranger, standby] = [new LocalServer(drill.setting, "x:1"), new LocalServer(drill.setting, "y:1")];
  Object.assign(standby, { peerUrl: stranger.name, isFounder: false, expectLog });
  for (const server of [stranger, standby]) server.start();
  const hasRefused = () => standby.servingState.refusal?.message.includes("--expect-log");
  await drill.expect("the standby refuses that primary, or copies its log", () => hasRefused() || standby.disk.state);
  if (standby.disk.state) throw new Error("wrong log: a standby copied a log that it did not expect");
  for (const server of [stranger, standby]) server.keepDown();
  return true;
}
