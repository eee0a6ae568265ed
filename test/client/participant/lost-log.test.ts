import { join } from "node:path";
import { adminService } from "../../../src/rpc/admin";
import { callOnce } from "../../../src/rpc/channel";
import { temporaryDirectory } from "../../support/cleanup";
import { clientOf, memoryParticipant } from "../../support/client";
import { inProcess, unanim } from "../../support/coordinator";
import { proxyTo } from "../../support/databases";
import { eventually, gate, until } from "../../support/until";

const put = (value) => (values) => void values.push(value);

/** An order is slow to land in the participant's store, and the coordinator starts again on an older backup. */
async function slowOrderThenLostLog(action) {
  const first = await inProcess();
  const { address } = first;
  const [backup, data] = ["backup", "restored"].map((name) => join(temporaryDirectory(), name));
  expect(await unanim(["backup", backup, "--address", address])).toMatchObject({ code: 0 });
  expect(await unanim(["restore", backup, "--data", data])).toMatchObject({ code: 0 });
  const proxy = await proxyTo(Number(address.split(":")[1]));
  const service = clientOf(`127.0.0.1:${proxy.port}`, { sweepIntervalMs: 50 });
  const orders = await memoryParticipant(service, "orders");
  const { store } = orders;
  const landing = gate();
  store.before[action] = () => landing.opened;
  const tx = await service.begin();
  await orders.branch(tx.id, put(1));
  void (action === "commit" ? tx.commit({ applyWaitMs: 0 }) : tx.rollback()).catch(() => undefined);
  await until(() => store.calls.includes(action));

  proxy.blackHole();
  await first.stop();
  await inProcess({ listen: address, data });
  const admin = (method, request): any => callOnce(address, {}, adminService[method], request, 30_000);
  return {
    land: () => (landing.open(), until(() => store.prepared.size === 0)),
    reconnect: () => (proxy.cut(), proxy.heal()),
    resolve: (outcome) => admin("ResolveTransaction", { id: tx.id, outcome }),
    show: () => admin("ShowTransaction", { id: tx.id }),
  };
}

describe.each([
  ["commit", "committed", "aborted"],
  ["rollback", "aborted", "committed"],
])("an order to %s that is slow to land when the log is lost", (action, right, wrong) => {
  test("keeps an operator from resolving the transaction the other way", async () => {
    const { reconnect, show, resolve, land } = await slowOrderThenLostLog(action);
    reconnect();
    await until(async () => (await show()).branches.length > 0);
    await expect(resolve(wrong)).rejects.toThrow(`resolve it as ${right}`);
    expect((await show()).remedies).toMatchObject([{ command: expect.stringMatching(`resolve .* ${right}`) }]);
    await resolve(right);
    await land();
    expect(await show()).toMatchObject({ state: right });
  });

  test("is reported if that was too late, even if its acknowledgement went into a dead stream", async () => {
    const { reconnect, show, resolve, land } = await slowOrderThenLostLog(action);
    await resolve(wrong);
    await land();
    reconnect();
    await eventually(async () => expect(await show()).toMatchObject({ state: "heuristic", outcome: wrong }), 10_000);
  });
});
