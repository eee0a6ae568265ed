import { openChannel } from "../../src/rpc/channel";
import { logAdminService } from "../../src/rpc/log-admin";
import { onTestEnd } from "../support/cleanup";
import { inProcess, unanim } from "../support/coordinator";
import { until } from "../support/until";
import {
  bankOn,
  detach,
  levelPair,
  migrate,
  outcomeAt,
  pairInProcess,
  pairWithVictim,
  promote,
  resetWire,
  statusOf,
  untilAlone,
  untilCaughtUp,
  untilStatus,
} from "./pair";

/** Kills the primary while a decision, or its acknowledgement, is on the wire. */
async function crashInDoubt(lost: "decision" | "acknowledgement", makePair = () => pairWithVictim("primary")) {
  const pair = await makePair();
  const { primary, standby, wire } = pair;
  const bank = await bankOn(primary, standby);
  const transaction = await bank.prepare("in doubt");
  const held = wire.when("to-client", transaction.id, () =>
    wire.blackHole(lost === "decision" ? undefined : "to-server"),
  );
  const told = transaction.commit().then(
    () => "committed",
    (error) => error.name,
  );
  await held;
  if (lost === "acknowledgement") await untilStatus(standby, { hasTransactionLogRecords: true });
  expect(await Promise.race([told, statusOf(primary).then(() => "nothing")])).toBe("nothing");
  expect(bank.left.calls).not.toContain("commit");

  await primary.kill();
  wire.blackHole();
  wire.cut();
  await untilAlone(standby);
  return { ...pair, bank, id: transaction.id, told };
}

test("a decision that reached both disks commits after the promotion", async () => {
  const { primary, standby, bank, told } = await crashInDoubt("acknowledgement");
  const { json } = await unanim(["promote", "--address", standby.address, "--never-detached", "--json"]);
  expect(json).toEqual({ promoted: true, url: standby.address, epoch: 2, markedIncomplete: false });
  expect(await told).toBe("committed");
  await bank.expectSettled();
  expect(bank.left.committed).toEqual(["in doubt"]);
  await untilStatus(standby, {
    initialRecoveredTransactionTotalCount: 1,
    recoveredTransactionCompletionCount: 1,
    migratedCoordinatorUrl: standby.address,
    previousCoordinatorUrl: primary.address,
  });
  expect(standby.logged("admin action")).toMatchObject([{ action: "promote", by: "anonymous", neverDetached: true }]);
});

test("a decision on the old primary's disk only is aborted, and that primary never says otherwise", async () => {
  const { primary, standby, wire, bank, id, told } = await crashInDoubt("decision", levelPair);
  await promote(standby, { neverDetached: true });
  expect(await told).toBe("TransactionAbortedError");
  const later = await bank.commitOne();

  await primary.start();
  expect(await statusOf(primary)).toMatchObject({ serving: false, initialRecoveredTransactionTotalCount: 1 });
  for (const each of [id, later]) await expect(outcomeAt(primary, each)).rejects.toThrow(/waits for its standby/);
  await expect(detach(primary)).rejects.toThrow(/If it has been promoted/);

  // The news of the promotion outlives a crash of its sender, and the retirement one of its receiver.
  await standby.kill();
  await standby.start();
  resetWire(wire);
  await untilStatus(primary, { role: "migrated", migratedCoordinatorUrl: standby.address });
  await expect(detach(primary, { neverPromoted: true })).rejects.toThrow(/has moved to/);
  await primary.kill();
  primary.args.push("--standby-of", standby.address);
  await primary.start();
  await untilCaughtUp(standby, primary);

  await migrate(standby);
  expect([await outcomeAt(primary, id), await outcomeAt(primary, later)]).toEqual([
    "OUTCOME_ABORTED",
    "OUTCOME_COMMITTED",
  ]);
  await bank.expectSettled();
  expect(bank.left.committed).not.toContain("in doubt");
});

test("a restarted primary announces its recovered decision only once the standby has it", async () => {
  const { primary, standby, wire, bank, told } = await crashInDoubt("decision");
  await primary.start();
  await expect(bank.client.status()).resolves.toMatchObject({ serving: false });
  expect(bank.left.calls).not.toContain("commit");
  resetWire(wire);
  expect(await told).toBe("committed");
  await untilCaughtUp(primary, standby);
  await bank.expectSettled();
});

test("without the operator's word, what has no decision is unknown and stays prepared", async () => {
  const { standby, bank, id, told } = await crashInDoubt("decision");
  const { stdout } = await unanim(["promote", "--address", standby.address]);
  expect(stdout).toMatch(/marked incomplete/);
  expect(await told).toBe("OutcomeUnknownError");
  await untilStatus(standby, { unknownBranches: 2 });
  expect(await outcomeAt(standby, id)).toBe("OUTCOME_UNKNOWN");
  expect([bank.left.prepared.size, bank.right.prepared.size]).toEqual([1, 1]);
});

