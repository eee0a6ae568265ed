import { Stage } from "../stage";

function prepared(limits = {}) {
  const stage = new Stage(limits);
  const orders = stage.attach("orders", "orders", "db-1");
  const tx = stage.begin(0, "checkout");
  const branch = orders.join(tx);
  branch.vote("yes");
  return { stage, orders, tx, branch, owed: () => [...stage.protocol.owedRollbacks] };
}

test("a branch that prepared and lost its only participant is owed a rollback until its successor has done it", () => {
  const { stage, orders, tx, branch, owed } = prepared();
  orders.leave();
  stage.rollback(tx, "no stock");
  stage.pass(60_000);
  expect(owed()).toMatchObject([{ transactionId: tx, branchId: branch.branchId, label: "checkout", isPrepared: true }]);

  stage.attach("successor", "orders", "db-1");
  stage.pass(5000);
  expect(stage.said()).toEqual(["to caller: aborted (no stock)", "to successor: rollback orders"]);
  branch.acknowledge("rollback", "done", "", "successor");
  stage.pass(60_000);
  expect([owed(), stage.said()]).toEqual([[], []]);
});

test("a rollback that is acknowledged in time is never owed", () => {
  const { stage, tx, branch, owed } = prepared();
  stage.rollback(tx);
  expect(owed()).toEqual([]);
  branch.acknowledge("rollback");
  stage.pass(10_000);
  expect(owed()).toEqual([]);
});

test("one that gets no answer is owed once its transaction has gone", () => {
  const { stage, tx, owed } = prepared();
  stage.rollback(tx);
  stage.pass(5000);
  expect([stage.protocol.ledger.transactions.size, owed().length]).toEqual([0, 1]);
});

test("one that fails is owed with its latest error, and goes to each participant in turn", () => {
  const { stage, tx, branch, owed } = prepared();
  stage.rollback(tx);
  branch.acknowledge("rollback", "failed", "the database is down");
  expect(owed()).toMatchObject([{ lastError: "the database is down" }]);
  stage.attach("second", "orders", "db-1");
  stage.said();
  stage.pass(10_000);
  expect(stage.said()).toEqual(["to second: rollback orders", "to orders: rollback orders"]);
  branch.acknowledge("rollback", "failed", "permission denied");
  expect(owed()).toMatchObject([{ lastError: "permission denied", attempts: 3 }]);
});

test("another database is not asked, and its word does not count; an operator can abandon the branch", () => {
  const { stage, orders, tx, branch, owed } = prepared();
  orders.leave();
  stage.rollback(tx);
  stage.said();
  stage.attach("stray", "orders", "db-2");
  stage.pass(10_000);
  branch.acknowledge("rollback", "done", "", "stray");
  expect([stage.said(), owed().length]).toEqual([[], 1]);
  expect(stage.protocol.repairs.abandon(tx, "orders")).toEqual([{ id: branch.branchId }]);
  expect(owed()).toEqual([]);
});

test("a restart loses the record, and a sweep that finds the branch brings it back", () => {
  const { stage, branch, owed } = prepared();
  stage.crash();
  expect(owed()).toEqual([]);
  expect(branch.sweep()).toBe("aborted");
  expect(owed()).toMatchObject([{ branchId: branch.branchId, isPrepared: true }]);
  branch.acknowledge("rollback");
  expect(owed()).toEqual([]);
});

test("many go out a window at a time, and those that get no answer do not hold up the rest", () => {
  const { stage, orders, tx } = prepared({ maxRetriesInFlight: 2 });
  for (const name of ["b", "c", "d"]) orders.join(tx, name);
  orders.leave();
  stage.attach("next", "orders", "db-1");
  stage.pass(5000);
  expect(stage.said()).toEqual(["to next: rollback orders", "to next: rollback b"]);
  stage.pass(5000);
  expect(stage.said()).toEqual(["to next: rollback c", "to next: rollback d"]);
});
