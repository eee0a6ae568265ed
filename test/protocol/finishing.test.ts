import { refusalOf, shop } from "./stage";

describe("delivering a commit", () => {
  test("it goes to the participant that voted, not to a sibling", () => {
    const { stage } = shop();
    const tx = stage.begin();
    stage.attach("second", "orders").join(tx).vote("yes");
    stage.commit(tx);
    stage.sync();
    expect(stage.said().at(-1)).toBe("to second: commit orders");
  });

  test("a sibling takes over when the voter is lost", () => {
    const { stage, orders } = shop();
    stage.attach("sibling", "orders");
    stage.decided(orders);
    orders.leave();
    expect(stage.said()).toEqual(["to sibling: commit orders"]);
  });

  test("with nobody to take it, it waits for the next participant to attach", () => {
    const { stage, orders } = shop();
    stage.decided(orders);
    orders.leave();
    stage.pass(3_600_000, 60_000);
    expect(stage.said()).toEqual([]);
    stage.attach("successor", "orders");
    expect(stage.said()).toEqual(["to successor: commit orders"]);
  });

  test("unanswered, it goes round the siblings every three seconds", () => {
    const { stage, orders } = shop();
    stage.attach("second", "orders");
    stage.attach("third", "orders");
    stage.decided(orders);
    stage.pass(9000);
    expect(stage.said()).toEqual(["to second: commit orders", "to third: commit orders", "to orders: commit orders"]);
  });

  test("failing, it is retried for ever, at most five seconds apart", () => {
    const { stage, orders } = shop();
    const { tx, branches } = stage.decided(orders);
    const waits: number[] = [];
    for (let attempt = 0; attempt < 1100; attempt++) {
      branches[0]!.acknowledge("commit", "failed", "the database is down");
      const failedAt = stage.now;
      while (stage.said().length === 0 && stage.now < failedAt + 10_000) stage.pass(100, 100);
      waits.push(stage.now - failedAt);
    }
    expect(waits.slice(0, 7)).toEqual([100, 200, 400, 800, 1600, 3200, 5000]);
    expect(new Set(waits.slice(7))).toEqual(new Set([5000]));
    expect(stage.protocol.ledger.transactions.get(tx)?.branches[0]?.lastError).toBe("the database is down");
  });

  test("a participant that attaches cuts the back-off short", () => {
    const { stage, orders } = shop();
    stage.decided(orders).branches[0]!.acknowledge("commit", "failed");
    stage.attach("fresh", "orders");
    expect(stage.said()).toEqual(["to fresh: commit orders"]);
  });

  test("after five seconds the caller hears committed, with the branches still pending", () => {
    const { stage, orders, stock } = shop();
    const tx = stage.begin();
    const order = orders.join(tx);
    order.vote("yes");
    stock.join(tx).vote("yes");
    stock.leave();
    stage.commit(tx);
    stage.pass(2000);
    stage.sync();
    order.acknowledge("commit");
    stage.said();
    stage.pass(4950);
    expect(stage.said()).toEqual([]);
    stage.pass(50);
    expect(stage.said()).toEqual(["to caller: committed [stock pending]"]);
  });

  test("an acknowledgement that contradicts the outcome, or comes before it, is refused and finishes nothing", () => {
    const { stage, orders } = shop();
    const tx = stage.begin();
    const order = orders.join(tx);
    order.vote("yes");
    stage.commit(tx);
    expect(refusalOf(() => order.acknowledge("commit"))).toMatch(/a commit, but its transaction is pending/);
    stage.sync();
    expect(refusalOf(() => order.acknowledge("rollback"))).toMatch(/a rollback, but its transaction is committed/);
    expect(stage.said()).not.toContain("log: release the decision");
  });
});

describe("one name, one database", () => {
  test("a participant of another database is refused while a sibling holds the name", () => {
    const { stage } = shop();
    stage.attach("first", "ledger", "db-1");
    stage.attach("second", "ledger", "db-1");
    expect(refusalOf(() => stage.attach("third", "ledger", "db-2"))).toMatch(/"db-1" for the participant "first"/);
  });

  test("and while a commit is owed there, even across a restart", () => {
    const { stage } = shop();
    const { branches } = stage.decided(stage.attach("first", "ledger", "db-1"));
    stage.crash();
    expect(refusalOf(() => stage.attach("other", "ledger", "db-2"))).toMatch(/for the unfinished branch/);
    branches[0]!.acknowledge("commit");
    stage.attach("other", "ledger", "db-2");
    expect(stage.said()).toEqual(["log: release the decision"]);
  });
});

