import Database from "better-sqlite3";
import { readFileSync, rmSync, statSync, truncateSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { LogReader, markIncomplete } from "../../../src/log";
import { temporaryDirectory } from "../../support/cleanup";
import { fillLog, internalsOf, openLog, refusal, textsIn } from "../entries";
import { copyOf, fingerprint, flip, sizeOfFiles } from "../log-files";

const TEXTS = Array.from({ length: 100 }, (_, index) => `record ${index};`.padEnd(200));

async function verify(directory) {
  const reader = await LogReader.open({ directory });
  return reader.verify().finally(() => reader.close());
}

async function closedLog() {
  const directory = temporaryDirectory();
  await fillLog(directory, TEXTS);
  return directory;
}

/** Its last two records are only in the write-ahead file. */
async function crashedLog() {
  const directory = temporaryDirectory();
  const { log, store } = await openLog(directory);
  store("folded in");
  await log.checkpoint();
  for (const text of ["last but one", "last"]) await (store(text), log.flush());
  return copyOf(directory);
}

test.each([
  ["a flipped bit in a record", (path) => flip(path, "record 50;"), /position 52 fails its checksum/],
  ["a flipped bit in the head", (path) => flip(path, "nextPosition"), /head fails its checksum/],
  ["a flipped bit in SQLite's header", (path) => flip(path, 3), /not a database/],
  ["a flipped bit in the schema", (path) => flip(path, "body BLOB"), /SQLite says/],
  ["a truncated file", (path) => truncateSync(path, statSync(path).size - 4096), /malformed/],
  ["a file that is a few bytes short", (path) => truncateSync(path, statSync(path).size - 9), /damaged/],
  ["a file of one byte", (path) => truncateSync(path, 1), /not a Unanim log/],
  ["an empty file", (path) => truncateSync(path), /is empty/],
  ["a missing database", (path) => rmSync(path), /is missing/],
])("%s stops an open and a verify, with advice", async (_, harm, message) => {
  const directory = await closedLog();
  harm(join(directory, "log.db"));
  for (const use of [verify, openLog, openLog]) {
    await expect(use(directory)).rejects.toMatchObject(
      refusal("damaged", new RegExp(`(?=.*${message.source}).*restore`)),
    );
  }
});

test("no flipped bit is taken for a different log", async () => {
  const original = await closedLog();
  const size = statSync(join(original, "log.db")).size;
  // The number of cells in each page, and a spread of other places.
  const cellCounts = Array.from({ length: size / 4096 }, (_, page) => page * 4096 + 4);
  for (const offset of [...cellCounts, ...cellCounts.map((offset, page) => offset + 4090 - 211 * page)]) {
    const directory = copyOf(original);
    flip(join(directory, "log.db"), offset);
    expect([TEXTS, "damaged"]).toContainEqual(await textsIn(directory).catch((error) => error.code));
  }
});

test.each([
  ["has a flipped bit", (path) => flip(path, "last but one")],
  ["is truncated", (path) => truncateSync(path, 100)],
  ["is missing", (path) => rmSync(path)],
])("a write-ahead file that %s is refused untouched, until the loss is accepted", async (_, harm) => {
  const directory = await crashedLog();
  harm(join(directory, "log.db-wal"));
  const before = fingerprint(directory);
  await expect(openLog(directory)).rejects.toMatchObject(refusal("damaged", /lost its last 2 .*mark-incomplete/));
  expect(fingerprint(directory)).toEqual(before);
  await markIncomplete({ directory });
  const { log, texts } = await openLog(directory);
  expect([texts, internalsOf(log).epochs[0].incomplete]).toEqual([["folded in"], true]);
});

test("a write that was torn before it was announced is dropped", async () => {
  const directory = await crashedLog();
  const path = join(directory, "log.db-wal");
  writeFileSync(path, readFileSync(path).subarray(32, 3000), { flag: "a" });
  expect(await textsIn(directory)).toEqual(["folded in", "last but one", "last"]);
});

test("a newer format is refused untouched", async () => {
  const directory = await closedLog();
  new Database(join(directory, "log.db")).exec("PRAGMA user_version = 2").close();
  const before = fingerprint(directory);
  await expect(openLog(directory)).rejects.toMatchObject(refusal("newer-format", /format 2/));
  expect(fingerprint(directory)).toEqual(before);
});

test("a path that is a file is refused", async () => {
  const path = join(temporaryDirectory(), "file");
  writeFileSync(path, "mine");
  await expect(openLog(path)).rejects.toMatchObject(refusal("io", /file/));
  expect(readFileSync(path, "utf8")).toBe("mine");
});

test("marking can start at an earlier epoch, and only at one that exists", async () => {
  const directory = temporaryDirectory();
  await expect(markIncomplete({ directory })).rejects.toMatchObject(refusal("no-log"));
  for (let epoch = 1; epoch <= 3; epoch++) await fillLog(directory, []);
  await expect(markIncomplete({ directory, fromEpoch: 4 })).rejects.toMatchObject(refusal("misuse", /1 to 3/));
  const { epochs } = await markIncomplete({ directory, fromEpoch: 2 });
  expect(epochs.map((epoch) => epoch.incomplete)).toEqual([false, true, true, false]);
});

test("a reader sees a crashed log whole, and changes no file", async () => {
  const directory = await crashedLog();
  const before = fingerprint(directory);
  expect(await verify(directory)).toMatchObject({ liveRecordCount: 3, kind: "ordinary", format: 1 });
  expect(fingerprint(directory)).toEqual(before);
  expect(readFileSync(join(directory, "DO-NOT-TOUCH.txt"), "utf8")).toMatch(/Do not edit, delete/);
});

test("a checkpoint gives space back, although one record stays", async () => {
  const directory = temporaryDirectory();
  const { log, store } = await openLog(directory);
  const entries = Array.from({ length: 5000 }, () => store("x".repeat(500)));
  await log.checkpoint();
  expect(sizeOfFiles(directory)).toBeGreaterThan(2_500_000);
  for (const entry of entries.slice(0, -1)) log.release(entry);
  await log.flush();
  expect((await verify(directory)).freeBytes).toBeGreaterThan(2_000_000);
  await log.checkpoint();
  expect(sizeOfFiles(directory)).toBeLessThan(100_000);
});
