import { parseAddress } from "../../src/rpc/address";
import { callOnce } from "../../src/rpc/channel";
import { logAdminService } from "../../src/rpc/log-admin";
import { inProcess, unanim } from "../support/coordinator";
import { until } from "../support/until";
import {
  bankOn,
  detach,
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

/** A frozen log stands in for a slow disk. Gives the function that lets its writes go on. */
async function stallWrites({ address }) {
  await callOnce(address, {}, logAdminService.Freeze, { thawAfterMs: 60_000 }, 50_000);
  return () => callOnce(address, {}, logAdminService.Unfreeze, {}, 50_000);
}

test("with the standby frozen a commit waits, until the operator detaches it; woken, it joins again", async () => {
  const { primary, standby, wire } = await pairWithVictim("standby");
  const bank = await bankOn(primary);
  const transaction = await bank.prepare();
  standby.freeze();
  const committing = transaction.commit();
  await untilStatus(primary, { serving: false, replication: { connected: false, lagBatches: 1 } });
  expect(bank.left.calls).not.toContain("commit");

  const command = ["standby", "detach", "--address", primary.address, "--json"];
  const refusal = await unanim(command);
  expect([refusal.code, refusal.stderr]).toEqual([1, expect.stringMatching(/different outcomes.*--never-promoted/)]);
  expect((await unanim([...command, "--never-promoted"])).json).toEqual({
    standbyUrl: standby.address,
    standbyKnows: false,
  });
  await committing;
  expect(primary.logged("admin action refused")).toMatchObject([{ action: "standby detach", by: "anonymous" }]);

  await bank.expectSettled();

  await primary.stop();
  const restarted = await inProcess({ data: primary.data });
  expect(await statusOf(restarted)).toMatchObject({ serving: true, replication: null });
  wire.retarget(parseAddress(restarted.address).port);
  standby.thaw();
  await untilCaughtUp(restarted, standby);
});

test("a frozen standby whose detach was refused follows again when it wakes", async () => {
  const { primary, standby } = await pairWithVictim("standby");
  const bank = await bankOn(primary);
  standby.freeze();
  await expect(detach(primary)).rejects.toThrow(/--never-promoted/);
  standby.thaw();
  await untilCaughtUp(primary, standby);
  await bank.commitOne();
  expect(standby.logged("detached by the operator")).toEqual([]);
});

test("a standby follows again if its primary dies before a detach is on disk", async () => {
  const { primary, standby } = await pairWithVictim("primary");
  await stallWrites(primary);
  const detaching = detach(primary).catch(() => "cut short");
  await untilStatus(standby, { replication: { promotable: false } });
  await untilStatus(primary, { replication: null });
  await primary.kill();
  expect(await detaching).toBe("cut short");
  await primary.start();
  await untilCaughtUp(primary, standby);
});

test("a standby that returns and leaves again while its detach is being written holds nothing up", async () => {
  const { primary, standby, wire } = await pairInProcess();
  const bank = await bankOn(primary);
  const resumeWrites = await stallWrites(primary);
  await standby.stop();
  await untilAlone(primary);
  const first = detach(primary, { neverPromoted: true });
  await untilStatus(primary, { replication: null });

  const returned = await inProcess({ data: standby.data, standbyOf: wire.address });
  const isNeededAgain = () => primary.logged("the standby has caught up; commits wait for its disk too").length > 1;
  await until(async () => isNeededAgain() || /detach/.test((await statusOf(returned)).notServingReason));
  await returned.stop();
  const second = detach(primary, { neverPromoted: true });
  await resumeWrites();
  await untilStatus(primary, { serving: true, replication: null });
  await Promise.all([first, second]);
  await bank.commitOne();
});

test("a connected standby is detached under load with no error, and stays away until it is restarted", async () => {
  const { primary, standby } = await pairInProcess();
  const bank = await bankOn(primary);
  const stop = bank.load(4);
  await bank.untilMoreCommitted();
  expect(await detach(primary)).toMatchObject({ standbyUrl: standby.address, standbyKnows: true });
  await untilStatus(standby, {
    notServingReason: expect.stringMatching(/detached/),
    replication: { promotable: false },
  });
  await bank.untilMoreCommitted();
  expect((await detach(primary)).standbyUrl).toBeUndefined();

  await standby.stop();
  await untilCaughtUp(primary, await inProcess({ data: standby.data, standbyOf: primary.address }));
  await stop();
  expect(bank.errors()).toEqual([]);
});

test("a standby detached in its absence stops being promotable as soon as it hears its primary", async () => {
  const { primary, standby, wire } = await pairInProcess();
  wire.blackHole();
  wire.cut();
  await untilAlone(primary);
  await detach(primary, { neverPromoted: true });
  await untilCaughtUp(primary, await inProcess({ standbyOf: primary.address }));
  expect((await statusOf(standby)).replication.promotable).toBe(true);

  resetWire(wire);
  await untilStatus(standby, {
    notServingReason: expect.stringMatching(/has another standby/),
    replication: { promotable: false },
  });
});

test("a primary that is shut down while it waits for its standby stops cleanly, and announces nothing", async () => {
  const { primary, standby, wire } = await pairInProcess();
  const bank = await bankOn(primary, standby);
  const transaction = await bank.prepare();
  const held = wire.when("to-client", transaction.id, () => wire.blackHole());
  const committing = transaction.commit().catch((error) => error.name);
  await held;
  wire.cut();
  await Promise.all([untilAlone(primary), untilAlone(standby)]);
  await primary.stop();

  await promote(standby, { neverDetached: true });
  expect([await committing, await outcomeAt(standby, transaction.id)]).toEqual([
    "TransactionAbortedError",
    "OUTCOME_ABORTED",
  ]);
  await bank.expectSettled();
  expect(bank.left.committed).toEqual([]);
});
