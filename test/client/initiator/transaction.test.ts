import { currentTransactionId, OutcomeUnknownError, TransactionAbortedError } from "../../../src/index";
import { clientOf, memoryParticipant } from "../../support/client";
import { inProcess } from "../../support/coordinator";
import { eventually, gate, until } from "../../support/until";

async function setUp(serverOptions = {}, clientOptions = {}) {
  const server = await inProcess(serverOptions);
  const client = clientOf(server.address, clientOptions);
  return {
    server,
    client,
    orders: await memoryParticipant(client, "orders"),
    stock: await memoryParticipant(client, "stock"),
  };
}

const put = (value) => (values) => void values.push(value);
const failing = (message) => () => Promise.reject(new Error(message));

test("commits in every resource, and gives the callback's value once they have applied it", async () => {
  const { client, orders, stock } = await setUp();
  const receipts = [];
  orders.store.before.commit = (_id, receipt) => receipts.push(receipt);
  const id = await client.transaction(async (tx) => {
    await orders.branch(tx.id, put("order"));
    await stock.branch(put("item"));
    return tx.id;
  });
  expect([orders.store.committed, stock.store.committed]).toEqual([["order"], ["item"]]);
  expect(receipts).toEqual(["receipt of order"]);
  expect(await client.outcome(id)).toBe("committed");
  expect(await client.status()).toMatchObject({
    role: "active",
    hasTransactionLogRecords: false,
    migratedCoordinatorUrl: null,
  });
  expect(client.errors).toEqual([]);
});

test("a callback that throws is rolled back, and its own error comes out", async () => {
  const { client, orders } = await setUp();
  const error = new Error("no such customer");
  let id;
  const work = async (tx) => {
    id = tx.id;
    await orders.branch(put("order"));
    throw error;
  };
  await expect(client.transaction(work)).rejects.toBe(error);
  expect(orders.store.calls).toEqual(["begin", "prepare", "rollback"]);
  expect(await client.outcome(id)).toBe("aborted");
});

test.each(["begin", "prepare"])("a failure in %s aborts, naming the branch and the cause", async (step) => {
  const { client, orders, stock } = await setUp();
  stock.store.before[step] = failing("disk on fire");
  const error = await client.transaction(() => orders.branch(put(1)).then(() => stock.branch(put(2)))).catch((e) => e);
  expect(error).toBeInstanceOf(TransactionAbortedError);
  expect(error).toMatchObject({
    code: "ABORTED",
    resource: "stock",
    reason: "disk on fire",
    cause: { message: "disk on fire" },
  });
  expect(error.branchId).toContain(error.transactionId);
  expect([orders.store.prepared.size, orders.store.committed]).toEqual([0, []]);
});

test.each(["the initiator's", "another"])(
  "a failed branch of %s client aborts although its error was caught",
  async (whose) => {
    const { server, client, orders, stock } = await setUp();
    const other = whose === "another" ? await memoryParticipant(clientOf(server.address), "billing") : stock;
    const work = async () => {
      await orders.branch(put(1));
      await expect(other.branch(failing("out of stock"))).rejects.toThrow("out of stock");
    };
    await expect(client.transaction(work)).rejects.toMatchObject({ code: "ABORTED", reason: "out of stock" });
    expect([orders.store.prepared.size, orders.store.committed]).toEqual([0, []]);
  },
);

test("a branch on a closed participant aborts although its error was caught", async () => {
  const { client, orders, stock } = await setUp();
  await stock.close();
  const work = async () => {
    await orders.branch(put(1));
    await expect(stock.branch(put(2))).rejects.toMatchObject({ code: "CLOSED" });
  };
  await expect(client.transaction(work)).rejects.toMatchObject({ code: "ABORTED", resource: "stock" });
  expect([orders.store.committed, stock.store.calls]).toEqual([[], []]);
});

test("commit waits for a branch that nobody awaited, and for one that this branch starts", async () => {
  const { client, orders, stock } = await setUp();
  await client.transaction(() => {
    void orders.branch(async (values) => {
      await client.status();
      void stock.branch(put("item"));
      values.push("order");
    });
  });
  expect([orders.store.committed, stock.store.committed]).toEqual([["order"], ["item"]]);
});

