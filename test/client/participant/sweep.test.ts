import { ParticipantPhaseTwo } from "../../../src/client/participant/phase-two";
import { resolveSettings } from "../../../src/client/settings";
import { HeuristicError } from "../../../src/index";
import { systemRuntime } from "../../../src/runtime";
import { clientOf, memoryParticipant, memoryResource } from "../../support/client";
import { inProcess, unanim } from "../../support/coordinator";
import { eventually, gate, until } from "../../support/until";

const put = (value) => (values) => void values.push(value);

/** A committed branch that only a sweep will find, since an operator has stopped the commands. */
async function abandonedCommit() {
  const { address } = await inProcess();
  const client = clientOf(address, { sweepIntervalMs: 20 });
  const store = memoryResource();
  const voter = await memoryParticipant(client, "orders", store);
  const tx = await client.begin();
  await voter.branch(tx.id, put(1));
  await voter.close();
  await tx.commit({ applyWaitMs: 0 });
  const operator = (...args) => unanim(["tx", ...args, "--address", address]);
  expect(await operator("abandon", tx.id, "--resource", "orders")).toMatchObject({ code: 0 });
  return { client, store };
}

test("a sweep commits with the receipt, so a branch that is rolled back under it is reported", async () => {
  class RolledBack extends HeuristicError {
    override name = "RolledBack";
  }
  const { client, store } = await abandonedCommit();
  store.before.commit = (branchId, receipt) => {
    store.prepared.delete(branchId);
    if (receipt === "receipt of 1") throw new RolledBack("it was rolled back");
  };
  await memoryParticipant(client, "orders", store);
  await until(async () => !(await client.status()).hasTransactionLogRecords);
  expect(await client.status()).toMatchObject({ heuristicOutcomes: 1 });
});

describe("branches that other processes are running", () => {
  test("are rolled back if aborted or forgotten, and otherwise neither touched nor reported", async () => {
    const { address } = await inProcess({ limits: { retentionMs: 200 } });
    const client = clientOf(address, { sweepIntervalMs: 20 });
    const forgotten = await client.transaction(({ id }) => id);
    await until(async () => (await client.outcome(forgotten)) === "forgotten");
    const [aborted, pending, committed] = [await client.begin(), await client.begin(), await client.begin()];
    await aborted.rollback();
    const stock = await memoryParticipant(client, "stock");
    await stock.branch(committed.id, put(1));
    await stock.close();
    await committed.commit({ applyWaitMs: 0 });

    const ids = [forgotten, aborted.id, pending.id, committed.id, "aaaaaaaaaa-1aaaaaa-1"];
    const running = ids.map((id) => `un.${id}.orders.u1`);
    const listRunning = jest.fn(async () => [...running, `un.${aborted.id}.stock.u1`, "someone else's"]);
    const store = Object.assign(memoryResource(), { listRunning });
    const rolledBack = new Set();
    store.before.rollback = (branchId) => rolledBack.add(branchId);
    await memoryParticipant(client, "orders", store);
    await until(() => listRunning.mock.calls.length > 3, 5000);
    expect(rolledBack).toEqual(new Set(running.slice(0, 2)));
    expect(store.calls).not.toContain("commit");
    expect(client.errors).toEqual([]);
    expect(await client.status()).toMatchObject({ unknownBranches: 0 });
  });

  test.each([
    ["fails", () => Promise.reject(new Error("down"))],
    ["hangs", () => new Promise(() => {})],
  ])("are swept apart from the prepared ones, in case either listing %s", async (_how, broken: any) => {
    const client = clientOf((await inProcess()).address, { sweepIntervalMs: 20 });
    const tx = await client.begin();
    await tx.rollback();
    const orders = Object.assign(memoryResource(), { listRunning: jest.fn(broken) });
    const stock = Object.assign(memoryResource(), { listRunning: async () => [`un.${tx.id}.stock.u1`] });
    stock.before.recover = broken;
    await memoryParticipant(client, "orders", orders as any);
    await memoryParticipant(client, "stock", stock);
    await until(() => orders.listRunning.mock.calls.length > 0, 5000);
    orders.prepared.set(`un.${tx.id}.orders.u1`, [1]);
    await eventually(() => expect([orders.prepared.size, stock.calls[0]]).toEqual([0, "rollback"]), 5000);
  });
});

describe("an order that comes while another is being carried out", () => {
  /** Gives the orders at once, and returns what the resource and the coordinator then hear. */
  async function transcriptOf(give: (phaseTwo: ParticipantPhaseTwo) => unknown[]) {
    const heard = [];
    const slow = gate();
    const step = (name) => (_branchId, receipt?) => (heard.push(receipt ? `${name} ${receipt}` : name), slow.opened);
    const tell = async ({ acknowledge }) => heard.push(`${acknowledge.action} ${acknowledge.completion}`);
    const phaseTwo = new ParticipantPhaseTwo({
      name: "orders",
      participantId: "p1",
      resource: { commit: step("commit"), rollback: step("rollback") } as any,
      connection: { notify: tell, call: tell, isUp: true } as any,
      settings: resolveSettings({}, systemRuntime),
    });
    give(phaseTwo);
    slow.open();
    await until(() => !phaseTwo.isBusy);
    return heard;
  }
  const [COMMITTED, ROLLED_BACK] = ["ACTION_COMMIT COMPLETION_DONE", "ACTION_ROLLBACK COMPLETION_DONE"];

  test("joins it if it says nothing new", async () => {
    const heard = await transcriptOf((f) => ["r", "r", undefined].map((receipt) => f.finish("commit", "b", receipt)));
    expect(heard).toEqual(["commit r", COMMITTED]);
  });

  test("holds its acknowledgement back if it brings the receipt", async () => {
    const heard = await transcriptOf((f) => [undefined, "r", "r"].map((receipt) => f.finish("commit", "b", receipt)));
    expect(heard).toEqual(["commit", "commit r", COMMITTED]);
  });

  test("follows it if it is of another kind", async () => {
    expect(await transcriptOf((f) => [f.finish("commit", "b"), f.finish("rollback", "b")])).toEqual([
      "commit",
      COMMITTED,
      "rollback",
      ROLLED_BACK,
    ]);
    expect(await transcriptOf((f) => [f.rollBackForgotten("b"), f.finish("commit", "b", "r")])).toEqual([
      "rollback",
      "commit r",
      COMMITTED,
    ]);
  });
});
