import { APP, refusalOf, shop } from "./stage";

describe("committing", () => {
  test("two branches vote early; nobody hears commit until the decision is on disk", () => {
    const { stage, orders, stock } = shop();
    const tx = stage.begin();
    const [order, item] = [orders.join(tx), stock.join(tx)];
    order.vote("yes", { receipt: "xid 7" });
    item.vote("yes");
    expect(stage.said()).toEqual([]);

    stage.commit(tx);
    expect(stage.said()).toEqual(["log: store the decision for orders, stock"]);
    expect(order.sweep()).toBe("pending");

    stage.sync();
    expect(stage.said()).toEqual(["to orders: commit orders with xid 7", "to stock: commit stock"]);
    expect(order.sweep()).toBe("committed");

    order.acknowledge("commit");
    expect(stage.said()).toEqual([]);
    item.acknowledge("commit");
    expect(stage.said()).toEqual(["log: release the decision", "to caller: committed"]);
  });

  test("commit asks all the branches that have not voted at once, and waits for the last", () => {
    const { stage, orders, stock } = shop();
    const tx = stage.begin();
    orders.join(tx, "early").vote("yes");
    const [order, item] = [orders.join(tx), stock.join(tx)];

    stage.commit(tx);
    expect(stage.said()).toEqual(["to orders: prepare orders", "to stock: prepare stock"]);
    item.vote("yes");
    expect(stage.said()).toEqual([]);
    order.vote("yes");
    expect(stage.said()).toEqual(["log: store the decision for early, orders, stock"]);
  });

  test("a read-only branch is left out of the decision and of phase two", () => {
    const { stage, orders, stock } = shop();
    const tx = stage.begin();
    orders.join(tx).vote("yes");
    stock.join(tx).vote("read-only");
    stage.commit(tx);
    stage.sync();
    expect(stage.said()).toEqual(["log: store the decision for orders", "to orders: commit orders"]);
  });

  test("with no yes vote nothing is forced, so a crash may turn the answer to aborted", () => {
    const { stage, orders } = shop();
    const [written, unwritten] = [stage.begin(), stage.begin()];
    orders.join(written).vote("read-only");
    stage.commit(written);
    expect(stage.said()).toEqual(["to caller: committed"]);
    stage.sync();
    stage.commit(unwritten);
    expect(stage.said()).toEqual(["to caller: committed"]);

    stage.crash();
    expect([stage.outcome(written), stage.outcome(unwritten)]).toEqual(["committed", "aborted"]);
  });

  test("once the decision is with the log, nothing can abort the transaction", () => {
    const { stage, orders, stock } = shop();
    const tx = stage.begin(1000);
    const [order, item] = [orders.join(tx), stock.join(tx)];
    order.vote("yes");
    item.vote("yes");
    stage.commit(tx, 0);
    stage.said();

    stage.rollback(tx);
    stock.leave();
    stage.pass(60_000);
    stage.protocol.abortUndecided("shutting down");
    expect(refusalOf(() => order.vote("no"))).toMatch(/voted yes and cannot change that to no/);
    expect(refusalOf(() => stage.protocol.repairs.abort(tx, "stuck"))).toMatch(/is being decided/);
    expect(orders.branch(tx).vote("no").outcome).toBe("pending");
    expect(stage.said()).toEqual([]);

    stage.sync();
    const answer = "to caller: committed [orders pending] [stock pending]";
    expect(stage.said()).toEqual(["to orders: commit orders", answer, answer]);
  });

  test.each([
    [0, "aborted"],
    [1, "committed"],
  ])("a crash with %i of the decision's one write landed leaves it %s", (landed, outcome) => {
    const { stage, orders } = shop();
    const tx = stage.begin();
    const order = orders.join(tx);
    order.vote("yes");
    stage.commit(tx);
    stage.crash(landed);
    expect(order.sweep()).toBe(outcome);
  });
});

