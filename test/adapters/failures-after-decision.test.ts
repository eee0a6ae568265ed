import { createConnection } from "mysql2/promise";
import { onTestEnd } from "../support/cleanup";
import { clientOf, memoryResource } from "../support/client";
import { inProcess } from "../support/coordinator";
import { proxyTo } from "../support/databases";
import { eventually, until } from "../support/until";
import { add, describeEach, MARIADB, POSTGRES } from "./products";
import { NO_SWEEP, portOf, settlesAt, startService } from "./services";

describeEach((product, newBank) => {
  let address, bank, network;
  beforeEach(async () => {
    ({ address } = await inProcess());
    bank = await newBank();
    network = await proxyTo(bank.server.port);
  });
  const service = (pool = {}) => startService(product, bank, address, { pool, client: NO_SWEEP });
  const behindProxy = () => service({ port: network.port });
  const holdCommit = () => network.when("to-server", product.commitWords, (connection) => connection.blackHole());
  const unfinished = async (client) => (await client.status()).committingTransactions;
  const finishes = async (client) => {
    await until(async () => (await unfinished(client)) === 0);
    // No waiting here: the acknowledgement must not come before the commit.
    expect([await bank.balances(), await bank.prepared()]).toEqual([[105, 100], []]);
  };

  test("a database dies before phase two and returns: the branch commits with no further traffic", async () => {
    const { client, preparedTransaction } = await service();
    const tx = await preparedTransaction();
    await bank.server.kill();
    expect((await tx.commit({ applyWaitMs: 100 })).pendingBranches).toHaveLength(1);
    await until(() => client.errors.length > 0);
    await bank.server.start();
    await finishes(client);
  });

  test("a connection that is cut before its commit arrives is replaced", async () => {
    const { client, preparedTransaction } = await behindProxy();
    const tx = await preparedTransaction();
    void network.when("to-server", product.commitWords, (connection) => connection.cut());
    await tx.commit();
    await finishes(client);
    expect(client.errors.map(({ message }) => message)).toContainEqual(expect.stringContaining("will be retried"));
  });

  test("a commit whose answer is lost is found done, and is no heuristic outcome", async () => {
    const { client, preparedTransaction } = await behindProxy();
    const tx = await preparedTransaction();
    const deafened = network.when("to-server", product.commitWords, (connection) => connection.blackHole("to-client"));
    await tx.commit({ applyWaitMs: 0 });
    await settlesAt(bank, [105, 100]);
    (await deafened).cut();
    await finishes(client);
    expect((await client.status()).heuristicOutcomes).toBe(0);
  });

  test("a participant that shuts down in phase two acknowledges nothing, and a sibling finishes", async () => {
    const { client, participant, preparedTransaction } = await behindProxy();
    const tx = await preparedTransaction();
    const held = holdCommit();
    await tx.commit({ applyWaitMs: 0 });
    const connection = await held;
    const closing = participant.close();
    connection.cut();
    await closing;
    expect([await unfinished(client), await bank.balances()]).toEqual([1, [100, 100]]);
    await service();
    await finishes(client);
  });

  test("the preparing instance hangs with its connections open, and a sibling gets the commit", async () => {
    const toCoordinator = await proxyTo(portOf(address));
    const hung = await startService(product, bank, `127.0.0.1:${toCoordinator.port}`, { pool: { port: network.port } });
    const { client } = await service();
    const tx = await client.begin();
    await hung.run(tx, add(5));
    await hung.client.outcome(tx.id);
    network.blackHole();
    toCoordinator.cut();
    toCoordinator.blackHole();
    await tx.commit();
    await finishes(client);
    for (const proxy of [network, toCoordinator]) proxy.heal();
  });

  test("phase two gets a connection while the whole pool waits for the prepared branch's lock", async () => {
    const { client, pool, preparedTransaction } = await service(product.poolOf(2));
    const tx = await preparedTransaction();
    const waiters = [pool.query(add(0)), pool.query(add(0))];
    await eventually(async () => expect(await bank.query(product.running(add(0)))).toHaveLength(2));
    await tx.commit();
    await Promise.all(waiters);
    await finishes(client);
  });

  test("when phase two is slow, the caller can tell decided from applied", async () => {
    const { client, branchIds, preparedTransaction } = await behindProxy();
    const tx = await preparedTransaction();
    const held = holdCommit();
    const { pendingBranches } = await tx.commit({ applyWaitMs: 100 });
    expect(pendingBranches).toEqual([{ resource: "bank", branchId: branchIds[0] }]);
    expect([await client.outcome(tx.id), await bank.balances()]).toEqual(["committed", [100, 100]]);
    (await held).heal();
    expect((await tx.commit({ applyWaitMs: 30_000 })).pendingBranches).toEqual([]);
    expect(await bank.balances()).toEqual([105, 100]);
  });

  if (product === POSTGRES) {
    test("a branch rolled back by hand is reported as heuristic, and the service runs on", async () => {
      const { client, branchIds, preparedTransaction } = await behindProxy();
      const tx = await preparedTransaction();
      const held = holdCommit();
      const result = tx.commit({ applyWaitMs: 30_000 });
      const connection = await held;
      await bank.query(product.rollBackByHand(branchIds[0]));
      connection.heal();
      expect((await result).heuristicBranches).toEqual([{ resource: "bank", branchId: branchIds[0] }]);
      expect(client.errors.map(({ code }) => code)).toContain("HEURISTIC");
      await (await preparedTransaction()).commit();
      await finishes(client);
      expect((await client.status()).heuristicOutcomes).toBe(1);
    });
  }

  if (product === MARIADB) {
    test("a branch that stays tied to another program's hung connection is retried until really committed", async () => {
      const hung = await createConnection({ ...bank.config, multipleStatements: true });
      onTestEnd(() => hung.destroy());
      const prepare = (id) => hung.query(product.prepareByHand(id, add(5))).then(() => ({ vote: "yes" as const }));
      const other = await clientOf(address).participant("bank", { ...memoryResource(), prepare });
      const { client } = await service();
      const tx = await client.begin();
      await other.branch(tx.id, () => undefined);
      await other.close();
      await tx.commit({ applyWaitMs: 0 });
      await until(() => client.errors.filter(({ message }) => message.includes("still holds it")).length >= 2);
      expect([await unfinished(client), await bank.balances()]).toEqual([1, [100, 100]]);
      hung.destroy();
      await finishes(client);
    });
  }
});