describe("a branch that names its database", () => {
  function withSiblingThatNamesNone() {
    const { stage } = shop();
    const first = stage.attach("first", "ledger", "db-1");
    stage.attach("nameless", "ledger");
    return { stage, first };
  }

  test("is never sent to a sibling that names none, to commit or to roll back", () => {
    const { stage, first } = withSiblingThatNamesNone();
    first.join(stage.begin());
    stage.decided(first);
    first.leave();
    stage.pass(60_000);
    expect(stage.said()).toEqual([]);
    stage.attach("again", "ledger", "db-1");
    expect(stage.said()).toEqual(["to again: commit ledger"]);
  });

  test.each([
    ["done", "nameless"],
    ["heuristic", "nameless"],
    ["done", "never attached"],
    ["done", ""],
  ] as const)("is not finished by %s from %j", (completion, by) => {
    const { stage, first } = withSiblingThatNamesNone();
    const { branches } = stage.decided(first);
    first.leave();
    expect(refusalOf(() => branches[0].acknowledge("commit", completion, "", by))).toMatch(/the database "db-1"/);
    expect([stage.said(), stage.unwritten]).toEqual([[], []]);
  });

  test("is still rolled back by a real sibling after that one says it has", () => {
    const { stage, first } = withSiblingThatNamesNone();
    stage.attach("second", "ledger", "db-1");
    const tx = stage.begin();
    const branch = first.join(tx);
    stage.rollback(tx);
    branch.acknowledge("rollback", "done", "", "nameless");
    stage.pass(1000);
    expect(stage.said()).toEqual(["to first: rollback ledger", "to second: rollback ledger"]);
  });
});

describe("a branch that names no database", () => {
  test.each([
    ["one that names its own, which may be another, and is never forgotten", "db-1", "committed"],
    ["one that names none either, and is forgotten as usual", "", "forgotten"],
  ])("is finished by %s", (_by, databaseId, later) => {
    const { stage } = shop({ retentionMs: 1000 });
    const old = stage.attach("old", "ledger");
    const { branches } = stage.decided(old);
    old.leave();
    stage.attach("new", "ledger", databaseId);
    branches[0].acknowledge("commit", "done", "", "new");
    expect(stage.said()).toEqual(["to new: commit ledger", "log: release the decision"]);
    stage.pass(10_000);
    stage.sync();
    stage.crash();
    expect(branches[0].sweep()).toBe(later);
  });
});

describe("recovering", () => {
  test("a decision is delivered again in full, with its receipts, while new transactions run", () => {
    const { stage, orders, stock } = shop();
    const tx = stage.begin();
    const [order, item] = [orders.join(tx), stock.join(tx)];
    order.vote("yes", { receipt: "xid 7" });
    item.vote("yes");
    stage.commit(tx);
    stage.sync();
    order.acknowledge("commit");
    stage.crash();

    const ordersAgain = stage.attach("orders");
    expect(stage.said()).toEqual(["to orders: commit orders with xid 7"]);
    order.acknowledge("commit");
    expect(stage.outcome(stage.finished(ordersAgain))).toBe("committed");
    expect(stage.protocol.outcome(tx).pendingBranches).toEqual([{ resource: "stock", branchId: item.branchId }]);

    stage.attach("stock");
    item.acknowledge("commit");
    expect(stage.said()).toEqual(["to stock: commit stock", "log: release the decision"]);
  });

  test("ids begun after a restart differ from all before it", () => {
    const { stage } = shop();
    const before = stage.begin();
    stage.crash();
    expect(stage.begin()).not.toBe(before);
    expect(stage.outcome(before)).toBe("aborted");
  });
});

describe("a branch finished the wrong way by hand", () => {
  test("is named to the caller, blocks nothing, and stays listed across restarts until dismissed", () => {
    const { stage, orders, stock } = shop();
    const { tx, branches } = stage.decided(orders, stock);
    const [order, item] = branches;
    stage.commit(tx);
    order!.acknowledge("commit", "heuristic", "rolled back by hand");
    order!.acknowledge("commit", "heuristic", "rolled back by hand");
    item!.acknowledge("commit");
    expect(stage.said()).toEqual(["log: release the decision", "to caller: committed [orders heuristic]"]);

    stage.sync();
    stage.crash();
    expect([...stage.protocol.ledger.heuristics]).toMatchObject([
      { resource: "orders", detail: "rolled back by hand" },
    ]);
    expect(stage.protocol.repairs.dismiss(order!.branchId)).toHaveLength(1);
    expect(stage.protocol.repairs.dismiss(tx)).toEqual([]);
    stage.sync();
    stage.crash();
    expect(stage.protocol.ledger.heuristics.size).toBe(0);
  });

  test.each([0, 1, 2, 3])("is logged or asked about again after a crash with %i writes landed", (landed) => {
    const { stage, orders } = shop();
    stage.decided(orders).branches[0]!.acknowledge("commit", "heuristic");
    expect(stage.unwritten).toHaveLength(3);
    stage.crash(landed);
    stage.attach("orders");
    expect(stage.said().includes("to orders: commit orders")).toBe(landed === 0);
    expect(stage.protocol.ledger.heuristics.size).toBe(landed === 0 ? 0 : 1);
  });

  test("is logged too when it was committed and should have been rolled back", () => {
    const { stage, orders } = shop();
    const tx = stage.begin();
    const order = orders.join(tx);
    order.vote("yes");
    stage.rollback(tx);
    order.acknowledge("rollback", "heuristic");
    expect(stage.said().at(-1)).toBe("to caller: aborted (it was rolled back) [orders heuristic]");
  });
});