test("a standby that crashes before or during its promotion can be promoted again", async () => {
  const { standby, bank, told } = await crashInDoubt("acknowledgement", levelPair);
  await standby.kill();
  await standby.start();
  promote(standby, { neverDetached: true }).catch(() => undefined);
  while (standby.logged("admin action").length === 0) await new Promise(setImmediate);
  await standby.kill();
  await standby.start();

  expect(await promote(standby, { neverDetached: true })).toMatchObject({ url: standby.address });
  expect(await promote(standby)).toMatchObject({ promoted: false, markedIncomplete: false });
  expect(await told).toBe("committed");
  await bank.expectSettled();
});

test("a frozen primary is noticed and replaced under load, and steps down when it wakes", async () => {
  const { primary, standby } = await pairWithVictim("primary");
  const bank = await bankOn(primary, standby);
  const stop = bank.load(8);
  await bank.untilMoreCommitted();
  const refusal = await unanim(["promote", "--address", standby.address, "--force"]);
  expect([refusal.code, refusal.stderr]).toEqual([1, expect.stringMatching(/hears its primary/)]);

  primary.freeze();
  await untilAlone(standby);
  await promote(standby, { neverDetached: true });
  primary.thaw();
  await untilStatus(primary, { role: "migrated", migratedCoordinatorUrl: standby.address });
  await bank.untilMoreCommitted();
  await stop();
  await bank.expectSettled();
  expect(bank.errors().filter(({ name }) => name !== "TransactionAbortedError")).toEqual([]);
});

test("a primary that has not noticed the promotion calls none of its successor's transactions unknown", async () => {
  const { primary, standby, wire } = await pairInProcess();
  wire.blackHole();
  await standby.stop();
  const successor = await inProcess({ data: standby.data, standbyOf: wire.address });
  await promote(successor, { neverDetached: true });
  const id = await (await bankOn(successor)).commitOne();
  await expect(outcomeAt(primary, id)).rejects.toThrow(/waits for its standby/);
});

test("a backup that waits for a decision which the promoted standby aborts is never delivered", async () => {
  const { primary, standby, wire } = await pairInProcess();
  const transaction = await (await bankOn(primary, standby)).prepare();
  const held = wire.when("to-client", transaction.id, () => wire.blackHole());
  const told = transaction.commit().catch((error) => error.name);
  await held;
  const { client } = openChannel(primary.address, {});
  onTestEnd(() => client.close());
  const { path, requestSerialize, responseDeserialize } = logAdminService.Backup;
  const parts = client.makeServerStreamRequest(path, requestSerialize, responseDeserialize, {}).toArray();
  const backup = parts.then(
    () => "delivered",
    (error) => error.message,
  );
  await until(() => primary.logged("admin action").length + primary.logged("admin action refused").length > 0);

  wire.cut();
  await untilAlone(standby);
  await promote(standby, { neverDetached: true });
  resetWire(wire);
  await untilStatus(primary, { role: "migrated" });
  expect(await told).toBe("TransactionAbortedError");
  expect(await backup).toMatch(/UNAVAILABLE.*its standby/);
});

test("a standby detached in its absence and then promoted never contradicts its primary", async () => {
  const { primary, standby, wire } = await pairInProcess();
  wire.blackHole();
  wire.cut();
  await Promise.all([untilAlone(primary), untilAlone(standby)]);
  await detach(primary, { neverPromoted: true });
  const id = await (await bankOn(primary)).commitOne();

  expect(await promote(standby)).toMatchObject({ markedIncomplete: true });
  expect(await outcomeAt(standby, id)).toBe("OUTCOME_UNKNOWN");
  resetWire(wire);
  await until(() => primary.logged("a detached standby has been promoted; two servers are active").length > 0);
  expect(await outcomeAt(primary, id)).toBe("OUTCOME_COMMITTED");
});

test("a standby that is not promotable is promoted only by force, and then knows that it may lack decisions", async () => {
  const { primary, standby } = await pairInProcess();
  const bank = await bankOn(primary);
  const copied = await bank.commitOne();
  await detach(primary);
  const missed = await bank.commitOne();
  await expect(promote(primary)).rejects.toThrow(/is a primary/);
  await primary.stop();

  await untilAlone(standby);
  await expect(promote(standby, { neverDetached: true })).rejects.toThrow(/not promotable/);
  expect(await promote(standby, { neverDetached: true, force: true })).toMatchObject({ markedIncomplete: true });
  expect([await outcomeAt(standby, copied), await outcomeAt(standby, missed)]).toEqual([
    "OUTCOME_COMMITTED",
    "OUTCOME_UNKNOWN",
  ]);
});
