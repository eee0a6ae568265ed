import { migrate, pairInProcess } from "../../replication/pair";
import { clientOf, memoryParticipant } from "../../support/client";
import { inProcess } from "../../support/coordinator";
import { proxyTo } from "../../support/databases";
import { until } from "../../support/until";

const put = (value) => (values) => void values.push(value);

/** Service B reaches the coordinator through a proxy, so a commit by A can overtake what B has in flight. */
async function twoServices(options = {}) {
  const server = await inProcess();
  const proxy = await proxyTo(Number(server.address.split(":")[1]));
  const a = clientOf(server.address);
  const b = clientOf(`127.0.0.1:${proxy.port}`, options);
  const [orders, stock] = [await memoryParticipant(a, "orders"), await memoryParticipant(b, "stock")];
  /** Gives the code of the error that the initiator swallows, and how its transaction ends. */
  const swallow = async (call) => {
    let code;
    const work = async ({ id }) => {
      await orders.branch(put(1));
      await call(id).catch((error) => (code = error.code));
    };
    const outcome = await a.transaction(work).then(
      () => "committed",
      (error) => error.code,
    );
    return [code, outcome];
  };
  return { proxy, b, orders, stock, swallow };
}

const FAILURES = {
  "its participant is closed": ["CLOSED", ({ stock }, id) => stock.close().then(() => stock.branch(id, put(2)))],
  "its participant is closing": ["CLOSED", ({ stock }, id) => (void stock.close(), stock.branch(id, put(2)))],
  "its client is closed": ["CLOSED", ({ b, stock }, id) => b.close().then(() => stock.branch(id, put(2)))],
  "its client closes under it": ["CLOSED", ({ b, stock }, id) => Promise.all([stock.branch(id, put(2)), b.close()])],
  "its Register is refused": [
    "FAILED_PRECONDITION",
    async ({ b, stock }: any, id) => {
      await b.connection.call({ detach: stock.request });
      await stock.branch(id, put(2));
    },
  ],
  "its work is no function": ["INVALID_ARGUMENT", ({ stock }, id) => stock.branch(id, "select 1")],
  "it is given a promise for its work": ["INVALID_ARGUMENT", ({ stock }) => stock.branch(Promise.resolve())],
  "it is given a malformed id": ["INVALID_ARGUMENT", ({ stock }, id) => stock.branch({ id }, put(2))],
  "it is given an empty id": ["NO_TRANSACTION", ({ stock }) => stock.branch("", put(2))],
  "it is given undefined for its id": ["NO_TRANSACTION", ({ stock }) => stock.branch(undefined, put(2))],
} as const;

test.each(Object.entries(FAILURES))(
  "another service's branch aborts the transaction although its error is caught, if %s",
  async (_why, [code, call]) => {
    const services = await twoServices();
    expect(await services.swallow((id) => call(services, id))).toEqual([code, "ABORTED"]);
    expect(services.orders.store.committed).toEqual([]);
  },
);

test("a no that is lost with its stream is sent again before the branch rejects", async () => {
  const { proxy, stock, swallow } = await twoServices();
  await stock.close();
  void proxy.when("to-server", "participant is closed", (connection) => connection.cut());
  expect(await swallow((id) => stock.branch(id, put(2)))).toEqual(["CLOSED", "ABORTED"]);
});

test("a closed client sends its no to the coordinator that it last reached, even if that was never listed", async () => {
  const { primary, standby } = await pairInProcess();
  const b = clientOf(primary.address);
  const stock = await memoryParticipant(b, "stock");
  await migrate(primary);
  await until(() => b.transaction(() => stock.branch(put(1))).then(() => true));
  await primary.stop();
  await b.close();
  const swallowing = clientOf(standby.address).transaction(() => stock.branch(put(2)).catch(() => undefined));
  await expect(swallowing).rejects.toMatchObject({ code: "ABORTED", resource: "stock" });
});

test("a branch whose no cannot be heard still rejects", async () => {
  const { proxy, b, stock, swallow } = await twoServices({ requestTimeoutMs: 1000, silenceTimeoutMs: 1000 });
  await stock.close();
  proxy.blackHole();
  await until(() => b.errors.length > 0);
  expect(await swallow((id) => stock.branch(id, put(2)))).toEqual(["CLOSED", "committed"]);
});
