import pino from "pino";
import { restoreLog } from "../../src/log/maintenance/restore";
import { temporaryDirectory } from "../support/cleanup";
import { clientOf } from "../support/client";
import { inProcess, serve, unanim } from "../support/coordinator";
import { gate, until } from "../support/until";
import {
  bankOn,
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

function watchedLogger() {
  const { opened, open } = gate();
  return { logger: pino({}, { write: (line) => line.includes('"admin action"') && open() }), actionTaken: opened };
}

test("under load the coordinator moves and moves back, and no caller sees an error", async () => {
  const { primary: a, standby: b } = await levelPair();
  const bank = await bankOn(a);
  const early = await bank.commitOne();
  const stop = bank.load(16);
  await bank.untilMoreCommitted();

  const moved = await bank.flatOutFor(unanim(["migrate", "--address", a.address, "--json"]));
  expect([moved.code, moved.json]).toEqual([0, { url: b.address, confirmed: true }]);
  const urls = { migratedCoordinatorUrl: b.address, previousCoordinatorUrl: a.address };
  expect(await statusOf(a)).toMatchObject({ role: "migrated", serving: false, ...urls });
  expect(await statusOf(b)).toMatchObject({ role: "active", serving: true, replication: null, ...urls });
  expect(a.logged("admin action")).toMatchObject([{ action: "migrate", by: "anonymous" }]);
  await bank.untilMoreCommitted();

  await a.stop();
  a.args.push("--standby-of", b.address);
  await a.start();
  await untilCaughtUp(b, a);
  expect(await migrate(b)).toEqual({ url: a.address, confirmed: true });
  await bank.untilMoreCommitted();
  // Each names the other with --standby-of now, so the retired one follows by itself.
  await untilCaughtUp(a, b);
  await stop();

  expect(bank.errors()).toEqual([]);
  await bank.expectSettled();
  expect(await outcomeAt(a, early)).toBe("OUTCOME_COMMITTED");
  for (const server of [a, b]) {
    expect(await statusOf(server)).toMatchObject({
      migratedCoordinatorUrl: a.address,
      previousCoordinatorUrl: b.address,
    });
  }
});

test("the old copy redirects for ever, under any URL, and the successor restarts with the flags it had", async () => {
  const { primary, standby } = await levelPair();
  await migrate(primary);
  expect(await migrate(primary)).toEqual({ url: standby.address, confirmed: true });
  await Promise.all([primary.kill(), standby.kill()]);
  const [elsewhere] = await Promise.all([serve(["--data", primary.data]), standby.start()]);

  expect(await statusOf(elsewhere)).toMatchObject({ role: "migrated", migratedCoordinatorUrl: standby.address });
  await expect(promote(elsewhere, { force: true })).rejects.toThrow(/never serves again/);
  const { id } = await clientOf(elsewhere.address).begin();
  expect(await outcomeAt(standby, id)).toBe("OUTCOME_PENDING");
  await untilStatus(standby, { role: "active", migratedCoordinatorUrl: standby.address });
});

test("a log that is served under another URL reports both, across restarts", async () => {
  const servedAs = async (advertise, data?) => {
    const server = await inProcess({ advertise, ...(data && { data }) });
    const { migratedCoordinatorUrl, previousCoordinatorUrl } = await statusOf(server);
    await server.stop();
    return { data: server.data, urls: [migratedCoordinatorUrl, previousCoordinatorUrl] };
  };
  const { data, urls } = await servedAs("old.example:7420");
  expect(urls).toEqual([null, null]);
  expect((await servedAs("old.example:7420", data)).urls).toEqual([null, null]);
  expect((await servedAs("new.example:7420", data)).urls).toEqual(["new.example:7420", "old.example:7420"]);
  expect((await servedAs("new.example:7420", data)).urls).toEqual(["new.example:7420", "old.example:7420"]);
});

test("a running transaction may finish, and one that outlasts the drain is aborted", async () => {
  const { logger, actionTaken } = watchedLogger();
  const { primary, standby } = await pairInProcess({ logger });
  const bank = await bankOn(primary);
  const quick = await bank.prepare("quick");
  const migrating = migrate(primary, { drainMs: 50_000 });
  await actionTaken;
  await quick.commit();
  await migrating;

  await primary.stop();
  const back = await inProcess({ data: primary.data, standbyOf: standby.address });
  await untilCaughtUp(standby, back);
  const slow = await bank.prepare("slow");
  await migrate(standby, { drainMs: 0 });
  await expect(slow.commit()).rejects.toMatchObject({ name: "TransactionAbortedError" });
  await bank.expectSettled();
  expect(bank.left.committed).toEqual(["quick"]);
});

test("a migration is refused without a standby that is connected, and by the standby itself", async () => {
  await expect(migrate(await inProcess())).rejects.toThrow(/there is no standby to move to/);
  const { primary, standby } = await pairInProcess();
  await expect(migrate(standby)).rejects.toThrow(/this is not the primary/);
  await standby.stop();
  await untilAlone(primary);
  await expect(migrate(primary)).rejects.toThrow(/is not connected; nothing has moved/);
});

test("a standby that is lost during the drain leaves the primary where it was", async () => {
  const { logger, actionTaken } = watchedLogger();
  const { primary, standby, wire } = await pairInProcess({ logger });
  const bank = await bankOn(primary);
  await bank.prepare();
  void actionTaken.then(() => {
    wire.blackHole();
    wire.cut();
  });
  await expect(migrate(primary, { drainMs: 1000 })).rejects.toThrow(/nothing has moved/);
  resetWire(wire);
  await untilCaughtUp(primary, standby);
  await bank.commitOne();
});

describe.each(["primary", "standby"])("the %s crashes", (victim) => {
  async function loadedPair() {
    const pair = await pairWithVictim(victim);
    const bank = await bankOn(pair.primary, pair.standby);
    const early = await bank.commitOne();
    const stop = bank.load(2);
    const expectServing = async (server) => {
      await untilStatus(server, { role: "active", serving: true });
      await bank.untilMoreCommitted(5);
      await stop();
      await bank.expectSettled();
      expect(await outcomeAt(server, early)).toBe("OUTCOME_COMMITTED");
    };
    return { ...pair, crashing: pair[victim], bank, expectServing };
  }

  test("during the drain, and the move goes ahead only if the primary lives", async () => {
    const { primary, standby, crashing, bank, expectServing } = await loadedPair();
    const running = await bank.prepare();
    const migrating = migrate(primary, { drainMs: 50_000 }).catch((error) => error);
    await until(() => primary.logged("admin action").length > 0);
    await crashing.kill();
    await untilAlone(crashing === primary ? standby : primary);
    await crashing.start();
    await untilCaughtUp(primary, standby);
    await running.rollback();

    expect((await migrating).url).toBe(crashing === primary ? undefined : standby.address);
    await expectServing(crashing === primary ? primary : standby);
  });

  test("with the hand-over on the primary's disk only, and the standby takes over later", async () => {
    const { primary, standby, wire, crashing, expectServing } = await loadedPair();
    const held = wire.when("to-client", "hand-over", () => wire.blackHole());
    migrate(primary).catch(() => undefined);
    await held;
    await crashing.kill();
    await crashing.start();
    await untilStatus(primary, { role: "migrated", serving: false, migratedCoordinatorUrl: standby.address });
    expect(await statusOf(standby)).toMatchObject({ role: "standby", serving: false });

    resetWire(wire);
    await expectServing(standby);
  });

  test("after the takeover, before the primary has heard of it", async () => {
    const { primary, standby, wire, crashing, expectServing } = await loadedPair();
    void wire.when("to-client", "hand-over", () => wire.blackHole("to-server"));
    migrate(primary).catch(() => undefined);
    await untilStatus(standby, { role: "active" });
    await crashing.kill();
    await crashing.start();
    await expectServing(standby);

    resetWire(wire);
    await untilStatus(primary, { role: "migrated" });
    expect(await migrate(primary)).toEqual({ url: standby.address, confirmed: true });
  });
});

test("if the successor's disk is lost, a backup and the old primary's archive give every decision back", async () => {
  const [archiveDir, backup, data] = [temporaryDirectory(), temporaryDirectory(), temporaryDirectory()];
  const { primary, standby } = await pairInProcess({ archiveDir });
  expect((await unanim(["backup", backup, "--address", primary.address])).code).toBe(0);
  const id = await (await bankOn(primary)).commitOne();
  await migrate(primary);
  await Promise.all([primary.stop(), standby.stop()]);
  await restoreLog({ backup, directory: data, archiveDirectory: archiveDir });
  expect(await outcomeAt(await inProcess({ data }), id)).toBe("OUTCOME_COMMITTED");
});
