import { APP, LOG_ID, refusalOf, shop } from "../stage";

const DAY_MS = 86_400_000;
const MINUTE_MS = 60_000;

test("a commit is remembered across its release and restarts for a day, and is then forgotten, never aborted", () => {
  const { stage, orders } = shop();
  const tx = stage.finished(orders);
  stage.crash();
  stage.pass(DAY_MS, MINUTE_MS);
  expect(stage.outcome(tx)).toBe("committed");
  stage.pass(MINUTE_MS, MINUTE_MS);
  expect(stage.outcome(tx)).toBe("forgotten");
  stage.sync();
  stage.crash();
  expect(stage.outcome(tx)).toBe("forgotten");
});

test.each([0, 1, 2])("a crash with %i of the release's writes landed leaves it committed", (landed) => {
  const { stage, orders } = shop();
  const { tx, branches } = stage.decided(orders);
  branches[0]!.acknowledge("commit");
  expect(stage.unwritten).toHaveLength(2);
  stage.crash(landed);
  expect(stage.outcome(tx)).toBe("committed");
});

test.each([
  [0, "committed"],
  [1, "committed"],
  [2, "forgotten"],
])("a crash with %i of the pruning's writes landed leaves it %s", (landed, outcome) => {
  const { stage, orders } = shop({ retentionMs: 1000 });
  const tx = stage.finished(orders);
  stage.pass(2000);
  expect(stage.unwritten).toHaveLength(2);
  stage.crash(landed);
  expect(stage.outcome(tx)).toBe(outcome);
});

test("stuck and open transactions keep their answers while later ones are forgotten", () => {
  const { stage, orders, stock } = shop({ retentionMs: 1000 });
  const open = stage.begin();
  const stuck = stage.decided(stock);
  const later = stage.finished(orders);
  stage.pass(2000);
  expect([open, stuck.tx, later].map((tx) => stage.outcome(tx))).toEqual(["pending", "committed", "forgotten"]);

  stuck.branches[0]!.acknowledge("commit");
  stage.pass(1000);
  expect(stage.outcome(stuck.tx)).toBe("committed");
});

test("a wall clock that jumps ahead and back makes a commit forgotten early, and never aborted", () => {
  const { stage, orders } = shop();
  const tx = stage.finished(orders);
  stage.wallClockOffset += 2 * DAY_MS;
  stage.pass(MINUTE_MS);
  stage.wallClockOffset -= 2 * DAY_MS;
  stage.pass(MINUTE_MS);
  expect(stage.outcome(tx)).toBe("forgotten");
});

test("another log's id, an epoch never seen and an id not handed out yet are unknown", () => {
  const { stage } = shop();
  const tx = stage.begin();
  expect(stage.outcome(tx.replace(LOG_ID, "otherlog00"))).toBe("unknown");
  expect(stage.outcome(`${LOG_ID}-1zzzzzz-1`)).toBe("unknown");
  expect(stage.outcome(tx.replace(/\w+$/, "x41hq9ze0b"))).toBe("unknown");
});

test("text that is no id is refused, and shown harmlessly", () => {
  const { stage } = shop();
  expect(refusalOf(() => stage.outcome("\x1b[2J"))).toBe('INVALID_ARGUMENT: "\\u001b[2J" is not a transaction id');
  const sweep = () => stage.protocol.outcomeOfPrepared(APP, { resource: "orders", branchId: "xa-17" });
  expect(refusalOf(sweep)).toBe('INVALID_ARGUMENT: "xa-17" is not a branch id');
});

describe("after a restore", () => {
  /** The backup is taken while `slow` is open, and after `quick`, which is newer, has committed. */
  function restored(limits = {}) {
    const { stage, orders } = shop(limits);
    const older = stage.begin();
    stage.crash();
    const participant = stage.attach("orders");
    const slow = stage.begin();
    const branch = participant.join(slow);
    const quick = stage.finished(participant);
    const backup = stage.backUp();
    branch.vote("yes");
    stage.commit(slow);
    stage.sync();
    stage.crash();
    const newer = orders.branch(stage.begin());
    stage.restore(backup);
    return { stage, older, slow, branch, quick, newer };
  }

  test("what the backup may lack is unknown, and what it holds is not", () => {
    const { stage, older, slow, quick, newer } = restored();
    expect([older, slow, quick].map((tx) => stage.outcome(tx))).toEqual(["aborted", "unknown", "committed"]);
    stage.begin();
    expect(newer.sweep()).toBe("unknown");
  });

  test("unknown never ages into forgotten, which would have the branch rolled back", () => {
    const { stage, older, branch } = restored({ retentionMs: 1000 });
    stage.finished(stage.attach("orders"));
    stage.pass(5000);
    expect([stage.outcome(older), branch.sweep()]).toEqual(["forgotten", "unknown"]);
  });

  test("an unknown branch is listed for as long as sweeps ask about it", () => {
    const { stage, branch, slow } = restored();
    for (let sweeps = 0; sweeps < 10; sweeps++) {
      branch.sweep();
      stage.pass(5000);
    }
    expect([...stage.protocol.unknownBranches]).toMatchObject([{ transactionId: slow, firstSeenAt: 0 }]);
    stage.pass(25_000);
    expect(stage.protocol.unknownBranches.size).toBe(0);
  });

  test("an operator's resolution counts once it is on disk, and is final", () => {
    const { stage, branch, slow } = restored();
    stage.protocol.repairs.resolve(branch.branchId, "committed");
    expect(branch.sweep()).toBe("unknown");
    stage.sync();
    stage.protocol.repairs.resolutionOnDisk(branch.branchId);
    expect([branch.sweep(), stage.protocol.unknownBranches.size]).toEqual(["committed", 0]);

    stage.crash();
    stage.pass(2 * DAY_MS, DAY_MS);
    stage.protocol.repairs.resolve(slow, "committed");
    expect(branch.sweep()).toBe("committed");
    expect(refusalOf(() => stage.protocol.repairs.resolve(slow, "aborted"))).toMatch(/resolved as committed/);
  });

  test("no other kind of transaction can be resolved", () => {
    const { stage, older, quick } = restored();
    const resolve = (tx: string) => refusalOf(() => stage.protocol.repairs.resolve(tx, "committed"));
    const open = stage.begin();
    expect(resolve(older)).toMatch(/is aborted; only an unknown/);
    expect(resolve(quick)).toMatch(/is committed; only an unknown/);
    expect(resolve(open)).toMatch(/is pending; only an unknown/);
    expect(resolve(open.replace(/\w+$/, "x41hq9ze0b"))).toMatch(/has not been begun/);
  });
});
