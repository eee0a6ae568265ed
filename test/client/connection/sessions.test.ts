import { writeFileSync } from "node:fs";
import { credentials, tokenOf } from "../../server/security/people";
import { fileWith } from "../../support/certificates";
import { clientOf, memoryParticipant } from "../../support/client";
import { inProcess } from "../../support/coordinator";
import { proxyTo } from "../../support/databases";
import { eventually, until } from "../../support/until";

const put = (value) => (values) => void values.push(value);

async function behindProxy(serverOptions = {}, clientOptions = {}) {
  const server = await inProcess({ http: "127.0.0.1:0", ...serverOptions });
  const proxy = await proxyTo(Number(server.address.split(":")[1]));
  const client = clientOf(`127.0.0.1:${proxy.port}`, clientOptions);
  const metric = async (name) =>
    Number(new RegExp(`^${name} (.*)`, "m").exec(await (await fetch(`${server.httpUrl}/metrics`)).text())[1]);
  return { server, proxy, client, metric, orders: await memoryParticipant(client, "orders") };
}

test.each([
  ["a begin", "to-server", "the label"],
  ["the answer to a begin", "to-client", "LOG"],
  ["a registration", "to-server", ".orders."],
  ["an order to prepare", "to-client", ".orders."],
  ["a vote", "to-server", "receipt of"],
  ["an order to commit", "to-client", "receipt of"],
] as const)("%s that is lost in a cut is repeated, and nothing aborts", async (_what, direction, bytes) => {
  const { proxy, client, orders, metric } = await behindProxy();
  const { logId } = await client.status();
  const cut = proxy.when(direction, bytes.replace("LOG", logId), (connection) => connection.cut());
  await client.transaction(() => orders.branch(put(1), { holdOpen: true }), { label: "the label" });
  await cut;
  expect(orders.store.calls).toEqual(["begin", "prepare", "commit"]);
  expect(await client.status()).toMatchObject({ openTransactions: 0, participants: 1 });
  expect([await metric("unanim_sessions_resumed_total"), client.errors]).toEqual([1, []]);
});

test("an acknowledgement that is lost in a cut is repeated, so the commit is sent only once", async () => {
  const { proxy, client, orders } = await behindProxy();
  orders.store.before.commit = () => void proxy.when("to-server", ".orders.", (connection) => connection.cut());
  await client.transaction(() => orders.branch(put(1)));
  expect([orders.store.calls, client.errors]).toEqual([["begin", "prepare", "commit"], []]);
});

test("a stream that goes silent is replaced while the server still holds it, and what it delivers late is ignored", async () => {
  const { proxy, client, orders, metric } = await behindProxy({}, { silenceTimeoutMs: 1000 });
  const tx = await client.begin();
  await orders.branch(tx.id, put(1), { holdOpen: true });
  const silenced = proxy.when("to-server", "late", (connection) => connection.blackHole());
  const other = await client.begin({ label: "late" });
  (await silenced).heal();
  await tx.commit();
  await other.commit();
  expect(await client.status()).toMatchObject({ openTransactions: 0 });
  expect([await metric("unanim_sessions_resumed_total"), client.errors]).toEqual([1, []]);
});

test("a session that is not resumed in time is lost to both sides, and the next one works", async () => {
  const { server, proxy, client, orders, metric } = await behindProxy({ limits: { sessionGraceMs: 300 } });
  const tx = await clientOf(server.address).begin();
  await orders.branch(tx.id, put(1), { holdOpen: true });
  proxy.blackHole();
  proxy.cut();
  await expect(tx.commit()).rejects.toThrow("its participant was lost before it voted");
  await until(() => orders.store.calls.includes("rollback"));
  expect([await metric("unanim_sessions_expired_total"), client.errors[0].code]).toEqual([1, "UNAVAILABLE"]);
  proxy.heal();
  await client.transaction(() => orders.branch(put(2)));
  expect(orders.store.committed).toEqual([2]);
});

