import { refusalOf, shop } from "./stage";

test("one no aborts all, writes nothing, and the caller learns which branch and why", () => {
  const { stage, orders, stock } = shop();
  const tx = stage.begin();
  const [order, item] = [orders.join(tx), stock.join(tx)];
  orders.join(tx, "reader").vote("read-only");
  order.vote("yes");
  stage.commit(tx);
  stage.said();

  expect(item.vote("no", { reason: "n must not be negative" }).outcome).toBe("aborted");
  expect(stage.said()).toEqual(["to orders: rollback orders"]);
  order.acknowledge("rollback");
  expect(stage.said()).toEqual(["to caller: aborted in stock (n must not be negative)"]);
  expect(stage.unwritten).toEqual([]);
});

test("an initiator that swallows a branch's failure still cannot commit", () => {
  const { stage, stock } = shop();
  const tx = stage.begin();
  stock.join(tx).vote("no", { reason: "deadlock" });
  stage.commit(tx);
  expect(stage.said()).toEqual(["to caller: aborted in stock (deadlock)"]);
});

test("a branch that failed before it could register aborts the transaction too", () => {
  const { stage, stock } = shop();
  const tx = stage.begin();
  stock.branch(tx).vote("no", { reason: "no connection" });
  stage.commit(tx);
  expect(stage.said()).toEqual(["to caller: aborted in stock (no connection)"]);
});

test("a branch that changes its vote aborts the transaction", () => {
  const { stage, orders } = shop();
  const order = orders.join(stage.begin());
  order.vote("yes");
  expect(refusalOf(() => order.vote("read-only"))).toMatch(/voted yes and cannot change that to read-only/);
  expect(stage.said()).toEqual(["to orders: rollback orders"]);
});

test("a branch that prepares after the rollback went out is told so by the answer to its vote", () => {
  const { stage, orders } = shop();
  const tx = stage.begin();
  const order = orders.join(tx);
  stage.rollback(tx);
  expect(order.vote("yes").outcome).toBe("aborted");
  order.acknowledge("rollback");
  expect(order.vote("yes").outcome).toBe("aborted");
});

test("with no sibling a rollback is sent once, and its caller waits at most five seconds for it", () => {
  const { stage, orders } = shop();
  const tx = stage.begin();
  const order = orders.join(tx);
  order.vote("yes");
  stage.rollback(tx, "changed my mind");
  stage.pass(4950);
  expect(stage.said()).toEqual(["to orders: rollback orders"]);
  stage.pass(50);
  expect(stage.said()).toEqual(["to caller: aborted (changed my mind)"]);
  expect(stage.protocol.ledger.transactions.size).toBe(0);
  expect(order.sweep()).toBe("aborted");
});

describe("a rollback goes on to the siblings", () => {
  function aborting(siblings = ["second", "third"]) {
    const { stage, orders } = shop();
    const tx = stage.begin();
    const order = orders.join(tx);
    for (const name of siblings) stage.attach(name, "orders");
    stage.rollback(tx, "no");
    expect(stage.said()).toEqual(["to orders: rollback orders"]);
    return { stage, orders, order };
  }

  test("after each second of silence, until one has done it", () => {
    const { stage, order } = aborting(["second", "third", "fourth"]);
    stage.pass(950);
    expect(stage.said()).toEqual([]);
    stage.pass(1050);
    expect(stage.said()).toEqual(["to second: rollback orders", "to third: rollback orders"]);
    order.acknowledge("rollback", "done", "", "third");
    stage.pass(10_000);
    expect(stage.said()).toEqual(["to caller: aborted (no)"]);
  });

  test("at once when it fails, and the caller waits until all have failed", () => {
    const { stage, order } = aborting();
    for (const by of ["orders", "orders", "second", "orders"]) order.acknowledge("rollback", "failed", "down", by);
    expect(stage.said()).toEqual(["to second: rollback orders", "to third: rollback orders"]);
    order.acknowledge("rollback", "failed", "down", "third");
    expect(stage.said()).toEqual(["to caller: aborted (no)"]);
  });

  test("at once when its participant is lost", () => {
    const { stage, orders } = aborting();
    orders.leave();
    expect(stage.said()).toEqual(["to second: rollback orders"]);
  });

  test("that attach while the transaction is aborting", () => {
    const { stage } = aborting([]);
    stage.pass(2500);
    stage.attach("late", "orders");
    stage.pass(2500);
    expect(stage.said()).toEqual(["to late: rollback orders", "to caller: aborted (no)"]);
  });

  test("but not to a whole fleet whose database is down", () => {
    const { stage, order } = aborting(Array.from({ length: 50 }, (_, index) => `sibling ${index}`));
    for (let failures = 0; failures < 50; failures++) order.acknowledge("rollback", "failed");
    expect(stage.said().filter((line) => line.endsWith("rollback orders"))).toHaveLength(4);
  });
});

