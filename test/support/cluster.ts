import { CoordinatorProcess } from "../../scripts/rig/coordinator";
import { callOnce } from "../../src/rpc/channel";
import { coordinatorService } from "../../src/rpc/definitions";
import { onTestEnd } from "./cleanup";
import { clientOf, memoryParticipant } from "./client";
import { pace } from "./pace";
import { eventually, until } from "./until";

export const statusAt = (server) => callOnce(server.address, {}, coordinatorService.GetStatus, {}, 10_000);

/** What this very server says, with no redirect followed. */
export async function outcomeAt(server, id) {
  const { outcome } = await callOnce(server.address, {}, coordinatorService.GetOutcome, { id }, 10_000);
  return outcome.replace("OUTCOME_", "").toLowerCase();
}

/** For a test that waits for no lease to run out, so that a stall of the machine cannot move the lead. */
export const LONG_LEASE_MS = 600_000;
export const LONG_LEASE = ["--lease-ms", `${LONG_LEASE_MS}`];

/** A process of a cluster, not started yet. Its lease is short, to keep the tests quick. */
export async function member(url, flags = [], env?) {
  const server = await CoordinatorProcess.create(["--log-url", url, "--lease-ms", "1500", ...flags], env);
  onTestEnd(() => server.kill());
  return server;
}

export async function join(url, flags?, env?) {
  const server = await member(url, flags, env);
  await server.start();
  return server;
}

export function leaderAmong(...servers) {
  return until(async () => {
    const statuses = await Promise.all(servers.map(statusAt));
    return servers.find((_, index) => statuses[index].serving);
  });
}

export function following(server, leader) {
  return eventually(async () =>
    expect(await statusAt(server)).toMatchObject({ role: "standby", cluster: { leaderUrl: leader.address } }),
  );
}

/** An application with two resources. It knows nothing of failover, and notes what it is told of each transaction. */
export async function application(servers) {
  const client = clientOf(
    servers.map((server) => server.address),
    { sweepIntervalMs: 200, requestTimeoutMs: 30_000 },
  );
  const [left, right] = [await memoryParticipant(client, "left"), await memoryParticipant(client, "right")];
  const told = new Map();
  let callers = [];
  let running = false;
  const { rest, flatOutFor } = pace();
  const commitCount = () => [...told.values()].filter((outcome) => outcome === "committed").length;

  /** A transaction whose branches have voted. */
  async function prepare() {
    const transaction = await client.begin();
    const { id } = transaction;
    const voted = await Promise.allSettled([left, right].map((side) => side.branch(id, (rows: any) => rows.push(id))));
    return { id, finish: () => finish(transaction, voted) };
  }

  async function finish(transaction, voted) {
    const ending = voted.some(({ status }) => status === "rejected")
      ? transaction.rollback()
      : transaction.commit({ applyWaitMs: 0 }).then(() => "committed");
    const outcome = await ending.catch((error) => (error.code === "ABORTED" ? "aborted" : error.code));
    told.set(transaction.id, outcome);
    return outcome;
  }

  async function stop() {
    running = false;
    await Promise.all(callers);
  }
  onTestEnd(() => void stop().catch(() => undefined));

  return {
    client,
    left,
    right,
    prepare,
    async transact() {
      const { id, finish } = await prepare();
      return { id, outcome: await finish() };
    },
    startLoad() {
      running = true;
      callers = Array.from({ length: 8 }, async () => {
        for (; running; await rest()) await (await prepare()).finish();
      });
    },
    moreCommits() {
      const goal = commitCount() + 40;
      return flatOutFor(until(() => commitCount() >= goal));
    },
    /** Every caller heard a definite outcome, both resources agree with it, and so does each server that answers. */
    async verify(...witnesses) {
      await stop();
      await until(() => left.store.prepared.size + right.store.prepared.size === 0);
      const committed = [...told.keys()].filter((id) => told.get(id) === "committed").sort();
      expect([...told.values()].filter((outcome) => outcome !== "committed" && outcome !== "aborted")).toEqual([]);
      expect([...left.store.committed].sort()).toEqual(committed);
      expect([...right.store.committed].sort()).toEqual(committed);
      expect(await Promise.all([...told.keys()].map((id) => client.outcome(id)))).toEqual([...told.values()]);
      for (const server of witnesses) {
        for (const [id, outcome] of [...told].slice(-10)) {
          expect([outcome, "unavailable"]).toContain(await outcomeAt(server, id).catch(unavailable));
        }
      }
    },
  };
}

export function unavailable(error) {
  if (error.code === 14) return "unavailable";
  throw error;
}
