import { rmSync } from "node:fs";
import { join } from "node:path";
import { until } from "../../support/until";
import { add, POSTGRES, reconfigure } from "../products";
import { movableBank, verdictOf } from "../replicated";

const WAITING = "SELECT pid FROM pg_stat_activity WHERE wait_event = 'SyncRep'";
const TELLER = { user: "teller", password: "x" };
const NO_MESSAGES = `DO $$ DECLARE f regprocedure; BEGIN
  FOR f IN SELECT oid FROM pg_proc WHERE proname = 'pg_logical_emit_message'
  LOOP EXECUTE format('REVOKE EXECUTE ON FUNCTION %s FROM PUBLIC', f); END LOOP; END $$`;

async function withStandby(synchronous, setUp = "") {
  const bank = await movableBank(POSTGRES);
  await bank.primary.query(`${POSTGRES.createUser("teller")}; ${setUp}`, "bank");
  const standby = bank.own(await bank.primary.startReplica({ synchronous }));
  const waiters = async () => (await bank.primary.query(WAITING)).length;
  /** Lets the attempt run, and ends each of its waits for the standby. */
  const cutShort = async (attempt, how = "pg_cancel_backend") => {
    let verdict;
    void attempt.then(
      () => (verdict = "done"),
      (error) => (verdict = error.message),
    );
    return until(async () => verdict ?? void (await bank.primary.query(`SELECT ${how}(pid) FROM (${WAITING}) w`)));
  };
  return { ...bank, standby, waiters, cutShort };
}

/** Commits other transactions until the receipt's xid has been handed out again. */
async function reuseXid(server, receipt) {
  const goal = Number(receipt.split("@")[0]) + 3;
  await until(async () => Number((await server.query("SELECT pg_current_xact_id() AS xid"))[0].xid) > goal);
}

describe("with a synchronous standby that has stopped", () => {
  test("a prepare whose wait is cancelled is a no, whatever the session hides, and its rollback waits for nobody", async () => {
    const bank = await withStandby(true);
    const { resource, begin } = await bank.resource({}, TELLER);
    await bank.standby.stop();
    for (const setting of ["work_mem = '1MB'", "client_min_messages = error", "synchronous_commit = off"]) {
      const { id, db, prepare } = await begin();
      await db.query(`SET LOCAL ${setting}; ${add(5)}`);
      expect(await bank.cutShort(prepare())).toContain("not known to have reached the synchronous standby");
      await resource.rollback(id);
      expect(await resource.recover()).toEqual([]);
    }
  });

  test.each([
    ["cancelled", "pg_cancel_backend", "ALTER ROLE teller SET client_min_messages = error"],
    ["ended with its backend", "pg_terminate_backend", NO_MESSAGES],
  ])("a commit whose wait is %s is not done, nor on a retry, until the standby has it", async (_, how, setUp) => {
    const bank = await withStandby(true, setUp);
    const [{ resource, prepared }, sibling] = [await bank.resource({}, TELLER), await bank.resource({}, TELLER)];
    const { id, receipt } = await prepared(add(5));
    await bank.standby.stop();
    expect(await bank.cutShort(resource.commit(id, receipt), how)).not.toBe("done");
    expect(await bank.balances(bank.primary)).toEqual([105, 100]);
    expect(await bank.cutShort(resource.commit(id, receipt))).toContain("not known to have reached");
    expect(await bank.cutShort(sibling.resource.commit(id))).toContain("not known to have reached");
    await bank.standby.start();
    await resource.commit(id, receipt);
    await bank.failOver(bank.primary, bank.standby);
    expect(await bank.balances(bank.standby)).toEqual([105, 100]);
  });

  test("a statement_timeout does not end a commit's wait, and retries do not fill the server", async () => {
    const bank = await withStandby(true, "ALTER ROLE teller SET statement_timeout = 300");
    const { resource, prepared } = await bank.resource({ controlTimeoutMs: 700 }, TELLER);
    const { id, receipt } = await prepared(add(5));
    await bank.standby.stop();
    await expect(resource.commit(id, receipt)).rejects.toThrow("did not answer");
    await bank.primary.query(`SELECT pg_terminate_backend(pid, 30000) FROM (${WAITING}) w`);
    for (let round = 0; round < 4; round++)
      await expect(resource.commit(id, receipt)).rejects.toThrow("did not answer");
    expect(await bank.waiters()).toBeLessThanOrEqual(2);
    await bank.failOver(bank.primary, bank.standby);
    expect(await verdictOf(() => resource.commit(id, receipt))).toBe("done");
    expect(await bank.balances(bank.standby)).toEqual([105, 100]);
  });
});