test("a shutdown aborts the undecided and spares the decided", () => {
  const { stage, orders } = shop();
  const { tx: decided } = stage.decided(orders);
  const open = stage.begin();
  stage.protocol.abortUndecided("the server is stopping");
  expect(stage.protocol.outcome(open).abort?.reason).toBe("the server is stopping");
  expect(stage.outcome(decided)).toBe("committed");
});

describe("losing a participant", () => {
  test("before it votes aborts the transaction, and a sibling is told to roll back", () => {
    const { stage, orders } = shop();
    stage.attach("sibling", "orders");
    const tx = stage.begin();
    orders.join(tx);
    stage.commit(tx, 0);
    stage.said();
    orders.leave();
    expect(stage.said()).toEqual([
      "to sibling: rollback orders",
      "to caller: aborted in orders (its participant was lost before it voted)",
    ]);
  });

  test("after it votes yes does not", () => {
    const { stage, orders } = shop();
    const tx = stage.begin();
    orders.join(tx).vote("yes");
    orders.leave();
    stage.commit(tx);
    expect(stage.said()).toEqual(["log: store the decision for orders"]);
  });

  test("while it rolls back ends the caller's wait", () => {
    const { stage, orders } = shop();
    const tx = stage.begin();
    orders.join(tx);
    stage.rollback(tx);
    orders.leave();
    expect(stage.said()).toEqual(["to orders: rollback orders", "to caller: aborted (it was rolled back)"]);
  });

  test("to its own reconnection counts the same, and the old stream's end then changes nothing", () => {
    const { stage, orders } = shop();
    const before = stage.begin();
    orders.join(before);
    const after = stage.begin();
    stage.attach("orders").join(after);
    expect(stage.said()).toEqual(["to orders: replaced"]);
    orders.leave();
    expect([stage.outcome(before), stage.outcome(after)]).toEqual(["aborted", "pending"]);
  });
});

describe("the deadline", () => {
  test("aborts a transaction by itself, and blames the branch that had not voted", () => {
    const { stage, orders, stock } = shop();
    const tx = stage.begin(1000);
    orders.join(tx).vote("yes");
    stock.join(tx);
    stage.commit(tx, 0);
    stage.pass(950);
    expect(stage.said()).toEqual(["to stock: prepare stock"]);
    stage.pass(50);
    expect(stage.said()).toEqual([
      "to orders: rollback orders",
      "to stock: rollback stock",
      "to caller: aborted in stock (the time-out of 1000 ms passed before it voted)",
    ]);
  });

  test.each([
    [1009, "committed"],
    [1010, "aborted"],
  ])("of 1010 ms, with commit asked for at %i ms, gives one outcome: %s", (askedAt, outcome) => {
    const { stage, orders } = shop();
    const tx = stage.begin(1010);
    const order = orders.join(tx);
    order.vote("yes");
    stage.pass(askedAt);
    stage.commit(tx, 0);
    stage.pass(100);
    stage.sync();
    expect(stage.said().at(-1)).toContain(`to caller: ${outcome}`);
    expect(order.sweep()).toBe(outcome);
  });

  test("holds against a last vote that comes between two ticks", () => {
    const { stage, orders } = shop();
    const tx = stage.begin(1010);
    const order = orders.join(tx);
    stage.commit(tx);
    stage.pass(1020);
    expect(order.vote("yes").outcome).toBe("aborted");
  });

  test("is found after a long pause, and pays no heed to the wall clock", () => {
    const { stage } = shop();
    const [short, long] = [stage.begin(1000), stage.begin(3_600_000)];
    stage.wallClockOffset += 7_200_000;
    stage.pass(600_000, 600_000);
    expect([stage.outcome(short), stage.outcome(long)]).toEqual(["aborted", "pending"]);
  });
});
