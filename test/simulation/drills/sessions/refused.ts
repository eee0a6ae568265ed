import { ANYONE } from "../../../../src/server/security/identity";
import { MemoryDisk } from "../../../support/memory-store";
import { LocalServer } from "../../deployments/local";
import { StandbyPair } from "../../deployments/standby";
import type { Drill } from "../drill";
import type { DrillService, SessionDrill } from "./service";

function isAttached({ serving }: Drill, { name }: DrillService): boolean {
  return serving?.run(({ roster }) => [...roster].some(({ id }) => id.startsWith(name))) === true;
}

/** A client comes back under another name. It must not inherit the session's branches. */
export const anotherIdentity: SessionDrill = async (drill, start) => {
  const { world, databases, identities } = drill.setting;
  const [orders] = databases;
  const [initiator, owner] = [await start("initiator", []), await start("owner", [orders])];
  const transaction = await drill.begin(initiator);
  await drill.write(owner, orders, transaction, true);
  identities.set(owner.name, { ...ANYONE, name: "somebody else" });
  owner.stream!.cut(() => world.chance.spread(0.1, 100));
  if (
    await drill.wait(
      "the transaction ends",
      transaction.commit().catch(() => undefined),
    )
  )
    throw new Error(`wrong answer: another identity voted for a branch of ${transaction.id}`);
  return true;
};

/** A token is replaced, and the client has the new one a moment after the servers. Its calls must wait for that. */
export const lateToken: SessionDrill = async (drill, start) => {
  const { world, databases, staleTokens } = drill.setting;
  const [orders] = databases;
  const owner = await start("owner", [orders]);
  const transaction = await drill.begin(owner);
  await drill.write(owner, orders, transaction, true);
  staleTokens.add(owner.name);
  owner.stream!.cut(() => 1);
  world.after(world.chance.spread(100, 700), () => staleTokens.delete(owner.name));
  await drill.wait("the transaction ends", transaction.commit()).catch((error) => {
    throw new Error(`needless abort: a call failed while its session could be resumed: ${error.message}`);
  });
  return true;
};

/** While a stream is cut, the log moves away and back. The same process then serves it, in an epoch with an empty roster. */
export const anotherEpoch: SessionDrill = async (drill, start) => {
  const { deployment, setting } = drill;
  if (!(deployment instanceof StandbyPair)) return false;
  // So that only the change of epoch can end the session.
  Object.assign(setting.limits, { sessionGraceMs: 60_000 });
  const owner = await start("owner", [setting.databases[0]]);
  const migrateTo = async (server: LocalServer) => {
    await drill.expect("the standby is promotable", () => !deployment.unready());
    deployment.faults.migration();
    await drill.expect(`${server.name} serves`, () => server.serving && !deployment.unready());
  };
  const [a, b] = deployment.servers;
  // After this, both servers can follow the other without a restart.
  await migrateTo(b);
  await drill.expect("the owner attaches", () => isAttached(drill, owner));

  const resume = owner.process!.pause(60_000);
  owner.stream!.cut(() => 0.1);
  await drill.pass(1, 100);
  await migrateTo(a);
  await migrateTo(b);
  resume();
  await drill.expect("the owner attaches in the new epoch", () => isAttached(drill, owner), 5000);
  return true;
};

/** The server starts on an empty directory, and later on its own again. Meanwhile it must get nothing from any client. */
export const anotherLog: SessionDrill = async (drill, start) => {
  const { deployment, setting } = drill;
  const [server] = deployment.servers;
  if (deployment.servers.length > 1 || !(server instanceof LocalServer)) return false;
  const owner = await start("owner", [setting.databases[0]]);
  const { disk } = server;
  const { identity } = server.serving!.log;
  await drill.write(owner, setting.databases[0], await drill.begin(owner));

  server.keepDown();
  server.disk = new MemoryDisk();
  server.start();
  await drill.expect("a new log is served", () => server.serving);
  await drill.pass(3000, 5000);
  const captured = server.serving!.run(({ roster }) => [...roster].map(({ id }) => id));
  if (captured.length > 0) throw new Error(`wrong log: ${captured} attached to a log that is not theirs`);
  const names = ({ message }: Error) => [identity, server.serving!.log.identity].every((id) => message.includes(id));
  if (!owner.errorsHeard.some(names)) throw new Error("wrong log: no error names both logs");

  server.keepDown();
  server.disk = disk;
  server.start();
  await drill.expect("the owner returns to its log", () => isAttached(drill, owner));
  return true;
};