test("after a failover, a branch that had committed is done, and one that was lost is reported though its xid is reused", async () => {
  const bank = await withStandby(false);
  const [teller, admin] = [await bank.resource({}, TELLER), await bank.resource()];
  expect(teller.warnings).toEqual([expect.stringContaining("replicates asynchronously")]);
  const kept = await teller.prepared(add(5, 1));
  await teller.resource.commit(kept.id, kept.receipt);
  await bank.standby.caughtUpWith(bank.primary);
  await bank.standby.stop();
  const [lost, undone] = [await teller.prepared(add(5, 2)), await teller.prepared(add(1, 1))];
  await bank.failOver(bank.primary, bank.standby);
  const verdicts = ({ resource }) =>
    Promise.all([kept, lost].map(({ id, receipt }) => verdictOf(() => resource.commit(id, receipt))));
  const truth = ["done", expect.stringMatching(/^heuristic: .*the database lost it/)];
  expect(await verdicts(teller)).toEqual(truth);
  await reuseXid(bank.standby, undone.receipt);
  expect(await verdicts(teller)).toEqual(truth);
  await teller.resource.rollback(undone.id);

  // Now only the history file says where the timeline forked.
  await bank.standby.query("CREATE TABLE filler AS SELECT generate_series(1, 10000)");
  await bank.standby.kill();
  await bank.standby.start();
  expect(await verdicts(admin)).toEqual(truth);
  expect(await verdicts(teller)).toEqual(
    truth.map(() => expect.stringMatching(/^heuristic: .*cannot be told.*pg_read_file/)),
  );
});

test("after a failover and a restart, a branch that a sibling commits first is no heuristic outcome", async () => {
  const bank = await withStandby(true);
  const { resource, prepared } = await bank.resource({}, TELLER);
  const { id, receipt } = await prepared(add(5));
  await bank.failOver(bank.primary, bank.standby);
  await bank.standby.restart();
  const sibling = await bank.resource({}, TELLER);
  expect(await verdictOf(() => resource.commit(id, receipt))).toBe("done");
  await sibling.resource.recover();
  for (const each of [sibling.resource, resource]) expect(await verdictOf(() => each.commit(id, receipt))).toBe("done");
});

test("a listed branch that a failover lost is rolled back, though its xid has been reused and committed", async () => {
  const bank = await withStandby(false);
  const [{ prepared }, { resource: sibling }] = [await bank.resource(), await bank.resource()];
  await bank.standby.stop();
  const { id, receipt } = await prepared(add(5));
  await sibling.recover();
  await bank.failOver(bank.primary, bank.standby);
  await reuseXid(bank.standby, receipt);
  expect(await verdictOf(() => sibling.rollback(id))).toBe("done");
});

test("a connected standby counts only if synchronous_standby_names names it, and asks for no more", async () => {
  const bank = await withStandby(false);
  const name = `REPLICA_${bank.standby.port}`;
  const tooFew = [expect.stringContaining("every prepare will wait")];
  for (const [names, warnings] of [
    ["other", tooFew],
    ["ANY 2 (*)", tooFew],
    [`2 (${name}, other)`, tooFew],
    [`first 1 ("an, other", "${name}")`, []],
    [`other, ${name}`, []],
    ["*", []],
  ]) {
    await reconfigure(bank.primary, "synchronous_standby_names", names);
    expect([names, (await bank.resource({}, TELLER)).warnings]).toEqual([names, warnings]);
  }
});

test("a server that has gone back to a copy of its files reports the branch, with no new timeline to show it", async () => {
  const bank = await withStandby(false);
  const { resource, prepared } = await bank.resource({}, TELLER);
  await bank.standby.kill();
  rmSync(join(bank.standby.dataDirectory, "standby.signal"));
  const { id, receipt } = await prepared(add(5));
  await bank.primary.kill();
  await bank.standby.start();
  bank.address.retarget(bank.standby.port);
  await reuseXid(bank.standby, receipt);
  await bank.standby.query("CREATE TABLE filler AS SELECT generate_series(1, 10000)");
  expect(await verdictOf(() => resource.commit(id, receipt))).toMatch(/^heuristic: .*the database lost it/);
});

test("in a switchover the fenced primary gets no yes and no commit is done there, though old connections stay", async () => {
  const bank = await withStandby(false);
  const { resource, begin, prepared, commits } = await bank.resource({}, TELLER);
  const early = await prepared(add(5, 1));
  const [late, spare] = [await begin(), await begin()];
  await resource.rollback(spare.id);
  await late.db.query(add(7, 2));
  await reconfigure(bank.primary, "default_transaction_read_only", "on");
  await expect(POSTGRES.adapter(bank.pool()).open()).rejects.toThrow("it is read-only");
  await bank.standby.caughtUpWith(bank.primary);
  await bank.standby.promote();
  bank.address.retarget(bank.standby.port);

  await expect(late.prepare()).rejects.toThrow("made read-only");
  await resource.commit(early.id, early.receipt);
  expect(await bank.balances(bank.standby)).toEqual([105, 100]);
  await resource.rollback(late.id);
  await commits(add(1, 2));
  expect([await bank.balances(bank.standby), await resource.recover()]).toEqual([[105, 101], []]);
});

test("a switchover during a slow prepare is a no too", async () => {
  const bank = await withStandby(
    false,
    `CREATE FUNCTION dawdle() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN PERFORM pg_advisory_xact_lock(1); RETURN NULL; END $$;
    CREATE CONSTRAINT TRIGGER late AFTER UPDATE ON accounts INITIALLY DEFERRED FOR EACH ROW EXECUTE FUNCTION dawdle()`,
  );
  const { pool, begin } = await bank.resource();
  await pool.query("SELECT pg_advisory_lock(1)");
  const holder = await pool.connect();
  const { db, prepare } = await begin();
  await db.query(add(5));
  const vote = prepare().catch((error) => error.message);
  await until(async () => (await bank.primary.query("SELECT FROM pg_locks WHERE NOT granted")).length > 0);
  await reconfigure(bank.primary, "default_transaction_read_only", "on");
  await bank.standby.promote();
  holder.release(true);
  expect(await vote).toContain("made read-only");
});
