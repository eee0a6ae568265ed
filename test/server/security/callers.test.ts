import { writeFileSync } from "node:fs";
import { promisify } from "node:util";
import { logAdminService } from "../../../src/rpc/log-admin";
import { branchIdFor, caller } from "../../support/caller";
import { fileWith } from "../../support/certificates";
import { inProcess } from "../../support/coordinator";
import { until } from "../../support/until";
import { credentials, tokenOf } from "./people";

const PEOPLE = { greedy: ["client"], modest: ["client"], ops: ["admin"] };

async function stage(limits = {}, people: object = PEOPLE) {
  const credentialsFile = fileWith(credentials("token", people));
  const server = await inProcess({ credentialsFile, limits });
  const as = (name) => caller(server.address, { token: tokenOf(name) });
  const onLog = (method) => {
    const { client, metadata } = as("ops");
    const { path, requestSerialize, responseDeserialize } = logAdminService[method];
    return promisify(client.makeUnaryRequest.bind(client))(path, requestSerialize, responseDeserialize, {}, metadata);
  };
  const reload = (text) => {
    writeFileSync(credentialsFile, text);
    server.reload();
  };
  return { greedy: as("greedy"), modest: as("modest"), onLog, as, reload };
}

async function tryMany(count, action: (index) => Promise<any>) {
  const results = await Promise.allSettled(Array.from({ length: count }, (_, index) => action(index)));
  return {
    granted: results.flatMap((result) => (result.status === "fulfilled" ? [result.value] : [])),
    refusals: results.flatMap((result) => (result.status === "rejected" ? [result.reason.message] : [])),
  };
}

const outcomeOf = async (who, id) => (await who.call("GetOutcome", { id })).outcome;

async function commitOne(who) {
  const participant = await who.attach("orders");
  const { id, branchIds } = await who.decide([participant]);
  await participant.answer(branchIds[0]);
  return outcomeOf(who, id);
}

describe("the limit on open transactions", () => {
  test("leaves room for others when one caller begins more than all of it", async () => {
    const { greedy, modest } = await stage({ maxOpenTransactions: 100 });
    const { granted, refusals } = await tryMany(110, () => greedy.begin());
    expect(await commitOne(modest)).toBe("OUTCOME_COMMITTED");
    expect(granted).toHaveLength(75);
    expect(refusals[0]).toMatch(/RESOURCE_EXHAUSTED.*maxOpenTransactions \(100\).*"greedy", whose share is now 75/);
  });

  test("is all for the only client on file, and for the callers of a server without credentials", async () => {
    const { greedy } = await stage({ maxOpenTransactions: 20 }, { greedy: ["client"], ops: ["admin"] });
    const anyone = caller((await inProcess({ limits: { maxOpenTransactions: 20 } })).address);
    for (const who of [greedy, anyone]) expect((await tryMany(21, () => who.begin())).granted).toHaveLength(20);
  });
});

describe("a reload", () => {
  test.each([
    ["removes a client", { modest: ["client"], ops: ["admin"] }],
    ["gives a client another role", { ...PEOPLE, greedy: ["replica"] }],
  ])("that %s aborts its undecided transactions, and no others", async (_what, people) => {
    const { greedy, modest, reload } = await stage();
    const orders = await modest.attach("orders");
    const [open, preparing, others] = [await greedy.begin(), await greedy.begin(), await modest.begin()];
    const prepared = await orders.prepare(open);
    await orders.register(preparing);
    const commit = greedy.call("Commit", { transactionId: preparing });
    commit.catch(() => undefined);
    await until(() => orders.commands.some(({ action }) => action === "ACTION_PREPARE"));
    const decided = await greedy.decide([orders]);

    reload(credentials("token", people));
    for (const id of [open, preparing]) {
      expect(await modest.call("GetOutcome", { id })).toMatchObject({
        outcome: "OUTCOME_ABORTED",
        abort: { reason: "its initiator's credentials were revoked" },
      });
    }
    await until(() => orders.commands.some((c) => c.action === "ACTION_ROLLBACK" && c.branchId === prepared));
    expect(await outcomeOf(modest, others)).toBe("OUTCOME_PENDING");
    await orders.answer(decided.branchIds[0]);
    expect(await modest.call("GetOutcome", { id: decided.id })).toMatchObject({
      outcome: "OUTCOME_COMMITTED",
      pendingBranches: [],
    });
  });

  test("that gives a client another token aborts nothing", async () => {
    const { greedy, as, reload } = await stage();
    const transactionId = await greedy.begin();
    reload(credentials("token", PEOPLE).replace(tokenOf("greedy"), tokenOf("rotated")));
    await expect(greedy.begin()).rejects.toThrow("UNAUTHENTICATED");
    expect((await as("rotated").call("Commit", { transactionId })).outcome).toBe("OUTCOME_COMMITTED");
  });
});

