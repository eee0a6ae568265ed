import type { SessionDrill } from "./service";

const SILENT = ["silent-1", "silent-2"];

/** A stream is cut, and so is the first try to resume, as by a proxy that restarts. The client's other addresses are silent. */
export const silentAddresses: SessionDrill = async (drill, start) => {
  const { world, network, databases } = drill.setting;
  const [orders] = databases;
  const service = await start("well-listed", [orders], SILENT);
  for (const host of SILENT) network.block(service.name, host, 10_000);
  const transaction = await drill.begin(service);
  await drill.write(service, orders, transaction, true);
  network.maxRequestBytes.set(service.name, 0);
  service.stream!.cut(() => 1);
  await world.runFor(300);
  network.maxRequestBytes.delete(service.name);
  await drill.wait("the transaction ends", transaction.commit()).catch((error) => {
    throw new Error(`needless abort: the grace was spent on silent addresses: ${error.message}`);
  });
  return true;
};

/** A proxy cuts every stream at one request. That request fails, and the client goes on. */
export const oversizedRequest: SessionDrill = async (drill, start) => {
  const { network } = drill.setting;
  const service = await start("wordy", []);
  network.maxRequestBytes.set(service.name, 200);
  let hasFailed = false;
  service.client.begin({ label: "x".repeat(250) }).catch(() => (hasFailed = true));
  await drill.expect("the oversized request fails", () => hasFailed, 30_000);
  const next = await drill.begin(service).catch((error) => {
    throw new Error(`stuck: a request that has failed still blocks its client: ${error.message}`);
  });
  await drill.wait("the next transaction commits", next.commit());
  network.maxRequestBytes.delete(service.name);
  return true;
};
