import fc from "fast-check";
import { copyFileSync, existsSync, readFileSync, rmSync, statSync, truncateSync } from "node:fs";
import { basename, join } from "node:path";
import { markIncomplete, pruneArchive, rekeyLog, restoreLog } from "../../../src/log";
import { decodeSegment } from "../../../src/log/archive/segments";
import { temporaryDirectory } from "../../support/cleanup";
import { fillLog, openLog, refusal, textsIn } from "../entries";
import { copyOf, flip, newPath, pathsIn } from "../log-files";

const SEGMENT_BYTES = 2000;
const numbered = (from, to) => Array.from({ length: to - from }, (_, index) => `record ${from + index};`);
const segmentsIn = (archive) => pathsIn(archive).filter((path) => path.endsWith(".segment"));
const segmentWith = (archive, text) => segmentsIn(archive).find((path) => readFileSync(path).includes(text));

/** Thirty records, one to a batch, with a backup after the tenth and a restart after the fifteenth. */
async function archivedLog() {
  const [directory, archiveDirectory, backup] = [newPath(), newPath(), newPath()];
  const options = { archiveDirectory, archiveSegmentBytes: SEGMENT_BYTES };
  for (const texts of [numbered(0, 15), numbered(15, 30)]) {
    const { log, store } = await openLog(directory, options);
    for (const text of texts) {
      store(text);
      await (text === "record 9;" ? log.backup(backup) : log.flush());
    }
    await log.close();
  }
  return { directory, archiveDirectory, backup, options };
}

async function rollForward({ backup, archiveDirectory }, { archiveIsComplete = false, key = undefined } = {}) {
  const directory = newPath();
  const report = await restoreLog({ backup, directory, archiveDirectory, archiveIsComplete }).catch((error) => {
    expect(existsSync(directory)).toBe(false);
    throw error;
  });
  const incomplete = report.epochs.filter((epoch) => epoch.incomplete).map((epoch) => epoch.number);
  return { ...report.rolledForward, incomplete, directory, texts: await textsIn(directory, { key }) };
}

test("a backup rolls forward across segments and restarts, and is complete only on the operator's word", async () => {
  const log = await archivedLog();
  const sizes = segmentsIn(log.archiveDirectory).map((path) => statSync(path).size);
  expect(sizes.length).toBeGreaterThan(5);
  expect(Math.max(...sizes)).toBeLessThanOrEqual(SEGMENT_BYTES);
  const expected = { texts: numbered(0, 30), batchCount: 21, tornTail: false };
  expect(await rollForward(log)).toMatchObject({ ...expected, incomplete: [2] });
  expect(await rollForward(log, { archiveIsComplete: true })).toMatchObject({ ...expected, incomplete: [] });
});

test("a torn tail is left out, and a log that restarts after it mends the archive", async () => {
  const log = await archivedLog();
  const last = segmentsIn(log.archiveDirectory).at(-1);
  truncateSync(last, statSync(last).size - 5);
  expect(await rollForward(log)).toMatchObject({ texts: numbered(0, 29), tornTail: true });
  const { log: restarted, recovered } = await openLog(log.directory, log.options);
  restarted.release(recovered[0]);
  await restarted.close();
  expect(await rollForward(log)).toMatchObject({ texts: numbered(1, 30), tornTail: false });
});

test("a gap, damage and a foreign segment are refused", async () => {
  const log = await archivedLog();
  const otherArchive = newPath();
  await fillLog(newPath(), ["other"], { archiveDirectory: otherArchive });
  const [foreign] = segmentsIn(otherArchive);
  const middle = (archive) => segmentWith(archive, "record 20;");
  for (const [harm, message] of [
    [(archive) => rmSync(middle(archive)), /gap after batch/],
    [
      (archive) =>
        segmentsIn(archive)
          .slice(0, -1)
          .forEach((path) => rmSync(path)),
      /gap after batch 11/,
    ],
    [
      (archive) =>
        segmentsIn(archive)
          .slice(1)
          .forEach((path) => rmSync(path)),
      /gap .* before the backup/,
    ],
    [(archive) => segmentsIn(archive).forEach((path) => rmSync(path)), /no archive segments/],
    [(archive) => flip(middle(archive), -1), /damaged at its end/],
    [(archive) => flip(middle(archive), 20), /damaged at its start/],
    [(archive) => flip(segmentsIn(archive).at(-1), 250), /damaged at byte/],
    [(archive) => copyFileSync(foreign, join(archive, basename(foreign))), /another log/],
    [(archive) => copyFileSync(foreign, middle(archive)), /another log/],
  ] as const) {
    const archiveDirectory = copyOf(log.archiveDirectory);
    harm(archiveDirectory);
    await expect(rollForward({ ...log, archiveDirectory })).rejects.toMatchObject(refusal("bad-archive", message));
  }
});

test("the archive carries on through a run without it, a rekey and a restore", async () => {
  const log = await archivedLog();
  const key = Buffer.alloc(32, 3);
  await fillLog(log.directory, ["unarchived"]);
  await rekeyLog({ directory: log.directory, newKey: key });
  await fillLog(log.directory, ["rekeyed"], { ...log.options, key });
  await fillLog((await rollForward(log, { key })).directory, ["restored"], { ...log.options, key });
  expect((await rollForward(log, { key })).texts).toEqual([...numbered(0, 30), "unarchived", "rekeyed", "restored"]);
});