describe("registering", () => {
  test("a branch learns how long the transaction has left", () => {
    const { stage, orders } = shop();
    const tx = stage.begin(1000);
    stage.pass(300);
    expect(orders.branch(tx).register()).toEqual({ outcome: "pending", remainingMs: 700 });
  });

  test("registration closes when commit is asked for, and the latecomer cannot spoil the commit", () => {
    const { stage, orders, stock } = shop();
    const tx = stage.begin();
    const order = orders.join(tx);
    stage.commit(tx);

    const late = stock.branch(tx);
    expect(refusalOf(late.register)).toMatch(/^FAILED_PRECONDITION: commit has been asked for/);
    late.vote("no");
    order.vote("yes");
    stage.sync();
    order.acknowledge("commit");
    expect(stage.said().at(-1)).toBe("to caller: committed");
    expect(refusalOf(late.register)).toMatch(/^FAILED_PRECONDITION: commit has been asked for/);
  });

  test("a branch that joins an aborted transaction is told why", () => {
    const { stage, orders } = shop();
    const tx = stage.begin();
    stage.rollback(tx, "out of stock");
    expect(orders.branch(tx).register()).toMatchObject({ outcome: "aborted", abort: { reason: "out of stock" } });
  });

  test("a participant must attach before it registers", () => {
    const { stage, orders } = shop();
    orders.leave();
    expect(refusalOf(orders.branch(stage.begin()).register)).toMatch(/no participant "orders" is attached/);
  });

  test("a yes from a branch that never registered is refused", () => {
    const { stage, orders } = shop();
    expect(refusalOf(() => orders.branch(stage.begin()).vote("yes"))).toMatch(/voted without registering/);
  });

  test("a resource cannot speak for another's branch", () => {
    const { stage, orders } = shop();
    const { branchId } = orders.join(stage.begin());
    const vote = () => stage.protocol.vote({ branchId, resource: "stock", vote: "yes", receipt: "", reason: "" });
    expect(refusalOf(vote)).toMatch(/does not belong to the resource "stock"/);
  });

  test("nor can a resource whose name is the other's shortened name", () => {
    const { stage } = shop();
    const branch = stage.attach("far", "a name too long for a branch id").join(stage.begin());
    const { branchId } = branch;
    const resource = branchId.split(".")[2]!;
    const vote = () => stage.protocol.vote({ branchId, resource, vote: "yes", receipt: "", reason: "" });
    expect(refusalOf(vote)).toMatch(/does not belong to the resource/);

    branch.vote("yes");
    stage.commit(branchId.split(".")[1]!);
    stage.sync();
    const acknowledge = () =>
      stage.protocol.acknowledge(APP, { branchId, resource, action: "commit", completion: "done", detail: "" });
    expect(refusalOf(acknowledge)).toMatch(/does not belong to the resource/);
  });
});

describe("repeating", () => {
  test("each operation sent twice does what it does once", () => {
    const { stage, orders, stock } = shop();
    const twice = (action: () => unknown) => [action(), action()];
    const tx = stage.begin();
    const [order, item] = [orders.branch(tx), stock.branch(tx)];
    twice(order.register);
    twice(item.register);
    twice(() => order.vote("yes"));
    twice(() => stage.commit(tx));
    twice(item.register);
    twice(() => item.vote("yes"));
    stage.sync();
    twice(() => order.acknowledge("commit"));
    twice(() => item.acknowledge("commit"));
    expect(stage.said()).toEqual([
      "to stock: prepare stock",
      "log: store the decision for orders, stock",
      "to orders: commit orders",
      "to stock: commit stock",
      "log: release the decision",
      "to caller: committed",
      "to caller: committed",
    ]);
  });

  test("a commit, a rollback or a vote after the end gets the true outcome", () => {
    const { stage, orders } = shop();
    const { tx, branches } = stage.decided(orders);
    branches[0]!.acknowledge("commit");
    stage.said();
    stage.commit(tx);
    stage.rollback(tx);
    expect(stage.said()).toEqual(["to caller: committed", "to caller: committed"]);
    expect(branches[0]!.vote("yes").outcome).toBe("committed");
  });

  test("the transaction left by a repeated begin expires", () => {
    const { stage } = shop();
    expect(stage.protocol.begin(APP, 0, "").timeoutMs).toBe(30_000);
    stage.pass(30_000);
    expect(stage.protocol.ledger.transactions.size).toBe(0);
  });
});

describe("who may end a transaction", () => {
  const stranger = { name: "stranger", isAdmin: false };
  const helper = { name: "helper", isAdmin: false };
  const admin = { name: "admin", isAdmin: true };

  test("only its initiator commits it", () => {
    const { stage } = shop();
    const tx = stage.begin();
    stage.attach("billing", "billing", "", helper).join(tx);
    for (const caller of [stranger, helper, admin]) {
      expect(refusalOf(() => stage.commit(tx, 0, caller))).toMatch(/^PERMISSION_DENIED/);
    }
    expect(stage.said()).toEqual([]);
  });

  test.each([APP, helper, admin])("$name may roll it back, and a stranger may not", (caller) => {
    const { stage } = shop();
    const tx = stage.begin();
    stage.attach("billing", "billing", "", helper).join(tx);
    expect(refusalOf(() => stage.rollback(tx, "", stranger))).toMatch(/^PERMISSION_DENIED/);
    expect(stage.outcome(tx)).toBe("pending");
    stage.rollback(tx, "", caller);
    expect(stage.outcome(tx)).toBe("aborted");
  });
});
