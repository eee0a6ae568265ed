// The three ways to run the coordinator, and what can go wrong in each.
import { setTimeout as sleep } from "node:timers/promises";
import type { CoordinatorStatus } from "../../src/client/status";
import { failoverService } from "../../src/replication/wire";
import { callOnce } from "../../src/rpc/channel";
import { retry } from "../rig/database-process";
import { startPostgres } from "../rig/postgres";
import type { Proxy } from "../rig/proxy";
import type { Dice } from "./dice";
import { cutOff, databaseFaults, type Fault, frozen, killed, stopped } from "./faults";
import { type Server, type Site, statusOf } from "./site";

const CLUSTER_SIZE = 3;
const OPERATOR_PATIENCE_MS = 10_000;
const OPERATOR_PAUSE_MS = 100;

export interface Deployment {
  readonly servers: readonly Server[];
  /** Whether it has all its redundancy back. */
  isWhole(statuses: readonly CoordinatorStatus[]): boolean;
  /** The same names in the same order each time, aimed afresh. */
  faults(active: Server, dice: Dice): Fault[];
}

function serverFaults(what: string, { process, door }: Server, dice: Dice): Fault[] {
  const cut = cutOff(`${what} cut off from clients`, door, dice);
  return [killed(what, process), frozen(what, process), stopped(what, process), cut];
}

async function single(site: Site): Promise<Deployment> {
  const server = await site.server(["--data", site.directory()]);
  await server.process.start();
  return { servers: [server], isWhole: () => true, faults: (_, dice) => serverFaults("coordinator", server, dice) };
}

/** Tries, as an operator would, until the command is obeyed. Other faults may keep it from that. */
async function insist<Reply>(command: () => Promise<Reply>): Promise<Reply | undefined> {
  for (const giveUpAt = Date.now() + OPERATOR_PATIENCE_MS; Date.now() < giveUpAt; await sleep(OPERATOR_PAUSE_MS)) {
    const reply = await command().catch(() => undefined);
    if (reply) return reply;
  }
  return undefined;
}

/** Nobody detaches a standby here, so the operator's word on that is true. */
function promotionAfter(loss: Fault, { process }: Server): Fault {
  const promote = (): Promise<{ promoted: boolean }> =>
    callOnce(process.address, {}, failoverService.Promote, { neverDetached: true }, OPERATOR_PATIENCE_MS);
  return {
    name: `${loss.name}, then promotion`,
    victim: loss.victim,
    async inflict(meanwhile) {
      let promoted = false;
      await loss.inflict(async () => {
        promoted = (await insist(promote))?.promoted ?? false;
        await meanwhile();
      });
      return promoted;
    },
  };
}

/** Its victim is the command itself, so that either server may be struck in the middle of it. */
function migrationFrom({ process }: Server): Fault {
  const migrate = (): Promise<unknown> =>
    callOnce(process.address, {}, failoverService.Migrate, {}, OPERATOR_PATIENCE_MS);
  return { name: "migration", victim: migrationFrom, inflict: async () => (await insist(migrate)) !== undefined };
}

async function standby(site: Site): Promise<Deployment> {
  const [a, b] = [await site.server(["--data", site.directory()]), await site.server(["--data", site.directory()])];
  const [toA, toB] = [await site.proxy(a.process.port), await site.proxy(b.process.port)];
  b.process.args.push("--standby-of", `127.0.0.1:${toA.port}`);
  // The first start makes the log. From then on both name each other, and their disks decide the roles.
  await Promise.all([a.process.start(), b.process.start()]);
  await retry(async () => {
    if (!(await statusOf(b)).replication?.promotable) throw new Error("the standby did not catch up");
  });
  await a.process.stop();
  a.process.args.push("--standby-of", `127.0.0.1:${toB.port}`);
  await a.process.start();
  return {
    servers: [a, b],
    isWhole: (statuses) => statuses.every(({ replication }) => replication?.connected && replication.promotable),
    faults(primary, dice) {
      const [other, link] = primary === a ? [b, toA] : [a, toB];
      const unlinked = (): Fault => cutOff("primary cut off from standby", link, dice);
      const losses = [killed("primary", primary.process), frozen("primary", primary.process), unlinked()];
      return [
        ...serverFaults("primary", primary, dice),
        killed("standby", other.process),
        frozen("standby", other.process),
        unlinked(),
        ...losses.map((loss) => promotionAfter(loss, other)),
        migrationFrom(primary),
        migrationFrom(primary),
      ];
    },
  };
}

async function cluster(site: Site): Promise<Deployment> {
  const database = site.database(await startPostgres({ fast: true }));
  const links = new Map<Server, Proxy>();
  for (let count = 0; count < CLUSTER_SIZE; count++) {
    const link = await site.proxy(database.port);
    links.set(await site.server(["--log-url", database.url().replace(`:${database.port}/`, `:${link.port}/`)]), link);
  }
  const servers = [...links.keys()];
  await Promise.all(servers.map(({ process }) => process.start()));
  return {
    servers,
    isWhole: (statuses) => statuses.every(({ cluster }) => cluster?.leaderUrl),
    faults(leader, dice) {
      const follower = dice.pick(servers.filter((server) => server !== leader));
      return [
        ...serverFaults("leader", leader, dice),
        cutOff("leader cut off from log", links.get(leader) as Proxy, dice),
        killed("follower", follower.process),
        frozen("follower", follower.process),
        cutOff("follower cut off from log", links.get(follower) as Proxy, dice),
        ...databaseFaults("log's database", database),
      ];
    },
  };
}

export const DEPLOYMENTS = { single, standby, cluster };
export type ModeName = keyof typeof DEPLOYMENTS;