test("addresses that are silent do not use up the grace", async () => {
  const server = await inProcess();
  const port = Number(server.address.split(":")[1]);
  const [proxy, ...silent] = [await proxyTo(port), await proxyTo(port), await proxyTo(port)];
  for (const each of silent) each.blackHole();
  const client = clientOf([proxy, ...silent].map((each) => `127.0.0.1:${each.port}`));
  const orders = await memoryParticipant(client, "orders");
  await client.transaction(async () => {
    await orders.branch(put(1), { holdOpen: true });
    // The first try to resume fails too, as while a proxy restarts.
    void proxy.when("to-server", "PRI * HTTP/2.0", (connection) => connection.cut());
    proxy.cut();
  });
  expect([orders.store.committed, client.errors]).toEqual([[1], []]);
});

test("a client that closes says goodbye, so its session takes no place from another", async () => {
  const limits = { sessionGraceMs: 60_000, maxSuspendedSessions: 1 };
  const { server, metric } = await behindProxy({ limits });
  for (let count = 0; count < 3; count++) {
    const client = clientOf(server.address);
    await client.transaction(() => undefined);
    await client.close();
  }
  expect(await metric("unanim_sessions_expired_total")).toBe(0);
});

test("a client gives its session up at once when the server ends it", async () => {
  const { server, client } = await behindProxy({ limits: { sessionGraceMs: 60_000 } });
  await server.stop();
  await eventually(() => expect(client.errors[0].code).toBe("UNAVAILABLE"));
});

test("a session is resumed with new rights only if they cover its participants", async () => {
  const credentialsFile = fileWith(credentials("token", { app: ["client", "orders"] }));
  const { address, reload } = await inProcess({ credentialsFile });
  const client = clientOf(address, { token: tokenOf("app") });
  const orders = await memoryParticipant(client, "orders");
  const commitAcrossReload = (resources) =>
    client.transaction(async () => {
      await orders.branch(put(resources), { holdOpen: true });
      writeFileSync(credentialsFile, credentials("token", { app: ["client", resources] }));
      reload();
    });
  await commitAcrossReload("orders,stock");
  await memoryParticipant(client, "stock");
  await expect(commitAcrossReload("stock")).rejects.toMatchObject({ code: "ABORTED" });
  expect(orders.store.committed).toEqual(["orders,stock"]);
});

test("a token that reaches the client a moment after the server fails no call, and a revoked one does", async () => {
  const credentialsFile = fileWith(credentials("token", { app: ["client", "orders"] }));
  const { address, reload } = await inProcess({ credentialsFile });
  const nextTokens = [];
  const client = clientOf(address, { token: () => nextTokens.shift() ?? tokenOf("app") });
  const orders = await memoryParticipant(client, "orders");
  await client.transaction(async () => {
    await orders.branch(put(1), { holdOpen: true });
    nextTokens.push(tokenOf("stale"), tokenOf("stale"));
    writeFileSync(credentialsFile, credentials("token", { app: ["client", "orders,stock"] }));
    reload();
  });
  expect([orders.store.committed, nextTokens, client.errors]).toEqual([[1], [], []]);

  writeFileSync(credentialsFile, credentials("token", { other: ["client", "orders"] }));
  reload();
  await expect(client.begin()).rejects.toMatchObject({ code: "UNAUTHENTICATED" });
});

test("a client keeps to its log: a server on an empty directory gets nothing, and the error names both", async () => {
  const first = await inProcess();
  const { address } = first;
  const client = clientOf(address, { requestTimeoutMs: 1000, sweepIntervalMs: 50 });
  const orders = await memoryParticipant(client, "orders");
  const { logId } = await client.status();
  await orders.branch((await client.begin()).id, put(1));
  orders.store.before.rollback = () => Promise.reject(new Error("down"));
  await first.stop();

  const empty = await inProcess({ listen: address });
  const stranger = clientOf(address);
  const both = new RegExp(`serves the log "${(await stranger.status()).logId}".* keeps to the log "${logId}"`);
  await until(() => client.errors.some(({ code, message }) => code === "FAILED_PRECONDITION" && both.test(message)));
  await expect(client.begin()).rejects.toThrow(both);
  await expect(client.status()).rejects.toThrow(both);
  expect(await stranger.status()).toMatchObject({ participants: 0, openTransactions: 0, unknownBranches: 0 });

  await empty.stop();
  delete orders.store.before.rollback;
  await inProcess({ listen: address, data: first.data });
  await until(() => orders.store.prepared.size === 0);
});
