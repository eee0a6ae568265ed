import { once } from "node:events";
import { existsSync, rmSync } from "node:fs";
import { createServer } from "node:net";
import { checkSuccessor } from "../../src/cli/log/successor-check";
import { restoreLog } from "../../src/log";
import { packagePath } from "../../src/package-root";
import { parseAddress } from "../../src/rpc/address";
import { refusal } from "../log/entries";
import { newPath } from "../log/log-files";
import { inProcess, unanim } from "../support/coordinator";
import { bankOn, migrate, outcomeAt, pairInProcess, promote, resetWire, untilAlone, untilStatus } from "./pair";

const restore = (source, data, ...flags) => unanim(["restore", source, "--data", data, ...flags]);
const failure = (message) => ({ code: 1, stderr: expect.stringMatching(message) });

test("a retired copy is restored once its successor is lost, and not before", async () => {
  const { primary, standby } = await pairInProcess();
  const bank = await bankOn(primary, standby);
  const before = await bank.commitOne();
  await migrate(primary);
  const after = await bank.commitOne();
  const data = newPath();
  for (const flags of [[], ["--successor-lost"]]) {
    expect(await restore(primary.data, data, ...flags)).toMatchObject(failure(`${standby.address} still has the log`));
  }
  expect(existsSync(data)).toBe(false);

  await Promise.all([primary.stop(), standby.stop()]);
  rmSync(standby.data, { recursive: true });
  expect(await unanim(["backup", newPath(), "--from", primary.data])).toMatchObject(failure(/retired.*unanim restore/));
  const { code, stdout, stderr } = await restore(primary.data, data);
  expect([code, stdout, stderr]).toEqual([
    0,
    expect.stringContaining("Epochs marked incomplete: 1."),
    expect.stringMatching(/retired copy.*must never run again/),
  ]);
  const restored = await inProcess({ data });
  expect([await outcomeAt(restored, before), await outcomeAt(restored, after)]).toEqual([
    "OUTCOME_COMMITTED",
    "OUTCOME_UNKNOWN",
  ]);
});

test("where something at the successor's address does not say what it holds, the operator must confirm the loss", async () => {
  const { primary, standby } = await pairInProcess();
  await migrate(primary);
  await Promise.all([primary.stop(), standby.stop()]);
  const mute = createServer((socket) => socket.destroy()).listen(parseAddress(standby.address));
  try {
    expect(await restore(primary.data, newPath())).toMatchObject(failure(/may still have the log.*--successor-lost/));
    expect(await restore(primary.data, newPath(), "--successor-lost")).toMatchObject({ code: 0 });
  } finally {
    mute.close();
  }
});

test("a successor that is still starting is not taken for one without the log", async () => {
  const { primary, standby } = await pairInProcess();
  await migrate(primary);
  await Promise.all([primary.stop(), standby.stop()]);
  // Its start waits for an answer from the server that it once followed.
  const mute = createServer().listen(parseAddress(primary.address));
  const asked = once(mute, "connection");
  const starting = inProcess({ data: standby.data, listen: standby.address, standbyOf: primary.address });
  const [socket] = await asked;
  try {
    await expect(checkSuccessor(primary.data, {})).rejects.toThrow(/may still have the log.*starting/);
  } finally {
    socket.destroy();
    mute.close();
    await starting;
  }
});

test("a successor that has come back as a standby with no copy does not hold up a restore", async () => {
  const { primary, standby } = await pairInProcess();
  await migrate(primary);
  await Promise.all([primary.stop(), standby.stop()]);
  await inProcess({ listen: standby.address, standbyOf: primary.address });
  expect(await checkSuccessor(primary.data, {})).toBe(true);
});

test("a primary that gave way to a promotion is never restored", async () => {
  const { primary, standby, wire } = await pairInProcess();
  wire.blackHole();
  await untilAlone(standby);
  await promote(standby, { neverDetached: true });
  resetWire(wire);
  await untilStatus(primary, { role: "migrated" });
  await Promise.all([primary.stop(), standby.stop()]);
  expect(await restore(primary.data, newPath(), "--successor-lost")).toMatchObject(failure(/standby was promoted/));
});

test("of the copies that the release retired, one that migrated is restored, and one that was deposed is not", async () => {
  const restoreFixture = (name) => {
    const backup = packagePath("test", "fixtures", "version-1-retired", name);
    return restoreLog({ backup, directory: newPath(), successorIsLost: true });
  };
  expect(await restoreFixture("migrated")).toMatchObject({ kind: "ordinary" });
  await expect(restoreFixture("deposed")).rejects.toMatchObject(refusal("not-servable", /standby was promoted/));
});
