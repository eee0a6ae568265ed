import { once } from "node:events";
import { type AddressInfo, connect, createServer } from "node:net";
import { onTestEnd } from "../support/cleanup";
import { application, following, join, leaderAmong, outcomeAt, statusAt, unavailable } from "../support/cluster";
import { proxyTo, usePostgres } from "../support/databases";
import { eventually, gate, until } from "../support/until";

const postgres = usePostgres();
const SYNC_MESSAGE = Buffer.from("S\0\0\0\x04");

/** The leader reaches its log through `proxy`, and the follower directly. */
async function pairBehind(proxy) {
  const database = await postgres.database();
  const leader = await join(database.url.replace(`:${postgres.server.port}/`, `:${proxy.port}/`));
  const follower = await join(database.url);
  await following(follower, leader);
  return { database, leader, follower, app: await application([leader, follower]) };
}

/** A network that dies for good within a statement: the database gets all of it but the message that ends it. */
async function tearingProxy() {
  const torn = gate();
  const sockets = [];
  let marker;
  let dead = false;
  const server = createServer((client) => {
    const upstream = connect(postgres.server.port, "127.0.0.1");
    for (const socket of [client, upstream]) sockets.push(socket.setNoDelay().on("error", () => undefined));
    upstream.on("data", (chunk) => dead || client.write(chunk));
    client.on("data", (chunk: Buffer) => {
      if (dead) return;
      dead = marker !== undefined && chunk.includes(marker) && chunk.subarray(-5).equals(SYNC_MESSAGE);
      upstream.write(dead ? chunk.subarray(0, -5) : chunk);
      if (dead) torn.open();
    });
  });
  await once(server.listen(0, "127.0.0.1"), "listening");
  onTestEnd(() => [...sockets.map((socket) => socket.destroy()), server.close()]);
  return { port: (server.address() as AddressInfo).port, tearAt: (text) => ((marker = text), torn.opened) };
}

const lockHolders = (database) =>
  database.query(
    "SELECT pid FROM pg_stat_activity WHERE datname = current_database() AND backend_xid IS NOT NULL AND wait_event = 'ClientRead'",
  );

test("a decision that reaches the database only after the takeover is refused, and the caller hears aborted", async () => {
  const proxy = await proxyTo(postgres.server.port);
  const { database, leader, follower, app } = await pairBehind(proxy);
  const transaction = await app.prepare();
  const held = proxy.when("to-server", transaction.id, () => proxy.blackHole());
  const asked = transaction.finish();
  await held;
  expect(await asked).toBe("aborted");
  expect(await statusAt(leader)).toMatchObject({ serving: false });

  proxy.heal();
  await following(leader, follower);
  const stray = `SELECT FROM unanim.entries WHERE position('${transaction.id}'::bytea IN body) > 0`;
  expect(await database.query(stray)).toEqual([]);
  await follower.stop();
  expect(await outcomeAt(await leaderAmong(leader), transaction.id)).toBe("aborted");
  await app.verify(leader);
});

test("a decision that lands while its answer is lost is committed by the successor", async () => {
  const proxy = await proxyTo(postgres.server.port);
  const { leader, follower, app } = await pairBehind(proxy);
  const transaction = await app.prepare();
  void proxy.when("to-server", transaction.id, () => proxy.blackHole("to-client"));
  expect(await transaction.finish()).toBe("committed");
  expect(await statusAt(follower)).toMatchObject({ serving: true, initialRecoveredTransactionTotalCount: 1 });
  expect(await outcomeAt(leader, transaction.id).catch(unavailable)).toBe("unavailable");
  proxy.heal();
  await app.verify(leader, follower);
});

test.each(["the log's row", "the lease's row"])("a leader cut off while it holds %s is evicted", async (row) => {
  const proxy = await tearingProxy();
  const { database, leader, follower, app } = await pairBehind(proxy);
  const transaction = await app.prepare();
  follower.freeze();
  const inWrite = row === "the log's row";
  const torn = proxy.tearAt(inWrite ? transaction.id : "renew-lease");
  if (!inWrite) await torn;
  const asked = transaction.finish();
  await torn;
  await until(async () => (await lockHolders(database)).length === 1);

  follower.thaw();
  expect(await asked).toBe("aborted");
  expect((await app.transact()).outcome).toBe("committed");
  await eventually(async () => expect(await lockHolders(database)).toEqual([]));
  await app.verify(leader, follower);
  expect(await leader.stop()).toBe(0);
});

test("a leader whose write is lost while its lease is well opens the log again", async () => {
  const proxy = await proxyTo(postgres.server.port);
  const { leader, follower, app } = await pairBehind(proxy);
  await follower.kill();
  const transaction = await app.prepare();
  void proxy.when("to-server", transaction.id, (connection) => connection.blackHole("to-client"));
  expect(await transaction.finish()).toBe("committed");
  await eventually(() => expect(leader.logged("a write to the log failed")).toHaveLength(1));
  expect(await statusAt(leader)).toMatchObject({ serving: true, epoch: 2 });
  await app.verify(leader);
});

test("while the database is down nobody answers, and afterwards the cluster carries on by itself", async () => {
  const { leader, follower, app } = await pairBehind(postgres.server);
  app.startLoad();
  await app.moreCommits();
  await postgres.server.kill();
  await eventually(async () => {
    expect(await statusAt(leader)).toMatchObject({ serving: false });
    expect((await statusAt(follower)).notServingReason).toMatch(/cannot reach the log's database/);
  });
  await postgres.server.start();
  await app.moreCommits();
  await app.verify(leader, follower);
});