test("a branch that comes after the commit is refused, and does no work", async () => {
  const { client, orders } = await setUp();
  const tx = await client.begin();
  await tx.commit();
  await expect(orders.branch(tx.id, put(1))).rejects.toMatchObject({ code: "FAILED_PRECONDITION" });
  expect(orders.store.calls).toEqual([]);
  expect(await client.outcome(tx.id)).toBe("committed");
});

test("a read-only branch gets no phase two", async () => {
  const { client, orders } = await setUp();
  expect(await client.transaction(() => orders.branch(() => "seen"))).toBe("seen");
  expect(orders.store.calls).toEqual(["begin", "prepare"]);
});

test("a held branch stays usable, and prepares only when the commit is asked for", async () => {
  const { client, orders } = await setUp();
  const tx = await client.begin();
  const values = await orders.branch(tx.id, (handle) => handle, { holdOpen: true });
  values.push("late");
  expect(orders.store.calls).toEqual(["begin"]);
  await tx.commit();
  expect(orders.store.committed).toEqual(["late"]);
});

test("a held branch is rolled back with its transaction, and aborts it if it cannot prepare", async () => {
  const { client, orders } = await setUp();
  const first = await client.begin();
  await orders.branch(first.id, put(1), { holdOpen: true });
  expect(await first.rollback()).toBe("aborted");
  expect(orders.store.calls).toEqual(["begin", "rollback"]);

  orders.store.before.prepare = failing("deferred constraint");
  const second = client.transaction(() => orders.branch(put(2), { holdOpen: true }));
  await expect(second).rejects.toMatchObject({ code: "ABORTED", resource: "orders", reason: "deferred constraint" });
});

test("the deadline rolls a branch back while its work still runs, and commit does not wait for that work", async () => {
  const { client, orders } = await setUp();
  const tx = await client.begin({ timeoutMs: 300 });
  const stall = gate();
  const branch = orders.branch(tx.id, () => stall.opened).catch((error) => error);
  await expect(tx.commit()).rejects.toMatchObject({ code: "ABORTED", reason: expect.stringContaining("300 ms") });
  await eventually(() => expect(orders.store.calls).toContain("rollback"));
  stall.open();
  expect(await branch).toBeInstanceOf(TransactionAbortedError);
  expect(orders.store.calls).not.toContain("prepare");
});

test("an abort during prepare interrupts it, and rolls back after it", async () => {
  const { client, orders } = await setUp();
  const interrupted = gate();
  Object.assign(orders.store, { interrupt: async () => interrupted.open() });
  orders.store.before.prepare = () => interrupted.opened;
  const tx = await client.begin();
  const branch = orders.branch(tx.id, put(1)).catch((error) => error);
  await until(() => orders.store.calls.includes("prepare"));
  await tx.rollback("changed my mind");
  expect(await branch).toMatchObject({ code: "ABORTED", reason: "changed my mind" });
  expect([orders.store.calls, orders.store.prepared.size]).toEqual([["begin", "prepare", "rollback"], 0]);
});

test("a repeated commit and a late rollback get the true outcome", async () => {
  const { client, orders } = await setUp();
  const tx = await client.begin();
  await orders.branch(tx.id, put(1));
  await tx.commit();
  expect(await tx.commit()).toEqual({ pendingBranches: [], heuristicBranches: [] });
  expect(await tx.rollback()).toBe("committed");
  expect(orders.store.committed).toEqual([1]);

  const undone = await client.begin();
  await undone.rollback("no");
  await expect(undone.commit()).rejects.toMatchObject({ code: "ABORTED", reason: "no" });
});

test("a slow phase two is told apart from an applied one, and a failed commit is retried", async () => {
  const { client, orders } = await setUp();
  orders.store.before.commit = failing("database is down");
  const onCommitted = jest.fn(failing("a faulty listener"));
  await client.transaction(() => orders.branch(put(1)), { applyWaitMs: 0, onCommitted });
  expect(onCommitted).toHaveBeenCalledWith({
    pendingBranches: [{ resource: "orders", branchId: expect.any(String) }],
    heuristicBranches: [],
  });
  await until(() =>
    client.errors.some(({ code, message }) => code === "RESOURCE_FAILED" && /database is down/.test(message)),
  );
  delete orders.store.before.commit;
  await eventually(() => expect(orders.store.committed).toEqual([1]));
});

