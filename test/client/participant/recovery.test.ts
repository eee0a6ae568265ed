import { freePort } from "../../../scripts/rig/ports";
import { HeuristicError } from "../../../src/index";
import { clientOf, memoryParticipant, memoryResource } from "../../support/client";
import { inProcess } from "../../support/coordinator";
import { proxyTo } from "../../support/databases";
import { eventually, gate, until } from "../../support/until";

const put = (value) => (values) => void values.push(value);
const down = () => Promise.reject(new Error("down"));

/** The server offers no sessions, so a cut loses all that is under way. */
async function behindProxy(clientOptions = {}) {
  const server = await inProcess({ limits: { sessionGraceMs: 0 } });
  const proxy = await proxyTo(Number(server.address.split(":")[1]));
  const client = clientOf(`127.0.0.1:${proxy.port}`, clientOptions);
  return { server, proxy, client, orders: await memoryParticipant(client, "orders") };
}

test("a commit whose answer is lost with its stream still gives the true outcome", async () => {
  const { proxy, client, orders } = await behindProxy();
  orders.store.before.commit = () => {
    delete orders.store.before.commit;
    proxy.cut();
  };
  expect(await client.transaction(() => orders.branch(put(1)).then(() => "done"))).toBe("done");
  expect(orders.store.committed).toEqual([1]);
  expect(client.errors).toMatchObject([{ code: "UNAVAILABLE" }]);
});

test("a vote that is lost with its stream aborts, and the sweep rolls the branch back", async () => {
  const { proxy, client, orders } = await behindProxy();
  const tx = await client.begin();
  void proxy.when("to-server", "receipt of", (connection) => connection.cut());
  await orders.branch(tx.id, put(1));
  await expect(tx.commit()).rejects.toMatchObject({ code: "ABORTED", resource: "orders" });
  await eventually(() => expect([orders.store.prepared.size, orders.store.committed]).toEqual([0, []]));
});

test("silence ends a branch that has not voted, and never one that has", async () => {
  const { server, proxy, client, orders } = await behindProxy({ silenceTimeoutMs: 1000 });
  const initiator = clientOf(server.address);
  const [voted, unvoted] = [await initiator.begin(), await initiator.begin()];
  await orders.branch(voted.id, put("voted"));
  await orders.branch(unvoted.id, put("unvoted"), { holdOpen: true });
  proxy.blackHole();
  await until(() => client.errors.length >= 1 && orders.store.calls.includes("rollback"));
  expect([...orders.store.prepared.values()]).toEqual([["voted"]]);

  expect((await voted.commit({ applyWaitMs: 0 })).pendingBranches).toHaveLength(1);
  proxy.heal();
  await eventually(() => expect(orders.store.committed).toEqual(["voted"]));
  await expect(unvoted.commit()).rejects.toMatchObject({ code: "ABORTED" });
});

test("a client passes over a dead and a silent server on its list", async () => {
  const { server, proxy } = await behindProxy();
  proxy.blackHole();
  const client = clientOf([`127.0.0.1:${await freePort()}`, `127.0.0.1:${proxy.port}`, server.address]);
  expect(await client.transaction(() => "done")).toBe("done");
  expect(await client.status()).toMatchObject({ url: server.address });
});

test("a new participant finishes what an earlier one left, and touches nothing else", async () => {
  const { address } = await inProcess();
  const client = clientOf(address);
  const store = memoryResource();
  const earlier = await memoryParticipant(client, "orders", store);
  const transactions = {
    committed: await client.begin(),
    aborted: await client.begin(),
    pending: await client.begin(),
  };
  for (const [name, { id }] of Object.entries(transactions)) await earlier.branch(id, put(name));
  await earlier.close();
  await transactions.committed.commit({ applyWaitMs: 0 });
  await transactions.aborted.rollback();
  store.prepared.set("someone else's", ["foreign"]);
  store.prepared.set(`un.${transactions.aborted.id}.stock.u1`, ["another resource's"]);
  store.prepared.set("un.aaaaaaaaaa-1aaaaaa-1.orders.u1", ["another log's"]);

  let sweeps = 0;
  store.before.recover = () => sweeps++;
  const later = clientOf(address, { sweepIntervalMs: 20 });
  await memoryParticipant(later, "orders", store);
  await until(() => sweeps > 3);
  expect(store.committed).toEqual(["committed"]);
  expect([...store.prepared.values()].flat()).toEqual(["pending", "foreign", "another resource's", "another log's"]);
  expect(later.errors).toMatchObject([{ code: "UNKNOWN_BRANCH" }]);
  await eventually(async () =>
    expect(await later.status()).toMatchObject({ unknownBranches: 1, hasTransactionLogRecords: false }),
  );
});

