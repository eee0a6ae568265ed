import { existsSync, mkdirSync, readdirSync, writeFileSync } from "node:fs";
import { dirname, join } from "node:path";
import { LogReader, restoreLog } from "../../../src/log";
import { temporaryDirectory } from "../../support/cleanup";
import { MemoryDisk } from "../../support/memory-store";
import { gate } from "../../support/until";
import { fillLog, internalsOf, openLog, refusal, textsIn } from "../entries";
import { fingerprint, flip, newPath } from "../log-files";

async function largeLog() {
  const directory = temporaryDirectory();
  const opened = await openLog(directory);
  const texts = Array.from({ length: 1000 }, (_, index) => String(index).padEnd(1000));
  return { ...opened, directory, texts, entries: texts.map(opened.store) };
}

test("a backup holds the log as it was while writes go on, and restores with its last epoch incomplete", async () => {
  const { log, store, events, texts, entries } = await largeLog();
  const [backup, directory] = [newPath(), newPath()];
  const progress = [];
  const onProgress = (report) => {
    log.release(entries.pop());
    store(`during ${progress.push(report)}`);
  };
  const info = await log.backup(backup, { onProgress });
  expect(events).toContain("disk during 1");
  expect(progress.length).toBeGreaterThan(2);
  expect(progress.at(-1)).toEqual({ copiedRows: 1001, totalRows: 1001 });
  expect(info).toMatchObject({ identity: log.identity, kind: "backup", liveRecordCount: 1000 });

  const before = fingerprint(backup);
  await expect(openLog(backup)).rejects.toMatchObject(refusal("not-servable", /unanim restore/));
  await restoreLog({ backup, directory });
  expect(fingerprint(backup)).toEqual(before);
  const restored = await openLog(directory);
  expect([restored.log.identity, restored.texts]).toEqual([log.identity, texts]);
  expect(internalsOf(restored.log).epochs.map((epoch) => epoch.incomplete)).toEqual([true, false, false]);
});

test.each(["cancelled", "io"])("a backup that ends as %s leaves nothing behind, and the log goes on", async (code) => {
  const { log, store } = await largeLog();
  const controller = new AbortController();
  const onProgress = () => (code === "cancelled" ? controller.abort() : JSON.parse("{"));
  const path = newPath();
  const backingUp = log.backup(join(path, "nested"), { onProgress, signal: controller.signal });
  await expect(backingUp).rejects.toMatchObject(refusal(code));
  expect(readdirSync(dirname(path))).toEqual([]);
  store("after");
  await log.flush();
});

test("a backup waits for a record that the standby lacks, and can be cancelled meanwhile", async () => {
  const { log, store } = await openLog(new MemoryDisk().open());
  const controller = new AbortController();
  const standby = gate();
  internalsOf(log).addSink({ write: () => (setImmediate(() => controller.abort()), standby.opened) });
  store("unconfirmed");
  await expect(log.backup(newPath(), controller)).rejects.toMatchObject(refusal("cancelled"));
  standby.open();
});

test("neither a backup nor a restore overwrites anything", async () => {
  const [directory, backup, other] = [temporaryDirectory(), temporaryDirectory(), temporaryDirectory()];
  mkdirSync(join(backup, "lost+found"));
  writeFileSync(join(other, "notes.txt"), "mine");
  await fillLog(directory, ["a"]);
  const reader = await LogReader.open({ directory });
  await reader.backup(backup);
  for (const taken of [directory, backup, other]) {
    await expect(reader.backup(taken)).rejects.toMatchObject(refusal("exists"));
    await expect(restoreLog({ backup, directory: taken })).rejects.toMatchObject(refusal("exists"));
  }
  await reader.close();
  expect([await textsIn(directory), readdirSync(other)]).toEqual([["a"], ["notes.txt"]]);
});

test("a restore of a damaged, missing or retired copy leaves nothing behind", async () => {
  const [damaged, retired, directory] = [temporaryDirectory(), temporaryDirectory(), newPath()];
  await fillLog(damaged, ["harmed"]);
  flip(join(damaged, "log.db"), "harmed");
  const { log } = await openLog(retired);
  await internalsOf(log)
    .handOver({ url: "elsewhere:1", successor: "other" })
    .finally(() => log.close());
  for (const [options, code] of [
    [{ backup: damaged }, "damaged"],
    [{ backup: newPath() }, "no-log"],
    [{ backup: retired }, "not-servable"],
    [{ backup: damaged, archiveIsComplete: true }, "misuse"],
  ] as const) {
    await expect(restoreLog({ ...options, directory })).rejects.toMatchObject(refusal(code));
    expect(existsSync(directory)).toBe(false);
  }
});

test("a frozen log's files stay still, and are a whole log", async () => {
  const directory = temporaryDirectory();
  const { log, store } = await openLog(directory);
  store("before");
  await log.freeze();
  const before = fingerprint(directory);
  store("during");
  const restored = newPath();
  await restoreLog({ backup: directory, directory: restored });
  expect(fingerprint(directory)).toEqual(before);
  expect(await textsIn(restored)).toEqual(["before"]);
});
