import {
  chmodSync,
  copyFileSync,
  cpSync,
  existsSync,
  readdirSync,
  readFileSync,
  renameSync,
  rmSync,
  statSync,
  truncateSync,
  utimesSync,
  writeFileSync,
} from "node:fs";
import { join } from "node:path";
import { LogReader, markIncomplete, restoreLog } from "../../../src/log";
import { detach, untilCaughtUp, untilStatus } from "../../replication/pair";
import { clientOf, memoryParticipant } from "../../support/client";
import { inProcess } from "../../support/coordinator";
import { until } from "../../support/until";
import { Entry, internalsOf, openLog, refusal, textsIn } from "../entries";
import { copyOf, newPath } from "../log-files";

const remove = (path) => rmSync(path, { recursive: true });
const rename = (path) => renameSync(path, `${path}.old`);
const truncate = (path) => truncateSync(path, Math.floor(statSync(path).size / 2));
function replace(path) {
  rename(path);
  cpSync(`${path}.old`, path, { recursive: true });
}
function empty(directory) {
  for (const name of readdirSync(directory)) remove(join(directory, name));
}

async function logWithRecord(options = {}) {
  const directory = newPath();
  const opened = await openLog(directory, options);
  const write = (text) => opened.log.flush(opened.log.store(new Entry(text, opened.events)));
  const failure = new Promise((resolve) => internalsOf(opened.log).onFailure(resolve));
  await write("kept");
  return { ...opened, directory, write, failure };
}

const FILES = ["log.db", "log.db-wal", "log.db-shm", "log.witness"];
const MISHAPS = [
  ...[".", "log.lock", ...FILES].flatMap((name) => [remove, replace].map((mishap) => [mishap.name, name, mishap])),
  ...[".", "log.db-wal"].map((name) => ["rename", name, rename]),
  ...FILES.map((name) => ["truncate", name, truncate]),
] as [string, string, (path: string) => void][];

test.each(MISHAPS)("after a %s of %s, nothing more is announced, and no open hides a loss", async (_, name, mishap) => {
  const { log, directory, write, events } = await logWithRecord();
  mishap(join(directory, name));
  await expect(write("doubtful")).rejects.toMatchObject(refusal("io", /while the log was open/));
  expect(events).toEqual(["disk kept", "error doubtful"]);
  await log.close();
  expect([["kept"], "damaged"]).toContainEqual(await textsIn(directory).catch(({ code }) => code));
});

test.each(["log.db", "log.db-wal"])("an older %s that is copied over the one in use is noticed", async (name) => {
  const { log, directory, write } = await logWithRecord();
  await log.checkpoint();
  await write("older");
  const older = readFileSync(join(directory, name));
  await log.checkpoint();
  await write("newer");
  if (name === "log.db") await log.checkpoint();
  expect(statSync(join(directory, name)).size).toBe(older.length);
  writeFileSync(join(directory, name), older);
  await expect(write("doubtful")).rejects.toMatchObject(refusal("io", /while the log was open/));
});

test("a write-ahead file that is cut short in the middle of a write is noticed", async () => {
  for (let round = 0; round < 8; round += 2) {
    const { log, directory, write, failure } = await logWithRecord();
    const writing = write("x".repeat(500_000)).catch(() => undefined);
    await new Promise((resolve) => setTimeout(resolve, round));
    truncateSync(join(directory, "log.db-wal"), 100);
    await writing;
    expect(await failure).toMatchObject(refusal("io"));
    await log.close();
  }
});

test("an idle log notices by itself, and saves what a deleted write-ahead file held", async () => {
  const { directory, failure } = await logWithRecord();
  remove(join(directory, "log.db-wal"));
  expect(await failure).toMatchObject(refusal("io", /log.db-wal was deleted or moved/));
  expect(await textsIn(copyOf(directory))).toEqual(["kept"]);
});

test("looking at the files, copying them and touching them is harmless", async () => {
  const { log, directory, write } = await logWithRecord();
  const reader = await LogReader.open({ directory });
  await reader.verify().finally(() => reader.close());
  for (const name of FILES) {
    copyFileSync(join(directory, name), newPath());
    utimesSync(join(directory, name), 1, 1);
    chmodSync(join(directory, name), 0o640);
  }
  // Enough for SQLite to start its write-ahead file again.
  for (let i = 0; i < 6; i++) await write("x".repeat(1_000_000));
  await log.close();
  expect(await textsIn(directory)).toHaveLength(7);
});