test("an archive refuses a second writer, a new log, and a log that has gone back in time", async () => {
  const { directory, options, backup } = await archivedLog();
  const snapshot = copyOf(directory);
  const { log } = await openLog(directory, options);
  await expect(openLog(snapshot, options)).rejects.toMatchObject(refusal("locked", /archive/));
  await log.close();
  const empty = temporaryDirectory();
  await expect(openLog(empty, options)).rejects.toMatchObject(refusal("bad-archive", /another log/));
  expect(existsSync(join(empty, "log.db"))).toBe(false);
  await expect(openLog(empty, { archiveDirectory: empty })).rejects.toMatchObject(refusal("locked", /of its own/));
  await expect(openLog(empty, { archiveDirectory: backup })).rejects.toMatchObject(refusal("misuse", /holds a log/));
  await expect(openLog(snapshot, options)).rejects.toMatchObject(refusal("damaged", /gone back in time/));
  await markIncomplete({ directory: snapshot });
  expect(await textsIn(snapshot, options)).toHaveLength(30);
});

test("a log that is behind its archive stays refused after a rekey, or a restore that was wrongly called complete", async () => {
  const [directory, archiveDirectory, restored] = [newPath(), newPath(), newPath()];
  const { log, store } = await openLog(directory, { archiveDirectory });
  const [snapshot, shortArchive] = [copyOf(directory), copyOf(archiveDirectory)];
  for (const text of numbered(0, 3)) await (store(text), log.flush());
  await log.close();
  await restoreLog({ backup: snapshot, directory: restored, archiveDirectory: shortArchive, archiveIsComplete: true });
  const key = Buffer.alloc(32, 3);
  await rekeyLog({ directory: snapshot, newKey: key });
  const goneBack = refusal("damaged", /gone back in time/);
  await expect(openLog(snapshot, { archiveDirectory, key })).rejects.toMatchObject(goneBack);
  await expect(openLog(restored, { archiveDirectory })).rejects.toMatchObject(goneBack);
});

test("a log that has lost its write-ahead file is rolled forward like a backup", async () => {
  const [directory, archiveDirectory] = [newPath(), newPath()];
  const { log, store } = await openLog(directory, { archiveDirectory });
  store("only in the write-ahead file");
  await log.flush();
  const backup = copyOf(directory);
  rmSync(join(backup, "log.db-wal"));
  expect((await rollForward({ backup, archiveDirectory })).texts).toEqual(["only in the write-ahead file"]);
});

test("a batch that cannot be archived gets no onDisk", async () => {
  const archiveDirectory = newPath();
  const { log, store, events } = await openLog(newPath(), { archiveDirectory, archiveSegmentBytes: 1 });
  rmSync(archiveDirectory, { recursive: true });
  store("a");
  await expect(log.flush()).rejects.toMatchObject(refusal("io", new RegExp(archiveDirectory)));
  expect(events).toEqual(["error a"]);
});

test("pruning removes the segments before a backup, and no other", async () => {
  const log = await archivedLog();
  const before = segmentsIn(log.archiveDirectory);
  const needed = before.slice(before.indexOf(segmentWith(log.archiveDirectory, "record 10;")));
  expect(await pruneArchive(log)).toMatchObject({ removedSegments: before.length - needed.length });
  expect(needed.length).toBeLessThan(before.length);
  expect(segmentsIn(log.archiveDirectory)).toEqual(needed);
  expect(await pruneArchive(log)).toEqual({ removedSegments: 0, removedBytes: 0, keptSegments: needed.length });
  expect((await rollForward(log)).texts).toEqual(numbered(0, 30));
});

test("pruning refuses the log in use as its backup", async () => {
  const { directory, archiveDirectory, options } = await archivedLog();
  await openLog(directory, options);
  const before = segmentsIn(archiveDirectory);
  const pruning = pruneArchive({ archiveDirectory, backup: directory });
  await expect(pruning).rejects.toMatchObject(refusal("locked", /not a backup/));
  expect(segmentsIn(archiveDirectory)).toEqual(before);
});

test("any cut or changed segment decodes to a prefix of its batches, or is refused", async () => {
  const { archiveDirectory } = await archivedLog();
  const file = { number: 1, path: segmentsIn(archiveDirectory)[0] };
  const original = readFileSync(file.path);
  const decode = (bytes) => decodeSegment(file, bytes).batches.map((batch) => batch.bytes.toString("hex"));
  const batches = decode(original);
  const offsets = fc.nat(original.length - 1);
  const property = fc.property(offsets, fc.integer({ min: 0, max: 255 }), (offset, mask) => {
    const bytes = Buffer.from(mask < 64 ? original.subarray(0, offset) : original);
    bytes[offset] ^= mask;
    let decoded;
    try {
      decoded = decode(bytes);
    } catch (error) {
      return void expect(error).toMatchObject(refusal("bad-archive"));
    }
    expect(decoded).toEqual(batches.slice(0, mask < 64 ? Math.min(decoded.length, batches.length - 1) : -1));
  });
  fc.assert(property, { seed: 1, numRuns: 1000 });
});
