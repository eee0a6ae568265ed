import { rmSync } from "node:fs";
import { postgres } from "../../src/adapters/postgres";
import { adminService } from "../../src/rpc/admin";
import { callOnce } from "../../src/rpc/channel";
import { newPath } from "../log/log-files";
import { clientOf } from "../support/client";
import { serve, unanim } from "../support/coordinator";
import { usePostgres } from "../support/databases";
import { eventually, until } from "../support/until";

jest.setTimeout(120_000);

const server = usePostgres();
const SIDES = ["orders", "stock"];

/** The adapter, except that the commit of a transaction in `stalled` fails. */
function stallable(resource, stalled) {
  const commit = resource.commit.bind(resource);
  resource.commit = (branchId, receipt) =>
    [...stalled].some((id) => branchId.includes(`.${id}.`))
      ? Promise.reject(new Error("stalled"))
      : commit(branchId, receipt);
  return resource;
}

/** Takes a backup under load, leaves three transactions in doubt, and loses the coordinator with its disk. */
async function loseTheDisk() {
  const [archive, backup] = [newPath(), newPath()];
  const coordinator = await serve(["--archive-dir", archive, "--archive-segment-bytes", "20000"]);
  const run = async (...args) => {
    const result = await unanim([...args, "--json"], { UNANIM_ADDRESS: coordinator.address });
    expect(result).toMatchObject({ code: 0, stderr: "" });
    return result.json;
  };
  const ask = (method, request): any => callOnce(coordinator.address, {}, adminService[method], request, 30_000);
  const client = clientOf(coordinator.address, { sweepIntervalMs: 100, requestTimeoutMs: 60_000 });
  const sides = [];
  for (const name of SIDES) {
    const database = await server.database("CREATE TABLE entries (id text PRIMARY KEY)");
    const stalled = new Set();
    const participant = await client.participant(name, stallable(postgres(database.pool()), stalled));
    sides.push({ ...database, stalled, participant });
  }
  const work = async (id) => {
    for (const { participant } of sides)
      await participant.branch(id, (db) => db.query("INSERT INTO entries VALUES ($1)", [id]));
  };

  const toldCommitted = [];
  const toldAborted = [];
  let loaded = true;
  const load = Array.from({ length: 4 }, async () => {
    while (loaded) {
      let id;
      await client
        .transaction((tx) => work((id = tx.id)))
        .then(
          () => toldCommitted.push(id),
          (error) => error.name === "TransactionAbortedError" && toldAborted.push(id),
        );
    }
  });
  const moreCommits = (target = toldCommitted.length + 30) => until(() => toldCommitted.length >= target);
  const inDoubt = async (stalledSides, decide) => {
    const transaction = await client.begin({ timeoutMs: 600_000 });
    for (const side of stalledSides) side.stalled.add(transaction.id);
    await work(transaction.id);
    if (decide) await transaction.commit({ applyWaitMs: 0 }).then(() => toldCommitted.push(transaction.id));
    return transaction.id;
  };
  const entries = () =>
    Promise.all(sides.map(async (side) => (await side.query("SELECT id FROM entries")).map(({ id }) => id).sort()));

  try {
    await moreCommits();
    await run("backup", backup);
    await moreCommits();
    const ids = {
      halfApplied: await inDoubt(sides.slice(1), true),
      decided: await inDoubt(sides, true),
      undecided: await inDoubt([], false),
    };
    await until(async () => (await entries())[0].includes(ids.halfApplied));
    loaded = false;
    await coordinator.kill();
    rmSync(coordinator.data, { recursive: true });
    for (const side of sides) side.stalled.clear();

    /** The transactions that have a prepared branch, once for each branch. */
    const prepared = async () =>
      (await Promise.all(sides.map((side) => side.prepared()))).flat().map((branchId) => branchId.split(".")[1]);

    return {
      ...ids,
      archive,
      prepared,
      restore: (...flags) => run("restore", backup, "--data", coordinator.data, ...flags),
      async serveAgain(flags = []) {
        coordinator.args = [...coordinator.args.slice(0, coordinator.args.indexOf("--archive-dir")), ...flags];
        await coordinator.start();
        await Promise.all(load);
      },
      /** A running client keeps to the log that it first met, so only a new one attaches to a new log. */
      async restartServices() {
        await client.close();
        const restarted = clientOf(coordinator.address, { sweepIntervalMs: 100, requestTimeoutMs: 60_000 });
        await Promise.all(sides.map((side, index) => restarted.participant(SIDES[index], postgres(side.pool()))));
      },
      /** Waits until the list of unknown transactions has all that are prepared. One that finished lately may be on it too. */
      listUnknown: () =>
        until(async () => {
          const { transactions } = await ask("ListTransactions", { states: ["unknown"] });
          const listed = transactions.map(({ id }) => id);
          expect(listed).toEqual(expect.arrayContaining(await prepared()));
          return listed;
        }),
      /** As the runbook says: committed if a branch has committed or the caller was told so. */
      async resolve(id) {
        const committed = [...(await entries()).flat(), ...toldCommitted].includes(id);
        await ask("ResolveTransaction", { id, outcome: committed ? "committed" : "aborted" });
      },
      async expectAllSettled() {
        await eventually(async () => expect(await prepared()).toEqual([]));
        const [orders, stock] = await entries();
        expect(stock).toEqual(orders);
        expect(toldCommitted.filter((id) => !orders.includes(id))).toEqual([]);
        expect([...toldAborted, ids.undecided].filter((id) => orders.includes(id))).toEqual([]);
      },
    };
  } finally {
    loaded = false;
  }
}

test("a backup rolled forward with the whole archive finishes every transaction by itself", async () => {
  const loss = await loseTheDisk();
  const report = await loss.restore("--roll-forward", loss.archive, "--archive-complete");
  expect(report.liveRecordCount).toBeGreaterThanOrEqual(2);
  await loss.serveAgain(["--archive-dir", loss.archive]);
  await loss.expectAllSettled();
});

test("without the operator's word, the archive's commits are finished, and the undecided are left unknown", async () => {
  const loss = await loseTheDisk();
  await loss.restore("--roll-forward", loss.archive);
  await loss.serveAgain();
  const unknown = await loss.listUnknown();
  expect([loss.halfApplied, loss.decided, loss.undecided].filter((id) => unknown.includes(id))).toEqual([
    loss.undecided,
  ]);
  for (const id of unknown) await loss.resolve(id);
  await loss.expectAllSettled();
});

test.each(["restored", "empty"])("on a log that is %s, prepared branches are listed and left", async (kind) => {
  const loss = await loseTheDisk();
  if (kind === "restored") await loss.restore();
  await Promise.all([loss.serveAgain(), kind === "empty" && loss.restartServices()]);
  const unknown = await loss.listUnknown();
  const prepared = await loss.prepared();
  const branchCount = (id) => prepared.filter((other) => other === id).length;
  expect([loss.halfApplied, loss.decided, loss.undecided].map(branchCount)).toEqual([1, 2, 2]);
  for (const id of unknown) await loss.resolve(id);
  await loss.expectAllSettled();
});
