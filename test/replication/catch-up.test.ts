import { replicationService } from "../../src/replication/wire";
import { parseAddress } from "../../src/rpc/address";
import { memoryParticipant } from "../support/client";
import { inProcess } from "../support/coordinator";
import { eventually } from "../support/until";
import {
  bankOn,
  detach,
  migrate,
  outcomeAt,
  pairInProcess,
  plannedPair,
  promote,
  proxyTo,
  resetWire,
  statusOf,
  untilAlone,
  untilCaughtUp,
  untilStatus,
} from "./pair";

/** A primary's message as it is on the wire, behind gRPC's five bytes of framing. */
function framed(message) {
  const bytes = replicationService.Follow.responseSerialize(message);
  return Buffer.concat([Buffer.from([0, 0, 0, 0, bytes.length]), bytes]);
}
const HEAD = '"format":';
/** The start of an acknowledgement of a sequence number under 128. */
const APPLIED = Buffer.from([0, 0, 0, 6, 0x22, 4, 8]);

/** In the order in which they pass, with how things stand while that message is held back. */
const STEPS = [
  { name: "the welcome", direction: "to-client", bytes: HEAD },
  { name: "the snapshot's end", direction: "to-client", bytes: framed({ page: Buffer.alloc(0) }) },
  { name: "the snapshot's acknowledgement", direction: "to-server", bytes: APPLIED },
  { name: "the batch that records the need", direction: "to-client", bytes: HEAD, needed: true },
  { name: "the word that it is promotable", direction: "to-client", bytes: framed({ promotable: true }), needed: true },
  { name: "that word's acknowledgement", direction: "to-server", bytes: APPLIED, needed: true, promotable: true },
];

function holdAt(wire, step) {
  return new Promise<void>((resolve) => {
    const watch = (index) =>
      wire.when(STEPS[index].direction, STEPS[index].bytes, () => {
        if (STEPS[index] !== step) return watch(index + 1);
        wire.blackHole();
        resolve();
      });
    watch(0);
  });
}

test.each(["primary", "standby"])(
  "the %s crashes at each step, and the standby still catches up",
  async (victim) => {
    const pair = await plannedPair();
    const { primary, standby, wire } = pair;
    wire.blackHole();
    await Promise.all([primary.start(), standby.start()]);
    const bank = await bankOn(primary, standby);
    const before = await bank.commitOne();
    // This answer flushes the release, which would otherwise be a batch among the steps.
    expect(await outcomeAt(primary, before.replace(/^\w+/, "0".repeat(10)))).toBe("OUTCOME_UNKNOWN");

    for (const step of STEPS) {
      const held = holdAt(wire, step);
      resetWire(wire);
      await held;
      await pair[victim].kill();
      wire.cut();
      await pair[victim].start();

      const { name, needed = false, promotable = false } = step;
      await untilAlone(standby);
      await eventually(async () => expect([name, (await statusOf(primary)).serving]).toEqual([name, !needed]));
      expect([name, (await statusOf(standby)).replication.promotable]).toEqual([name, promotable]);
      if (!promotable) await expect(promote(standby)).rejects.toThrow(/not promotable|no copy of the log/);
    }

    resetWire(wire);
    await untilCaughtUp(primary, standby);
    const after = await bank.commitOne();
    await primary.kill();
    await untilAlone(standby);
    await promote(standby, { neverDetached: true });
    for (const id of [before, after]) expect(await outcomeAt(standby, id)).toBe("OUTCOME_COMMITTED");
  },
  180_000,
);

test("commits go on while a standby catches up, and an overflow starts its snapshot again", async () => {
  const primary = await inProcess({ limits: { maxReplicationBufferBytes: 4096 } });
  const wire = await proxyTo(parseAddress(primary.address).port);
  const bank = await bankOn(primary);
  const held = holdAt(wire, STEPS[1]);
  const standby = await inProcess({ standbyOf: wire.address });
  await held;

  const ids = [await bank.commitOne()];
  expect((await statusOf(primary)).replication).toMatchObject({ peer: standby.address, promotable: false });
  while ((await statusOf(primary)).replication) ids.push(await bank.commitOne());
  expect(ids.length).toBeLessThan(10);

  wire.heal();
  await untilCaughtUp(primary, standby);
  await primary.stop();
  await untilAlone(standby);
  await promote(standby, { neverDetached: true });
  for (const id of ids) expect(await outcomeAt(standby, id)).toBe("OUTCOME_COMMITTED");
});

test("batches that were written during the snapshot follow it", async () => {
  const primary = await inProcess();
  const wire = await proxyTo(parseAddress(primary.address).port);
  const bank = await bankOn(primary);
  const held = holdAt(wire, STEPS[1]);
  const standby = await inProcess({ standbyOf: wire.address });
  await held;
  bank.left.before.commit = () => Promise.reject(new Error("the database is down"));
  const transaction = await bank.prepare();
  await transaction.commit({ applyWaitMs: 0 });
  expect((await statusOf(primary)).replication.lagBatches).toBeGreaterThan(0);

  wire.heal();
  await untilCaughtUp(primary, standby);
  const { logId } = await statusOf(primary);
  expect(await statusOf(standby)).toMatchObject({ logId, epoch: 1, hasTransactionLogRecords: true });
  bank.left.before.commit = undefined;
  await untilStatus(standby, { hasTransactionLogRecords: false, replication: { lagBatches: 0 } });
});

test("a batch and a row that are larger than a gRPC message arrive whole", async () => {
  const limits = { maxReceiptBytes: 2 ** 23, maxMessageBytes: 2 ** 24 };
  const { primary, standby } = await pairInProcess({ limits });
  const bank = await bankOn(primary);
  // Six branches, since a command with a receipt must itself fit a message.
  const transaction = await bank.client.begin();
  const large = await memoryParticipant(bank.client, "large");
  large.store.before.commit = () => Promise.reject(new Error("the database is down"));
  for (let count = 0; count < 6; count++)
    await large.branch(transaction.id, (values: any) => values.push("x".repeat(2 ** 20)));
  await transaction.commit({ applyWaitMs: 0 });
  await large.close();
  expect(await statusOf(standby)).toMatchObject({ hasTransactionLogRecords: true });

  await detach(primary);
  const second = await inProcess({ standbyOf: primary.address });
  await untilCaughtUp(primary, second);
  await migrate(primary);
  expect(await statusOf(second)).toMatchObject({ initialRecoveredTransactionTotalCount: 1 });
});
