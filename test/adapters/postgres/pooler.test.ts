import { postgres } from "../../../src/adapters/postgres";
import { describeWithPgBouncer, poolerTo } from "../../support/databases";
import { eventually, until } from "../../support/until";
import { add, POSTGRES, SCHEMA, useBanks } from "../products";
import { movableBank, verdictOf } from "../replicated";

describeWithPgBouncer("behind PgBouncer in transaction mode", () => {
  const newBank = useBanks(POSTGRES);
  const TELLER = { user: "teller", password: "x" };
  const ROLES = `DO $$ BEGIN IF to_regrole('tenant') IS NULL THEN
    CREATE ROLE tenant; CREATE USER teller NOINHERIT PASSWORD 'x' IN ROLE tenant; END IF; END $$; GRANT ALL ON accounts TO tenant`;

  async function pooledBank(options = {}, schema = "") {
    const bank = await newBank(`${SCHEMA}; ${ROLES}; ${schema}`);
    const pooler = await poolerTo(bank.server.port, { users: { teller: "x" }, ...options });
    const pool = (overrides = {}) => bank.pool({ port: pooler.port, ...overrides });
    return { ...bank, pooler, pool, direct: { port: bank.server.port } };
  }

  async function saturated(bank, options) {
    const opened = await bank.resource(options, bank.pool());
    const first = await opened.prepared(add(5));
    const others = [1, 2, 3, 4].map(() => opened.pool.query(add(1)));
    await eventually(async () => expect(await bank.query(POSTGRES.running(add(1)))).toHaveLength(2));
    return { ...opened, first, others };
  }

  test("with direct, a commit gets through while every backend waits for its locks, also from a new instance", async () => {
    const bank = await pooledBank({ poolSize: 2 });
    const { warnings, first, others } = await saturated(bank, { direct: bank.url });
    expect(warnings).toEqual([]);
    const successor = await bank.resource({ direct: bank.direct }, bank.pool());
    expect(successor.warnings).toEqual([expect.stringContaining("could not be checked")]);
    await successor.resource.commit(first.id, first.receipt);
    await Promise.all(others);
    expect(await bank.balances()).toEqual([109, 100]);
  });

  test("without direct, the start and the stuck commit both say what to do", async () => {
    const bank = await pooledBank({ poolSize: 2 });
    const { resource, warnings, first, others } = await saturated(bank, { controlTimeoutMs: 2500 });
    expect(warnings).toEqual([expect.stringMatching(/through a pooler.*pass the option direct/)]);
    await expect(resource.commit(first.id, first.receipt)).rejects.toThrow("pass the option direct");
    await bank.query(POSTGRES.rollBackByHand(first.id));
    await Promise.all(others);
  });

  test.each(["with", "without"])("%s direct, no other client ever has a branch's role or settings", async (how) => {
    const bank = await pooledBank(
      { poolSize: 1 },
      `CREATE OR REPLACE FUNCTION as_tenant() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN ASSERT current_user = 'tenant'; RETURN NULL; END $$;
      CREATE CONSTRAINT TRIGGER late AFTER UPDATE ON accounts INITIALLY DEFERRED FOR EACH ROW EXECUTE FUNCTION as_tenant()`,
    );
    const other = bank.pool(TELLER);
    const look = async () =>
      (
        await other.query(
          "SELECT current_user, json_object_agg(name, setting) FROM pg_settings WHERE name !~ 'plpgsql'",
        )
      ).rows[0];
    const clean = await look();
    const seen = [];
    let isOver = false;
    const watching = (async () => {
      while (!isOver) seen.push(await look());
    })();
    const { resource, begin, commits } = await bank.resource(
      how === "with" ? { direct: bank.direct } : {},
      bank.pool(TELLER),
    );
    for (const scope of ["LOCAL", "SESSION"]) {
      const work = `SET ${scope} ROLE tenant; SET ${scope} work_mem = '7MB'`;
      await commits(`${work}; ${add(5)}`);
      await commits(`${work}; SELECT * FROM accounts`);
      const { id, db } = await begin();
      await db.query(work);
      await resource.rollback(id);
    }
    isOver = true;
    await watching;
    for (const state of [...seen, await look()]) expect(state).toEqual(clean);
    expect([await bank.balances(), await bank.prepared()]).toEqual([[110, 100], []]);
  });

  test("a branch that belongs to another role is not finished through the pooler", async () => {
    const bank = await pooledBank({ poolSize: 1 });
    await bank.query(POSTGRES.prepareByHand("older", `SET LOCAL ROLE tenant; ${add(5)}`));
    const { resource, pool } = await bank.resource({}, bank.pool(TELLER));
    await expect(resource.commit("older")).rejects.toThrow("pass the option direct");
    expect((await pool.query("SELECT current_user")).rows).toEqual([{ current_user: "teller" }]);
  });

  test("in session mode, a pool whose onConnect hook takes a role commits without direct", async () => {
    const bank = await pooledBank({ mode: "session" });
    const onConnect = (client) => client.query("SET ROLE tenant");
    await (await bank.resource({}, bank.pool({ ...TELLER, onConnect }))).commits(add(5));
    expect(await bank.balances()).toEqual([105, 100]);
  });

  test("a rollback stops a running statement, which the pooler would let run on", async () => {
    const bank = await pooledBank({ poolSize: 1 });
    const { resource, begin } = await bank.resource({ direct: bank.direct }, bank.pool());
    const { id, db } = await begin();
    await db.query(add(5));
    void db.query(POSTGRES.sleep);
    await until(async () => (await bank.query(POSTGRES.running(POSTGRES.sleep))).length > 0);
    await resource.rollback(id);
    expect(await bank.query("SELECT balance FROM accounts WHERE id = 1 FOR UPDATE NOWAIT")).toEqual([{ balance: 100 }]);
  });

  test("a direct address for another database or a weaker user is refused, and so is statement mode", async () => {
    const [bank, neighbour] = [await pooledBank(), await newBank()];
    await expect(postgres(bank.pool(), { direct: neighbour.url }).open()).rejects.toThrow(
      "lead to different databases",
    );
    const weaker = { ...bank.direct, ...TELLER };
    await expect(postgres(bank.pool(), { direct: weaker }).open()).rejects.toThrow("GRANT postgres TO teller");
    const { port } = await poolerTo(bank.server.port, { mode: "statement" });
    await expect(postgres(bank.pool({ port })).open()).rejects.toThrow("pool_mode");
  });

  test("when the pooler moves to another server under its clients, branches follow a failover and refuse a standby", async () => {
    const bank = await movableBank(POSTGRES);
    const standby = bank.own(await bank.primary.startReplica({ synchronous: true }));
    const pooler = await poolerTo(bank.primary.port);
    const { resource, begin, prepared } = await bank.resource({}, { port: pooler.port, max: 1 });
    const before = await prepared(add(5, 1));
    await pooler.retarget(standby.port);
    await expect(begin()).rejects.toThrow("it is a standby");
    await bank.failOver(bank.primary, standby);
    const after = await prepared(add(7, 2));
    for (const { id, receipt } of [before, after, before, after]) {
      expect(await verdictOf(() => resource.commit(id, receipt))).toBe("done");
    }
    expect(await bank.balances(standby)).toEqual([105, 107]);
  });

  test("a commit through the pooler whose wait for the standby is cancelled unheard is not done", async () => {
    const bank = await movableBank(POSTGRES, { client_min_messages: "error" });
    const standby = bank.own(await bank.primary.startReplica({ synchronous: true }));
    const { resource, prepared } = await bank.resource({}, { port: (await poolerTo(bank.primary.port)).port });
    const { id, receipt } = await prepared(add(5));
    await standby.stop();
    let verdict;
    void verdictOf(() => resource.commit(id, receipt)).then((said) => (verdict = said));
    const cancel = "SELECT pg_cancel_backend(pid) FROM pg_stat_activity WHERE wait_event = 'SyncRep'";
    expect(await until(async () => verdict ?? void (await bank.primary.query(cancel)))).toContain("not known to have");
  });
});