test("no change of one character in a caller's own id reaches another caller's transaction or its reason", async () => {
  const { greedy, modest } = await stage();
  await greedy.attach("stock");
  const [open, own, aborted] = [await modest.begin(), await greedy.begin(), await modest.begin()];
  await modest.call("Rollback", { transactionId: aborted, reason: "the card 4242 was declined" });

  const places = Array.from(own.split("-")[2], (_digit, index) => own.length - 1 - index);
  const guesses = places
    .flatMap((at) => [..."123456789abcdefghijklmnopqrstuvwxyz"].map((c) => own.slice(0, at) + c + own.slice(at + 1)))
    .filter((id) => id !== own);
  const { granted } = await tryMany(guesses.length, async (index) => {
    const transactionId = guesses[index];
    const branchId = branchIdFor(transactionId, "stock");
    await greedy.call("Register", { branchId, resource: "stock", participantId: "stock-1" });
    return greedy.call("Rollback", { transactionId });
  });
  expect(await outcomeOf(modest, open)).toBe("OUTCOME_PENDING");
  expect(granted.map(({ outcome, abort }) => [outcome, abort])).toEqual(guesses.map(() => ["OUTCOME_UNKNOWN", null]));
});

test("one caller cannot take all the streams, and gets back those that end", async () => {
  const { greedy, modest } = await stage({ maxStreams: 4 });
  const { granted, refusals } = await tryMany(4, (index) => greedy.attach("stock", `stock-${index}`));
  expect(refusals).toEqual([expect.stringMatching(/maxStreams \(4\).*"greedy"/)]);
  await modest.attach("orders");
  for (const stream of granted) stream.cancel();
  await until(() => greedy.attach("stock").catch(() => undefined));
});

describe("while the log is frozen", () => {
  test("one caller cannot take all the waiting calls", async () => {
    const { greedy, modest, onLog } = await stage({ maxWaitingCalls: 4 });
    const ask = (who) => outcomeOf(who, "0123456789-1abcdef-7");
    await onLog("Freeze");
    const asked = [ask(greedy), ask(greedy), ask(greedy), ask(greedy)];
    await expect(Promise.race(asked)).rejects.toThrow(/maxWaitingCalls \(4\).*"greedy"/);
    const others = [ask(modest), ask(modest)];
    await expect(Promise.race(others)).rejects.toThrow("maxWaitingCalls");
    await onLog("Unfreeze");
    expect(await Promise.any(others)).toBe("OUTCOME_UNKNOWN");
    await Promise.allSettled(asked);
  });

  test("one caller's backlog holds back its own new transactions, and not another's", async () => {
    const { greedy, modest, onLog } = await stage({ maxLogBacklogBytes: 100 });
    const transactionId = await greedy.begin();
    await (await greedy.attach("stock")).prepare(transactionId);
    await onLog("Freeze");
    const commit = greedy.call("Commit", { transactionId, applyWaitMs: 0 });
    await until(() =>
      greedy.begin().then(
        () => false,
        ({ message }) => message.includes("maxLogBacklogBytes"),
      ),
    );
    expect(await outcomeOf(modest, await modest.begin())).toBe("OUTCOME_PENDING");
    await onLog("Unfreeze");
    expect((await commit).outcome).toBe("OUTCOME_COMMITTED");
    expect(await outcomeOf(greedy, await greedy.begin())).toBe("OUTCOME_PENDING");
  });
});
