import { setTimeout as sleep } from "node:timers/promises";
import { TransactionAbortedError } from "../../src/index";
import { inProcess } from "../support/coordinator";
import { proxyTo } from "../support/databases";
import { eventually, until } from "../support/until";
import { add, describeEach, MYSQL, POSTGRES, SCHEMA } from "./products";
import { NO_SWEEP, portOf, settlesAt, startService } from "./services";

describeEach((product, newBank) => {
  let address;
  beforeEach(async () => void ({ address } = await inProcess()));
  const service = (bank, options?) => startService(product, bank, address, options);

  async function twoBanks(schema?) {
    const banks = [await newBank(), await newBank(schema)];
    return {
      banks,
      north: await service(banks[0], { name: "north" }),
      south: await service(banks[1], { name: "south" }),
    };
  }

  test("a swallowed error that has cost the branch its work aborts everything", async () => {
    const { banks, north, south } = await twoBanks();
    const holder = await south.preparedTransaction();
    const attempt = north.client.transaction(async (tx) => {
      await north.run(tx, add(1));
      const work = async (db) => {
        await db.query(add(1, 2));
        if (product === MYSQL) await db.query("SET innodb_lock_wait_timeout = 1");
        const wait = product === MYSQL ? "" : "NOWAIT";
        await db.query(`SELECT * FROM accounts WHERE id = 1 FOR UPDATE ${wait}`).catch(() => undefined);
      };
      await south.participant.branch(tx.id, work).catch(() => undefined);
      await south.client.outcome(tx.id);
    });
    await expect(attempt).rejects.toMatchObject({ resource: "south", reason: expect.stringMatching(/lock/i) });
    await holder.rollback();
    for (const bank of banks) await settlesAt(bank, [100, 100]);
  });

  test("a swallowed constraint error aborts on PostgreSQL, and costs only its statement elsewhere", async () => {
    const bank = await newBank();
    const { client, participant } = await service(bank);
    const work = async (db) => {
      await db.query(add(5));
      await db.query(add(-500, 2)).catch(() => undefined);
      return "committed";
    };
    const told = await client.transaction(() => participant.branch(work)).catch((error) => error.code);
    expect(told).toBe(product === POSTGRES ? "ABORTED" : "committed");
    await settlesAt(bank, [product === POSTGRES ? 100 : 105, 100]);
  });

  test("a COMMIT by the application aborts everything, even if every error is caught", async () => {
    const { banks, north, south } = await twoBanks();
    const attempt = north.client.transaction(async (tx) => {
      await south.run(tx, add(1));
      const work = (db) => db.query(add(-1)).then(() => db.query("COMMIT").catch(() => undefined));
      await north.participant.branch(work).catch(() => undefined);
    });
    await expect(attempt).rejects.toThrow("aborted in north: COMMIT is not allowed");
    for (const bank of banks) await settlesAt(bank, [100, 100]);
  });

  test.each([
    ["ends its connection", "SELECT 1", "rejected"],
    ["cannot find its connection", product.hideBranch, "fulfilled"],
  ])("a late prepare does not stay prepared if a sibling rolls it back first and %s", async (_, first, ending) => {
    const bank = await newBank();
    const [toDatabase, toCoordinator] = [await proxyTo(bank.server.port), await proxyTo(portOf(address))];
    const options = { pool: { port: toDatabase.port }, client: { ...NO_SWEEP, silenceTimeoutMs: 600_000 } };
    const slow = await startService(product, bank, `127.0.0.1:${toCoordinator.port}`, options);
    const sibling = await service(bank);
    const tx = await sibling.client.begin();
    const heldPrepare = toDatabase.when("to-server", product.prepareWords, (connection) => connection.blackHole());
    const work = (db) => db.query(first).then(() => db.query(add(5)));
    const branch = Promise.allSettled([slow.participant.branch(tx.id, work)]);
    await heldPrepare;
    toCoordinator.blackHole();
    const rollback = tx.rollback();
    expect(await sibling.client.outcome(tx.id)).toBe("aborted");
    await sibling.resource.rollback(slow.branchIds[0]);
    toDatabase.heal();
    expect(await branch).toMatchObject([{ status: ending }]);
    await settlesAt(bank, [100, 100]);
    toCoordinator.heal();
    await rollback;
  });

  test("a commit asked for around the deadline has the outcome that its caller is told", async () => {
    const { banks, north, south } = await twoBanks();
    const race = async (id, timeoutMs, commitAfterMs) => {
      const tx = await north.client.begin({ timeoutMs });
      const moment = sleep(commitAfterMs);
      for (const side of [north, south]) await side.run(tx, `INSERT INTO accounts VALUES (${id}, ${id})`);
      await moment;
      await tx.commit();
      return [id];
    };
    const aborted = (error) => (expect(error.code).not.toBe("OUTCOME_UNKNOWN"), []);
    const races = Array.from({ length: 30 }, (_, index) => race(10 + index, 1000, 940 + 6 * index).catch(aborted));
    const told = (await Promise.all([race(3, 30_000, 0), ...races, race(99, 100, 1000).catch(aborted)])).flat();
    expect(told).not.toContain(99);
    for (const bank of banks) await settlesAt(bank, [100, 100, ...told]);
  });

  test("the deadline stops a running statement and frees its locks", async () => {
    const bank = await newBank();
    const { client, run } = await service(bank, { client: NO_SWEEP });
    const attempt = client.transaction((tx) => run(tx, product.sleep), { timeoutMs: 500 });
    await expect(attempt).rejects.toThrow(TransactionAbortedError);
    await eventually(async () => expect(await bank.query(product.running(product.sleep))).toEqual([]));
  });

  test("a deadlock across two databases ends with the earlier deadline, and the other commits", async () => {
    const { banks, north, south } = await twoBanks();
    const patient = await south.preparedTransaction();
    // On a slow machine the deadline may pass before the first lock is taken.
    const hasty = await until(async () => {
      const tx = await north.client.begin({ timeoutMs: 1000 });
      await north.run(tx, add(1));
      return tx;
    });
    const [lost, won] = await Promise.allSettled([south.run(hasty, add(1)), north.run(patient, add(5))]);
    expect([lost.status, won.status]).toEqual(["rejected", "fulfilled"]);
    await patient.commit();
    for (const bank of banks) await settlesAt(bank, [105, 100]);
  });

  test("sweeps between the prepare and the decision leave the branch alone", async () => {
    const bank = await newBank();
    const [owner, sibling] = [await service(bank), await service(bank)];
    const tx = await owner.preparedTransaction();
    await Promise.all([owner.swept(), sibling.swept()]);
    expect(await bank.prepared()).toEqual(owner.branchIds);
    await tx.commit();
    await settlesAt(bank, [105, 100]);
  });

  test("branches on one server and in one database, one of them held open, have distinct ids and all commit", async () => {
    const { banks, north, south } = await twoBanks();
    await north.client.transaction(async (tx) => {
      const held: any = await north.participant.branch((db) => db, { holdOpen: true });
      await Promise.all([north.run(tx, add(1, 1)), south.run(tx, add(3)), held.query(add(2, 2))]);
    });
    expect(new Set([...north.branchIds, ...south.branchIds]).size).toBe(3);
    await settlesAt(banks[0], [101, 102]);
    await settlesAt(banks[1], [103, 100]);
  });

  test("a long name that is not ASCII fits in ids and is recovered; a longer one is refused up front", async () => {
    const bank = await newBank();
    const name = `注文'; -- ${"ü".repeat(50)}`;
    const first = await service(bank, { name });
    const tx = await first.preparedTransaction();
    expect(await bank.prepared()).toEqual([expect.stringMatching(/^[\w.-]{1,64}$/)]);
    await first.participant.close();
    await tx.rollback();
    await service(bank, { name });
    await settlesAt(bank, [100, 100]);
    await expect(service(bank, { name: name + name })).rejects.toThrow("maxNameBytes");
  });

  test("a second database under the same resource name is refused", async () => {
    await service(await newBank());
    await expect(service(await newBank())).rejects.toThrow("give each database a resource name of its own");
  });

  if (product !== POSTGRES) return;

  test("a deferred constraint is a clean abort that carries the database's error", async () => {
    const { banks, north, south } = await twoBanks(`${SCHEMA}; UPDATE accounts SET balance = id;
      ALTER TABLE accounts ADD CONSTRAINT late UNIQUE (balance) DEFERRABLE INITIALLY DEFERRED`);
    const attempt = south.client.transaction(async (tx) => {
      await north.run(tx, add(1));
      await south.run(tx, add(1));
    });
    await expect(attempt).rejects.toMatchObject({ code: "ABORTED", resource: "south", cause: { constraint: "late" } });
    await settlesAt(banks[0], [100, 100]);
    await settlesAt(banks[1], [1, 2]);
    expect([south.client.errors, (await south.client.status()).heuristicOutcomes]).toEqual([[], 0]);
  });
});
