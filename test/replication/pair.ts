import pino from "pino";
import { startProxy } from "../../scripts/rig/proxy";
import { toCoordinatorStatus } from "../../src/client/status";
import { failoverService } from "../../src/replication/wire";
import { parseAddress } from "../../src/rpc/address";
import { callOnce } from "../../src/rpc/channel";
import { coordinatorService } from "../../src/rpc/definitions";
import { onTestEnd } from "../support/cleanup";
import { clientOf, memoryParticipant } from "../support/client";
import { inProcess, serve, serverProcess } from "../support/coordinator";
import { pace } from "../support/pace";
import { eventually, until } from "../support/until";

const call = (server, method, request = {}): Promise<any> => callOnce(server.address, {}, method, request, 50_000);

export const statusOf = async (server) => toCoordinatorStatus(await call(server, coordinatorService.GetStatus));
export const outcomeAt = async (server, id) => (await call(server, coordinatorService.GetOutcome, { id })).outcome;
export const promote = (server, request = {}) => call(server, failoverService.Promote, request);
export const detach = (server, request = {}) => call(server, failoverService.DetachStandby, request);
export const migrate = (server, request = {}) => call(server, failoverService.Migrate, request);

export const untilStatus = (server, expected) =>
  eventually(async () => expect(await statusOf(server)).toMatchObject(expected));

export const CAUGHT_UP = { replication: { connected: true, promotable: true } };

export async function untilCaughtUp(primary, standby) {
  await untilStatus(standby, { role: "standby", ...CAUGHT_UP });
  await untilStatus(primary, { role: "active", serving: true, ...CAUGHT_UP });
}

export const untilAlone = (server) => untilStatus(server, { replication: { connected: false } });

export async function proxyTo(port) {
  const proxy = await startProxy(port);
  onTestEnd(() => proxy.close());
  return Object.assign(proxy, { address: `127.0.0.1:${proxy.port}` });
}

/** Two server processes, not started yet. The standby reaches the primary through `wire`. */
export async function plannedPair() {
  const primary = await serverProcess();
  const wire = await proxyTo(primary.port);
  const standby = await serverProcess(["--standby-of", wire.address]);
  return { primary, standby, wire };
}

export async function levelPair() {
  const pair = await plannedPair();
  await Promise.all([pair.primary.start(), pair.standby.start()]);
  await untilCaughtUp(pair.primary, pair.standby);
  return pair;
}

/** A server in this process, with a process's `logged`. */
async function serverHere(options) {
  const entries = [];
  const logger = pino({}, { write: (line) => entries.push(JSON.parse(line)) });
  const logged = (message) => entries.filter(({ msg }) => msg === message);
  return Object.assign(await inProcess({ logger, ...options }), { logged });
}

/** A caught-up pair in this process, which starts much faster. A `victim` gets a process of its own. */
export async function pairInProcess(primaryOptions = {}, victim?: string) {
  const primary: any = await (victim === "primary" ? serve() : serverHere(primaryOptions));
  const wire = await proxyTo(parseAddress(primary.address).port);
  const standbyOf = wire.address;
  const standby: any = await (victim === "standby" ? serve(["--standby-of", standbyOf]) : serverHere({ standbyOf }));
  await untilCaughtUp(primary, standby);
  return { primary, standby, wire };
}

export const pairWithVictim = (victim: string) => pairInProcess({}, victim);

/** Breaks every connection, and forgets what was held. */
export function resetWire(wire) {
  wire.cut();
  wire.heal();
}

/** Two resources, and transactions that put one value in both. */
export async function bankOn(...servers) {
  const client = clientOf(
    servers.map(({ address }) => address),
    { sweepIntervalMs: 100, requestTimeoutMs: 50_000 },
  );
  const [left, right] = [await memoryParticipant(client, "left"), await memoryParticipant(client, "right")];
  const told = new Map();
  let lastValue = 0;
  const { rest, flatOutFor } = pace();

  /** Leaves both branches prepared. */
  const prepare = async (value: unknown = ++lastValue) => {
    const transaction = await client.begin();
    await Promise.all([left, right].map((side) => side.branch(transaction.id, (values: any) => values.push(value))));
    return transaction;
  };
  /** Gives the value, whose fate is in `told`. */
  const transfer = async () => {
    const value = ++lastValue;
    const work = ({ id }) =>
      Promise.all([left, right].map((side) => side.branch(id, (values: any) => values.push(value))));
    told.set(
      value,
      await client.transaction(work).then(
        () => "committed",
        (error) => error,
      ),
    );
    return value;
  };
  const errors = () => [...told.values()].filter((fate) => fate !== "committed");

  return {
    client,
    left: left.store,
    right: right.store,
    prepare,
    errors,
    flatOutFor,

    /** Gives the transaction's id. */
    async commitOne() {
      const transaction = await prepare();
      await transaction.commit();
      return transaction.id;
    },

    /** Callers that transfer until the function that this gives is called. */
    load(callers) {
      let running = true;
      const done = Array.from({ length: callers }, async () => {
        for (; running; await rest()) if (told.get(await transfer()) !== "committed") await new Promise(setImmediate);
      });
      onTestEnd(() => (running = false));
      return async () => {
        running = false;
        await Promise.all(done);
      };
    },

    async untilMoreCommitted(count = 20) {
      const target = left.store.committed.length + count;
      await flatOutFor(until(() => left.store.committed.length >= target));
    },

    /** Nothing stays prepared, nothing is split, and no caller was told wrong. */
    async expectSettled() {
      await until(() => left.store.prepared.size + right.store.prepared.size === 0);
      expect([...left.store.committed].sort()).toEqual([...right.store.committed].sort());
      const committed = new Set(left.store.committed);
      const misinformed = [...told].filter(([value, fate]) =>
        fate === "committed" ? !committed.has(value) : fate.name === "TransactionAbortedError" && committed.has(value),
      );
      expect(misinformed).toEqual([]);
    },
  };
}