describe("the next open", () => {
  async function lose(mishap) {
    const { log, directory, write } = await logWithRecord();
    const backup = newPath();
    await log.backup(backup);
    const older = copyOf(directory);
    await write("later");
    mishap(directory, older);
    await expect(log.close()).rejects.toMatchObject(refusal("io"));
    return { directory, backup };
  }

  test.each([
    ["deleted", remove],
    ["emptied", empty],
  ])("starts no new log in a directory that was %s, until the note is deleted", async (_, mishap) => {
    const { directory } = await lose(mishap);
    await expect(openLog(directory)).rejects.toMatchObject(refusal("damaged", /vanished.*unanim restore.*\.lost/));
    for (const note of [`${directory}.lost`, join(directory, "log.lost")]) rmSync(note, { force: true });
    expect(await textsIn(directory)).toEqual([]);
  });

  test("takes a backup that was restored in the same place", async () => {
    const { directory, backup } = await lose(empty);
    await restoreLog({ backup, directory });
    expect(await textsIn(directory)).toEqual(["kept"]);
    expect(existsSync(`${directory}.lost`)).toBe(false);
  });

  test("takes the directory when it is moved back", async () => {
    const { directory } = await lose(rename);
    renameSync(`${directory}.old`, directory);
    expect(await textsIn(directory)).toEqual(["kept", "later"]);
  });

  test("refuses an older copy that took its place, until the loss is accepted", async () => {
    const { directory } = await lose((path, older) => (remove(path), renameSync(older, path)));
    await expect(openLog(directory)).rejects.toMatchObject(refusal("damaged", /lost its last 1 write/));
    await markIncomplete({ directory });
    expect(await textsIn(directory)).toEqual(["kept"]);
  });
});

describe("the archive", () => {
  const segmentIn = (directory) => join(directory, readdirSync(directory).sort()[0]);

  test.each([
    ["directory is deleted", remove],
    ["directory is replaced", replace],
    ["lock is deleted", (directory) => remove(join(directory, "log.lock"))],
    ["segment is deleted", (directory) => remove(segmentIn(directory))],
    ["segment is cut short", (directory) => truncate(segmentIn(directory))],
  ])("fails the log when its %s, and is whole again after the next open", async (_, mishap) => {
    const [archiveDirectory, backup, restored] = [newPath(), newPath(), newPath()];
    const { log, directory, write } = await logWithRecord({ archiveDirectory });
    await log.backup(backup);
    mishap(archiveDirectory);
    await expect(write("doubtful")).rejects.toMatchObject(refusal("io", /while the log was open/));
    await log.close();
    const texts = await textsIn(directory, { archiveDirectory });
    await restoreLog({ backup, directory: restored, archiveDirectory });
    expect(await textsIn(restored)).toEqual(texts);
  });

  test("is watched while the log is idle", async () => {
    const archiveDirectory = newPath();
    const { failure } = await logWithRecord({ archiveDirectory });
    remove(archiveDirectory);
    expect(await failure).toMatchObject(refusal("io", /deleted or moved/));
  });
});

describe("a server", () => {
  const faultOf = (server) => {
    let fault;
    server.stopped.catch((error) => (fault = error));
    return until(() => fault);
  };

  test("whose directory is deleted stops being ready, and does not start again on a new log", async () => {
    const server = await inProcess({ data: newPath(), http: "127.0.0.1:0" });
    const isReady = () =>
      fetch(new URL("readyz", server.httpUrl)).then(
        ({ ok }) => ok,
        () => false,
      );
    expect(await isReady()).toBe(true);
    remove(server.data);
    expect(await faultOf(server)).toMatchObject(refusal("io"));
    expect(await isReady()).toBe(false);
    await expect(inProcess({ data: server.data })).rejects.toMatchObject(refusal("damaged", /vanished/));
  });

  test("whose write-ahead file is deleted acknowledges no more, and after a restart knows every commit", async () => {
    const server = await inProcess({ data: newPath() });
    const client = clientOf(server.address);
    const orders = await memoryParticipant(client, "orders");
    const commit = () => client.transaction(({ id }) => orders.branch(id, (rows: any) => rows.push(id)).then(() => id));
    const id = await commit();
    remove(join(server.data, "log.db-wal"));
    commit().catch(() => undefined);
    await faultOf(server);
    expect(orders.store.committed).toEqual([id]);
    expect(await clientOf((await inProcess({ data: server.data })).address).outcome(id)).toBe("committed");
  });

  test("that is an idle standby stops too, and can start again on an empty directory", async () => {
    const primary = await inProcess();
    const options = { data: newPath(), standbyOf: primary.address };
    const standby = await inProcess(options);
    await untilCaughtUp(primary, standby);
    remove(standby.data);
    expect(await faultOf(standby)).toMatchObject(refusal("io"));
    await untilStatus(primary, { serving: false });
    await detach(primary, { neverPromoted: true });
    await untilCaughtUp(primary, await inProcess(options));
  });
});
