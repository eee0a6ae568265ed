import { isUndecided } from "../../src/protocol/transaction";
import type { MemoryDisk } from "../support/memory-store";
import type { Application } from "./actors/application";
import { restoreFrom } from "./actors/operator";
import type { Deployment, Faults } from "./deployments/deployment";
import { EXCHANGE } from "./deployments/server";
import type { Setting } from "./setting";
import { backUp } from "./world/disk";
import type { Host } from "./world/host";
import { Process } from "./world/process";

const DAY_MS = 86_400_000;

/** What can happen to any deployment. */
export function commonFaults(setting: Setting, deployment: Deployment, applications: Application[]): Faults {
  const { world, network } = setting;
  const { chance } = world;
  const { servers } = deployment;
  const anyHost = () => chance.pick<Host>(chance.happens(0.6) ? servers : applications);
  const onHost = (strike: (process: Process, host: Host) => unknown) => () => {
    const host = anyHost();
    if (!host.isRunning) return undefined;
    strike(host.process!, host);
    return host.name;
  };
  const onStream = (strike: (stream: NonNullable<ReturnType<typeof network.anyStream>>) => void) => () => {
    const stream = network.anyStream();
    if (stream) strike(stream);
    return stream?.toString();
  };
  return {
    crash: onHost((process) => process.die()),
    "power cut": onHost((process) => process.die(true)),
    pause: onHost((process) => process.pause(setting.someTime())),
    shutdown: onHost((_process, host) => host.stop()),
    "clock jump": onHost((process) => {
      setting.clocksHaveJumped = true;
      process.wallClockOffset += chance.pick([-1, 1]) * chance.spread(1000, 30 * DAY_MS);
    }),
    "broken stream": onStream((stream) => stream.cut(() => chance.spread(0.1, 200))),
    "lost messages": onStream((stream) => stream.silence()),
    "late messages": onStream((stream) => stream.stall(setting.someTime())),
    "client dropped by a proxy": onStream((stream) => stream.dropClient(chance.spread(0.1, 200), setting.someTime())),
    "proxy reload"() {
      const streams = network.streamsOf(EXCHANGE);
      for (const stream of streams) stream.cut(() => chance.spread(0.1, 50));
      return streams.length > 0 ? `${streams.length} streams` : undefined;
    },
    partition() {
      const { name } = anyHost();
      const durationMs = setting.someTime();
      for (const other of [...servers, ...applications]) {
        if (chance.happens(0.7)) network.block(name, other.name, durationMs);
        if (chance.happens(0.7)) network.block(other.name, name, durationMs);
      }
      return name;
    },
    "database crash"() {
      const database = chance.pick(setting.databases);
      database.crash(setting.someTime());
      return database.name;
    },
    "database failover"() {
      const database = chance.pick(setting.databases);
      database.failOver(setting.someTime() / 4);
      return database.name;
    },
    "silent database"() {
      const database = chance.pick(setting.databases);
      database.fallSilent(setting.someTime());
      return database.name;
    },
    revocation() {
      const { name } = chance.pick(applications);
      const reinstate = setting.credentials.revoke(name, servers);
      if (reinstate) world.after(setting.someTime() / 4, reinstate);
      return reinstate && name;
    },
    "closed participant": () => chance.pick(applications).replaceParticipant(),
    "checkpoint or freeze"() {
      const { serving, name } = chance.pick(servers);
      const thawAfterMs = Math.ceil(setting.someTime() / 4);
      const done = chance.happens(0.5) ? serving?.log.checkpoint() : serving?.log.freeze({ thawAfterMs });
      done?.catch(() => undefined);
      return done && name;
    },
    "operator's repair": () => repair(setting, deployment),
    restore: backUpThenRestore(setting, deployment),
  };
}

function repair({ world: { chance } }: Setting, { servers }: Deployment): string | undefined {
  return chance.pick(servers).serving?.run(({ ledger, repairs }) => {
    const transaction = chance.pick([...ledger.transactions.values()]);
    if (!transaction) return undefined;
    const { id } = transaction;
    const owed = transaction.branches.find(({ progress }) => progress === "owed");
    try {
      if (isUndecided(transaction) || !owed) repairs.abort(id, "an operator lost patience");
      else if (chance.happens(0.5)) repairs.retry(id);
      else repairs.abandon(id, owed.resource);
    } catch (error) {
      if (error.name !== "Refusal") throw error;
    }
    return id;
  });
}

/** Takes a backup now. A while later the log is lost, and the backup restored. */
function backUpThenRestore(setting: Setting, deployment: Deployment): Faults[string] {
  const { world } = setting;
  const operator = new Process(world, "operator");
  let isUnderWay = false;
  const loseLog = async (backup: MemoryDisk) => {
    isUnderWay = false;
    if (!setting.isHealed) await restoreFrom(backup, setting, deployment);
  };
  return () => {
    const server = deployment.servers.find(({ serving }) => serving);
    if (!server || isUnderWay) return undefined;
    isUnderWay = true;
    backUp(server.serving!.log, operator).then(
      (backup) => world.after(world.chance.spread(5, 2000), () => loseLog(backup).catch((error) => world.fail(error))),
      () => (isUnderWay = false),
    );
    return `from a backup of ${server.name}`;
  };
}
