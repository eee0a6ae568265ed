import { existsSync, readFileSync } from "node:fs";
import { basename, join } from "node:path";
import { markIncomplete, restoreLog } from "../../../src/log";
import { packagePath } from "../../../src/package-root";
import { unanim } from "../../support/coordinator";
import { fillLog, openLog, refusal, textsIn } from "../entries";
import { copyOf, fingerprint, flip, newPath, pathsIn } from "../log-files";

const numbered = (count) => Array.from({ length: count }, (_, index) => `record ${index};`);
const lastSegmentIn = (archive) => pathsIn(archive).findLast((path) => path.endsWith(".segment"));
const lastNumberIn = (archive) => parseInt(basename(lastSegmentIn(archive)));
const GONE_BACK = refusal("damaged", /gone back in time.*restore BACKUP .*--roll-forward.*new --archive-dir/);

/** A log with a record to each batch, and a backup after the first. */
async function lostLog(count = 10) {
  const [archiveDirectory, backup] = [newPath(), newPath()];
  const { log, store } = await openLog(newPath(), { archiveDirectory, url: "a:1" });
  for (const [index, text] of numbered(count).entries()) {
    store(text);
    await (index === 0 ? log.backup(backup) : log.flush());
  }
  await log.close();
  return { archiveDirectory, backup };
}

async function restored(options) {
  const directory = newPath();
  await restoreLog({ ...options, directory }).catch((error) => {
    expect(existsSync(directory)).toBe(false);
    throw error;
  });
  return directory;
}

/** Serves a plain restore with the lost log's archive, having accepted the loss. Gives the branch's last segment. */
async function fork({ backup, archiveDirectory }, text) {
  const directory = await restored({ backup });
  await markIncomplete({ directory });
  await fillLog(directory, [text], { archiveDirectory });
  return lastNumberIn(archiveDirectory);
}

test.each([10, 2])("a plain restore is refused the archive, which still gives all %i records", async (count) => {
  const { backup, archiveDirectory } = await lostLog(count);
  const directory = await restored({ backup });
  const before = [fingerprint(directory), fingerprint(archiveDirectory)];
  await expect(openLog(directory, { archiveDirectory })).rejects.toMatchObject(GONE_BACK);
  expect([fingerprint(directory), fingerprint(archiveDirectory)]).toEqual(before);
  expect(await textsIn(await restored({ backup, archiveDirectory }), { archiveDirectory })).toEqual(numbered(count));
});

test("it stays refused once it has written more batches than the archive holds", async () => {
  const { backup, archiveDirectory } = await lostLog(3);
  const directory = await restored({ backup });
  for (const text of numbered(3)) await fillLog(directory, [text], { url: "b:1" });
  await expect(openLog(directory, { archiveDirectory })).rejects.toMatchObject(GONE_BACK);
});

test("damage in the archive's last segment does not hide the batches after it", async () => {
  const { backup, archiveDirectory } = await lostLog();
  flip(lastSegmentIn(archiveDirectory), "record 3;");
  await expect(openLog(await restored({ backup }), { archiveDirectory })).rejects.toMatchObject(GONE_BACK);
});

test("of two restores from one archive, only the first to be served may go on with it", async () => {
  const log = await lostLog(3);
  const [first, second] = [await restored(log), await restored(log)];
  await fillLog(first, ["first"], log);
  await expect(openLog(second, log)).rejects.toMatchObject(GONE_BACK);
  expect(await textsIn(await restored(log))).toEqual([...numbered(3), "first"]);
});

test.each([false, true])(
  "a disk snapshot that was served since must mark the epoch that was cut short (later epochs archived: %s)",
  async (hasLaterEpoch) => {
    const [live, archiveDirectory] = [newPath(), newPath()];
    const { log, store } = await openLog(live, { archiveDirectory });
    const directory = copyOf(live);
    store("missing from the snapshot");
    await log.close();
    if (hasLaterEpoch) await fillLog(live, [], { archiveDirectory });
    await fillLog(directory, []);
    const advice = refusal("damaged", /"unanim log mark-incomplete --from-epoch 1"/);
    await expect(openLog(directory, { archiveDirectory })).rejects.toMatchObject(advice);
    await markIncomplete({ directory });
    await expect(openLog(directory, { archiveDirectory })).rejects.toMatchObject(advice);
    await markIncomplete({ directory, fromEpoch: 1 });
    expect(await textsIn(directory, { archiveDirectory })).toEqual([]);
  },
);

test("in an archive that has forked twice, each branch can be chosen, and none is chosen unasked", async () => {
  const log = await lostLog();
  const ends = [lastNumberIn(log.archiveDirectory), await fork(log, "second"), await fork(log, "third")];
  const choices = new RegExp(`forked.*${ends.map((end) => `--to-segment ${end} `).join(".*")}`);
  await expect(restored(log)).rejects.toMatchObject(refusal("bad-archive", choices));
  const texts = [];
  for (const toSegment of ends) texts.push(await textsIn(await restored({ ...log, toSegment })));
  expect(texts).toEqual([numbered(10), ["record 0;", "second"], ["record 0;", "third"]]);

  const calledComplete = restored({ ...log, toSegment: ends[0], archiveIsComplete: true });
  await expect(calledComplete).rejects.toMatchObject(refusal("misuse", /not complete/));
  await expect(restored({ ...log, toSegment: 99 })).rejects.toMatchObject(refusal("misuse", /no segment 99/));
});

test("a backup from an abandoned branch is told how to reach its end", async () => {
  const log = await lostLog();
  const later = { ...log, backup: await restored(log) };
  await fillLog(later.backup, ["later"], log);
  const end = lastNumberIn(log.archiveDirectory);
  await fork(log, "other");
  await expect(restored(later)).rejects.toMatchObject(refusal("bad-archive", new RegExp(`--to-segment ${end} `)));
  expect(await textsIn(await restored({ ...later, toSegment: end }))).toEqual([...numbered(10), "later"]);
});

test("the batch that a replaced primary archived and never announced is no fork", async () => {
  const [directory, archiveDirectory, backup] = [newPath(), newPath(), newPath()];
  const { log, store } = await openLog(directory, { archiveDirectory, url: "a:1" });
  store("announced");
  await log.backup(backup);
  const promoted = copyOf(directory);
  store("never reached the standby");
  await log.close();
  await fillLog(promoted, ["after the promotion"], { url: "b:1" });
  await fillLog(promoted, ["back on a"], { archiveDirectory, url: "a:1" });
  const texts = await textsIn(await restored({ backup, archiveDirectory }));
  expect(texts).toEqual(["announced", "after the promotion", "back on a"]);
});

test("an archive that the release let fork still gives all ten decisions", async () => {
  const fixture = packagePath("test", "fixtures", "version-1-forked");
  const restore = (data, ...flags) =>
    unanim(["restore", join(fixture, "backup"), "--data", data, "--roll-forward", join(fixture, "archive"), ...flags]);
  const data = newPath();
  expect(await restore(data)).toMatchObject({ code: 1, stderr: expect.stringMatching(/forked.*--to-segment 1 /) });
  const { stdout } = await restore(data, "--to-segment", "1");
  expect(stdout).toMatch(/with 10 live record.*segment 2 was left out/s);
  const dump = await unanim(["log", "dump", "--data", data]);
  for (const id of JSON.parse(readFileSync(join(fixture, "ids.json"), "utf8"))) expect(dump.stdout).toContain(id);
});
