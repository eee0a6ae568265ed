import Cursor from "pg-cursor";
import { typescriptProgram } from "../../scripts/rig/typescript-program";
import { TransactionAbortedError } from "../../src/index";
import { onTestEnd } from "../support/cleanup";
import { clientOf } from "../support/client";
import { inProcess } from "../support/coordinator";
import { describeWithPgBouncer, poolerTo, proxyTo } from "../support/databases";
import { eventually, until } from "../support/until";
import { add, describeEach, MARIADB, POSTGRES } from "./products";
import { NO_SWEEP, startService } from "./services";

/** Far less than the transactions' time-out and the servers' own, so that only the thing under test can free the lock. */
const PATIENCE_MS = 20_000;

describeEach((product, newBank) => {
  const isLocked = (bank) =>
    bank.query("SELECT * FROM accounts FOR UPDATE NOWAIT").then(
      () => false,
      () => true,
    );

  async function freezeIn(coordinator, url, timeoutMs, statement) {
    const tx = await clientOf(coordinator).begin({ timeoutMs });
    const PLAN = JSON.stringify({ coordinator, url, transactionId: tx.id, statements: [add(5), statement] });
    const service = typescriptProgram(`${__dirname}/frozen-service.ts`, /stopping/, { PLAN });
    onTestEnd(() => service.kill());
    await service.start();
    return tx;
  }

  async function siblingFrees(bank, url) {
    const { address } = await inProcess();
    await startService(product, bank, address, { client: NO_SWEEP });
    const tx = await freezeIn(address, url, 600_000, product.hugeResult);
    expect(await isLocked(bank)).toBe(true);
    await tx.rollback();
    await until(async () => !(await isLocked(bank)), PATIENCE_MS);
  }

  test("a sibling frees the locks of a service that froze while a large result was on its way", async () => {
    const bank = await newBank();
    await siblingFrees(bank, bank.url);
  });

  if (product !== MARIADB) {
    test("a sibling that starts only after the abort frees them too", async () => {
      const [bank, coordinator] = [await newBank(), await inProcess()];
      await freezeIn(coordinator.address, bank.url, 600_000, product.hugeResult);
      await coordinator.stop();
      expect(await isLocked(bank)).toBe(true);
      await startService(product, bank, (await inProcess({ data: coordinator.data })).address);
      await until(async () => !(await isLocked(bank)), PATIENCE_MS);
    });
  }

  test.each([
    ["a large result", product.hugeResult],
    ["a long statement", product.sleep],
  ])("with no sibling, the database ends a branch whose service has stopped reading %s", async (_, sql) => {
    const bank = await newBank();
    const network = await proxyTo(bank.server.port);
    const silent = await (
      await bank.resource({ controlTimeoutMs: 5000 }, bank.pool({ port: network.port }))
    ).begin(1000);
    await silent.db.query(add(5));
    network.blackHole("to-client");
    void silent.db.query(sql);
    await until(async () => !(await isLocked(bank)), PATIENCE_MS);
    network.cut();
    network.heal();
    expect(await bank.balances()).toEqual([100, 100]);
  });

  test("when the database goes silent in mid-statement, transaction() does not wait for the clean-up", async () => {
    const bank = await newBank();
    const network = await proxyTo(bank.server.port);
    const client = clientOf((await inProcess()).address, NO_SWEEP);
    const participant = await client.participant(
      "bank",
      product.adapter(bank.pool({ port: network.port }), { controlTimeoutMs: 600_000 }),
    );
    void network.when("to-server", add(5), () => network.blackHole());
    const attempt = client.transaction(() => participant.branch((db: any) => db.query(add(5))), { timeoutMs: 1000 });
    await expect(attempt).rejects.toThrow(TransactionAbortedError);
    network.heal();
    await eventually(async () => expect(await isLocked(bank)).toBe(false));
  });

  if (product !== POSTGRES) return;

  describeWithPgBouncer("behind PgBouncer", () => {
    test("a sibling frees the locks of a frozen service", async () => {
      const bank = await newBank();
      await siblingFrees(bank, (await poolerTo(bank.server.port)).url(bank.name));
    });
  });

  test("a cursor that is read past the deadline, and closed in finally, lets the work end", async () => {
    const { client, participant } = await startService(product, await newBank(), (await inProcess()).address);
    let isClosed = false;
    const work = async (db) => {
      const cursor = db.query(new Cursor("SELECT pg_sleep(0.01) FROM generate_series(1, 100000)"));
      try {
        while ((await cursor.read(1)).length > 0);
      } finally {
        await cursor.close();
        isClosed = true;
      }
    };
    await expect(client.transaction(() => participant.branch(work), { timeoutMs: 1000 })).rejects.toThrow(
      TransactionAbortedError,
    );
    expect(isClosed).toBe(true);
  });
});