test("a rollback that fails is tried again, although the branch never prepared", async () => {
  const { client, orders } = await behindProxy({ sweepIntervalMs: 20 });
  orders.store.before.rollback = down;
  await expect(client.transaction(() => orders.branch(down))).rejects.toThrow("down");
  const retried = gate();
  orders.store.before.rollback = retried.open;
  expect(await retried.opened).toMatch(/\.orders\./);
});

test("a branch that had ended the other way is reported, and blocks nothing", async () => {
  const { client, orders } = await behindProxy();
  orders.store.before.commit = (branchId) => {
    orders.store.prepared.delete(branchId);
    throw new HeuristicError("rolled back by hand");
  };
  const tx = await client.begin();
  await orders.branch(tx.id, put(1));
  expect(await tx.commit()).toMatchObject({ pendingBranches: [], heuristicBranches: [{ resource: "orders" }] });
  expect(client.errors.map(({ code }) => code)).toContain("HEURISTIC");
  expect(await client.status()).toMatchObject({ heuristicOutcomes: 1, hasTransactionLogRecords: false });
});

test("closing a client delivers its votes, rolls back its unvoted branches and closes its resources", async () => {
  const { server, client } = await behindProxy();
  const store = Object.assign(memoryResource(), { close: jest.fn() });
  const stock = await memoryParticipant(client, "stock", store);
  const initiator = clientOf(server.address);
  const [voted, unvoted] = [await initiator.begin(), await initiator.begin()];
  await stock.branch(unvoted.id, put(1), { holdOpen: true });
  await stock.branch(voted.id, put(2));
  await client.close();
  expect(store.calls).toEqual(["begin", "begin", "prepare", "rollback"]);
  expect(store.close).toHaveBeenCalledTimes(1);
  expect((await voted.commit({ applyWaitMs: 0 })).pendingBranches).toHaveLength(1);
});

test("closing a client rolls back its own open transaction, and lets its commit in flight finish", async () => {
  const { client, orders } = await behindProxy();
  const [open, committing] = [await client.begin(), await client.begin()];
  await orders.branch(open.id, put("open"));
  await orders.branch(committing.id, put("committing"));
  const committed = committing.commit();
  await client.close();
  expect(await committed).toMatchObject({ pendingBranches: [] });
  expect([orders.store.committed, orders.store.prepared.size]).toEqual([["committing"], 0]);
  await expect(open.commit()).rejects.toMatchObject({ code: "ABORTED", reason: "its client was closed" });
});

test.each([
  ["names its database, and the sibling none", "db-1", undefined],
  ["names none, and the sibling another", undefined, "db-2"],
])("a commit outlasts the retention if its participant %s", async (_how, ownId, siblingsId) => {
  const { address } = await inProcess({ limits: { retentionMs: 100 } });
  const client = clientOf(address, { sweepIntervalMs: 20 });
  const named = (databaseId) => Object.assign(memoryResource(), { open: async () => ({ databaseId }) });
  const store = named(ownId);
  const first = await memoryParticipant(client, "orders", store);
  const sibling = await memoryParticipant(client, "orders", named(siblingsId));
  const tx = await client.begin();
  await first.branch(tx.id, put(1));
  await first.close();
  // As if it were a copy of the database, so that its sweep finds the branch too.
  for (const [branchId, values] of store.prepared) sibling.store.prepared.set(branchId, values);
  await tx.commit({ applyWaitMs: 0 });
  await until(() => sibling.store.committed.length > 0);
  const later = await client.transaction(({ id }) => id);
  await until(async () => (await client.outcome(later)) === "forgotten");

  await sibling.close();
  await memoryParticipant(client, "orders", store);
  await until(() => store.prepared.size === 0);
  expect(store.committed).toEqual([1]);
});