test("a commit that no coordinator answers has an unknown outcome; before it, the client knows", async () => {
  const { server, client } = await setUp({}, { requestTimeoutMs: 1500 });
  const [asked, neverAsked] = [await client.begin({ timeoutMs: 1 }), await client.begin()];
  await server.stop();
  const [error, outcome] = await Promise.all([asked.commit({ applyWaitMs: 0 }).catch((e) => e), neverAsked.rollback()]);
  expect(error).toBeInstanceOf(OutcomeUnknownError);
  expect(error).toMatchObject({ transactionId: asked.id, message: expect.stringContaining(server.address) });
  expect(outcome).toBe("aborted");
});

test("a Register that a limit refuses aborts the transaction", async () => {
  const { client, orders } = await setUp({ limits: { maxBranches: 1 } });
  const work = async () => {
    await orders.branch(put(1));
    await expect(orders.branch(put(2))).rejects.toThrow("maxBranches");
  };
  await expect(client.transaction(work)).rejects.toMatchObject({
    code: "ABORTED",
    reason: expect.stringContaining("maxBranches"),
  });
  expect([orders.store.prepared.size, orders.store.committed]).toEqual([0, []]);
});

test("bad input names its cause and leaves the client working", async () => {
  const { client, orders } = await setUp();
  const refused = (promise, code, text) =>
    expect(promise).rejects.toMatchObject({ code, message: expect.stringContaining(text) });
  await refused(orders.branch(put(1)), "NO_TRANSACTION", "client.transaction");
  const withoutId = () => refused(orders.branch(undefined, put(1)), "NO_TRANSACTION", "orders");
  await refused(client.transaction(withoutId), "ABORTED", "has no transaction");
  await refused(orders.branch("'; drop table--", put(1)), "INVALID_ARGUMENT", "not a transaction id");
  await refused(orders.branch("aaaaaaaaaa-1aaaaaa-1", put(1)), "FAILED_PRECONDITION", "does not know");
  await refused(client.outcome("nonsense"), "INVALID_ARGUMENT", "not a transaction id");
  for (const timeoutMs of [0, -1, NaN, 2 ** 32 + 5, "5"])
    await refused(client.begin({ timeoutMs } as any), "INVALID_ARGUMENT", "timeoutMs");
  await refused(client.begin({ label: "x".repeat(300) }), "INVALID_ARGUMENT", "maxLabelBytes");
  await refused(client.begin({ label: "x".repeat(2 ** 21) }), "INVALID_ARGUMENT", "maxMessageBytes");
  await refused(memoryParticipant(client, ""), "INVALID_ARGUMENT", "empty");
  await refused(client.participant("pool", { query() {} } as any), "INVALID_ARGUMENT", "postgres()");
  expect(() => clientOf("local host")).toThrow("HOST:PORT");
  expect(orders.store.calls).toEqual([]);

  await client.transaction(() => orders.branch(put(1)));
  expect(orders.store.committed).toEqual([1]);
  await client.close();
  await refused(client.begin(), "CLOSED", "closed");
});

test("a resource that gives no valid vote has voted no", async () => {
  const { client, orders } = await setUp();
  orders.store.prepare = async () => undefined;
  await expect(client.transaction(() => orders.branch(put(1)))).rejects.toMatchObject({
    code: "ABORTED",
    resource: "orders",
  });
});

test("a wait for the branches that is over the server's limit is cut, and the transaction commits", async () => {
  const { client, orders } = await setUp({ limits: { maxTimeoutMs: 60_000 } });
  await client.transaction(() => orders.branch(put(1)), { applyWaitMs: 120_000 });
  expect(orders.store.committed).toEqual([1]);
});

test("the work sees its transaction's id, and the resource's own calls see none", async () => {
  const { client, orders } = await setUp();
  const seen = [];
  for (const step of ["begin", "prepare", "commit"])
    orders.store.before[step] = () => seen.push(currentTransactionId());
  const id = await client.transaction((tx) => orders.branch((values) => values.push(currentTransactionId()) && tx.id));
  expect([orders.store.committed, seen]).toEqual([[id], [undefined, undefined, undefined]]);
});
