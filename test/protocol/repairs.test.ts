import { refusalOf, shop } from "./stage";

test("an operator aborts an undecided transaction, by the id seen in the database, but not a decided one", () => {
  const { stage, orders } = shop();
  const { tx } = stage.decided(orders);
  const { branchId } = orders.join(stage.begin());
  stage.protocol.repairs.abort(branchId, "it holds a lock");
  stage.protocol.repairs.abort(branchId, "again");
  expect(stage.said()).toEqual(["to orders: rollback orders"]);
  expect(stage.protocol.outcome(branchId).abort).toMatchObject({ reason: "it holds a lock" });
  expect(refusalOf(() => stage.protocol.repairs.abort(tx, ""))).toMatch(/is committed; only an undecided/);
});

test("a retry sends only the unfinished commits, at once", () => {
  const { stage, orders, stock } = shop();
  const { tx, branches } = stage.decided(orders, stock);
  branches[0]!.acknowledge("commit");
  branches[1]!.acknowledge("commit", "failed");
  stage.protocol.repairs.retry(tx);
  expect(stage.said()).toEqual(["to stock: commit stock"]);
  expect(refusalOf(() => stage.protocol.repairs.retry(stage.begin()))).toMatch(/is pending, so no commit/);
});

describe("abandoning a resource", () => {
  function abandoned() {
    const { stage } = shop({ retentionMs: 1000 });
    const gone = stage.attach("gone", "ledger", "db-1");
    const { tx, branches } = stage.decided(gone);
    stage.protocol.repairs.abandon(tx, "ledger");
    gone.leave();
    stage.sync();
    return { stage, tx, branch: branches[0]! };
  }

  test("stops the retries for good but keeps the decision, so that a sweep still commits the branch", () => {
    const { stage, branch } = abandoned();
    stage.crash();
    stage.attach("back", "ledger", "db-1");
    stage.pass(60_000);
    expect(stage.said()).toEqual([]);
    expect(branch.sweep()).toBe("committed");

    branch.acknowledge("commit");
    stage.sync();
    expect(stage.said()).toEqual(["log: release the decision"]);
    expect([...stage.disk.notes.keys()].filter((key) => key.startsWith("abandoned"))).toEqual([]);
  });

  test("frees its name for another database, which is never sent the old one's commit", () => {
    const { stage, tx } = abandoned();
    const replacement = stage.attach("replacement", "ledger", "db-2");
    stage.protocol.repairs.retry(tx);
    stage.pass(60_000);
    expect(stage.said()).toEqual([]);

    replacement.leave();
    stage.attach("back", "ledger", "db-1");
    expect(stage.said()).toEqual(["to back: commit ledger"]);
  });

  test("is refused where nothing is owed", () => {
    const { stage, tx } = abandoned();
    expect(refusalOf(() => stage.protocol.repairs.abandon(tx, "orders"))).toMatch(/^NOT_FOUND/);
  });
});

describe.each([
  ["commit", "committed", "aborted"],
  ["rollback", "aborted", "committed"],
] as const)("an order to %s that the log has lost", (action, right, wrong) => {
  function lost() {
    const { stage, orders, stock } = shop();
    const backup = stage.backUp();
    const tx = stage.begin();
    const [order, item] = [orders.join(tx), stock.join(tx)];
    stage.restore(backup);
    const resolve = (resolution) => stage.protocol.repairs.resolve(tx, resolution);
    const heuristics = () => [...stage.protocol.ledger.heuristics].map(({ branchId }) => branchId);
    return { stage, tx, order, item, resolve, heuristics };
  }

  test.each(["under-way", "failed", "done"] as const)("and that is %s cannot be resolved against", (completion) => {
    const { order, resolve, heuristics } = lost();
    order.acknowledge(action, completion);
    expect(refusalOf(() => resolve(wrong))).toMatch(new RegExp(`${order.branchId}.*resolve it as ${right}`));
    resolve(right);
    order.acknowledge(action);
    expect(heuristics()).toEqual([]);
  });

  test.each(["under-way", "failed", "done", "heuristic"] as const)(
    "and that is %s only after the wrong resolution is a heuristic outcome",
    (completion) => {
      const { order, resolve, heuristics } = lost();
      resolve(wrong);
      expect(order.acknowledge(action, completion)).toBe(true);
      expect(heuristics()).toEqual([order.branchId]);
    },
  );

  test("and whose branch had ended the other way is a heuristic outcome at once", () => {
    const { order, heuristics } = lost();
    order.acknowledge(action, "heuristic");
    expect(heuristics()).toEqual([order.branchId]);
  });

  test("does not block every resolution if another goes the other way", () => {
    const { order, item, resolve, heuristics } = lost();
    order.acknowledge(action);
    item.acknowledge(action === "commit" ? "rollback" : "commit");
    resolve(wrong);
    expect(heuristics()).toEqual([order.branchId]);
  });
});
