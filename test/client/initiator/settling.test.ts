import { TransactionAbortedError } from "../../../src/index";
import { clientOf, memoryParticipant } from "../../support/client";
import { inProcess } from "../../support/coordinator";
import { proxyTo } from "../../support/databases";
import { eventually, gate, until } from "../../support/until";

const TIMEOUT_MS = 1000;
/** What the docs allow an abort. */
const ABORT_MS = 5000;

const put = (value) => (values) => void values.push(value);
const never = () => new Promise(() => {});

/** The error, or "unsettled" if the promise outlasts the limit. */
function errorWithin(limitMs, promise) {
  let timer;
  const late = new Promise((resolve) => (timer = setTimeout(resolve, limitMs, "unsettled")));
  return Promise.race([promise.catch((error) => error), late]).finally(() => clearTimeout(timer));
}

/** Each is a transaction's callback in which something hangs. `hang` ends only with the test. */
const HANGS = {
  begin: (orders, hang) => ((orders.store.before.begin = hang), orders.branch(put(1))),
  work: (orders, hang) => orders.branch(hang),
  "work and rollback": (orders, hang) => ((orders.store.before.rollback = hang), orders.branch(hang)),
  prepare: (orders, hang) => ((orders.store.before.prepare = hang), orders.branch(put(1))),
  "prepare of a held branch": (orders, hang) => (
    (orders.store.before.prepare = hang),
    orders.branch(put(1), { holdOpen: true })
  ),
  "callback, with a held branch": (orders, hang) => orders.branch(put(1), { holdOpen: true }).then(hang),
  "callback, with no branch": (_orders, hang) => hang(),
};

test.each([
  ["its own client", false, false],
  ["another client", true, false],
  ["its own client, with the coordinator out of reach", false, true],
])("a transaction rejects soon after its deadline whatever hangs in %s", async (_where, isRemote, isCutOff) => {
  const server = await inProcess();
  const proxy = await proxyTo(Number(server.address.split(":")[1]));
  const options = { requestTimeoutMs: 60_000, silenceTimeoutMs: 60_000 };
  const client = clientOf(`127.0.0.1:${proxy.port}`, options);
  const service = isRemote ? clientOf(server.address) : client;
  const cases = Object.entries(HANGS).filter(([name]) => !(isCutOff && name.includes("prepare of")));
  const participants = await Promise.all(cases.map((_, index) => memoryParticipant(service, `orders${index}`)));
  const end = gate();
  let hanging = 0;
  const hang = () => (hanging++, end.opened.then(() => Promise.reject(new Error("at last"))));

  const errors = cases.map(async ([name, work], index) => {
    const transaction = client.transaction(() => work(participants[index], hang), { timeoutMs: TIMEOUT_MS });
    return [name, (await errorWithin(TIMEOUT_MS + ABORT_MS, transaction)).name];
  });
  await until(() => hanging >= cases.length);
  if (isCutOff) proxy.blackHole();
  const seen = await Promise.all(errors);
  end.open();
  proxy.cut();
  proxy.heal();
  expect(seen).toEqual(cases.map(([name]) => [name, "TransactionAbortedError"]));
  await eventually(() => expect(participants.filter(({ store }) => store.prepared.size > 0)).toEqual([]));
});

test("long before the deadline, an abort settles the calls that hang, each with its own error", async () => {
  const { address } = await inProcess();
  const client = clientOf(address);
  const [orders, stock] = [await memoryParticipant(client, "orders"), await memoryParticipant(client, "stock")];
  const end = gate();
  stock.store.before.rollback = () => end.opened;
  const own = new Error("no such customer");
  const tx = await client.begin({ timeoutMs: 600_000 });
  const branch = orders.branch(tx.id, never);
  await until(() => orders.store.calls.includes("begin"));

  const errors = await Promise.all(
    [
      tx.rollback("changed my mind").then(() => branch),
      client.transaction(() => stock.branch(() => Promise.reject(own))),
      client.transaction(() => stock.branch(put(1)).then(() => Promise.reject(own))),
      client.transaction(() => orders.branch(() => Promise.reject(own)).catch(never)),
    ].map((promise) => errorWithin(ABORT_MS, promise)),
  );
  end.open();
  expect(errors).toMatchObject([{ reason: "changed my mind" }, own, own, { reason: own.message }]);
});

test("work that ends soon after an abort is waited for, and rolled back again", async () => {
  const { address } = await inProcess();
  const client = clientOf(address);
  const orders = await memoryParticipant(client, "orders");
  const work = async () => {
    await until(() => orders.store.calls.includes("rollback"));
    orders.store.calls.push("work ended");
  };
  await expect(client.transaction(() => orders.branch(work), { timeoutMs: 200 })).rejects.toThrow(
    TransactionAbortedError,
  );
  expect(orders.store.calls).toEqual(["begin", "rollback", "work ended", "rollback"]);
});

test("a callback that returns after the deadline still learns which branch failed before it", async () => {
  const { address } = await inProcess();
  const orders = await memoryParticipant(clientOf(address), "orders");
  const work = async () => {
    await orders.branch(() => Promise.reject(new Error("out of stock"))).catch(() => undefined);
    await new Promise((resolve) => setTimeout(resolve, 1200));
  };
  await expect(clientOf(address).transaction(work, { timeoutMs: 500 })).rejects.toMatchObject({
    resource: "orders",
    reason: "out of stock",
  });
});
