import { decodeBatch } from "../../src/log/format/batch";
import { readPages } from "../../src/log/format/contents";
import { descendsFrom } from "../../src/log/format/epoch-history";
import { Replica } from "../../src/log/replica";
import { MemoryDisk } from "../support/memory-store";
import { gate, until } from "../support/until";
import { internalsOf, openLog, refusal } from "./entries";

const STANDBY = { id: "second", kind: "standby" } as const;
const PROMOTION = { withEpoch: { copy: { id: "second", kind: "ordinary" } } };

async function snapshotOf(log) {
  const view = await internalsOf(log).openView();
  const pages = [];
  for await (const { bytes } of readPages(view)) pages.push(bytes);
  await view.close();
  return { head: view.head, pages };
}

/** A log with one record, a replica that has caught up, and the batches written since. */
async function pair(options = {}) {
  const primary = await openLog(new MemoryDisk().open(), options);
  const first = primary.store("first");
  await primary.log.flush();
  const batches = [];
  internalsOf(primary.log).addSink({ write: (batch) => void batches.push(decodeBatch(batch.bytes)) });
  const disk = new MemoryDisk();
  const replica = await Replica.on(disk.open());
  const { head, pages } = await snapshotOf(primary.log);
  await replica.applySnapshot(head, pages, STANDBY);
  const write = (text) => (primary.store(text), primary.log.flush());
  return { ...primary, first, batches, disk, replica, write };
}

test("a replica with no key follows by snapshot and batches, several in one write", async () => {
  const key = Buffer.alloc(32, 1);
  const { log, first, batches, disk, replica, write } = await pair({ key });
  await write("second");
  log.release(first);
  await write("third");
  await replica.apply(batches);
  expect(disk.writeCount).toBe(2);
  expect(replica.head).toEqual(internalsOf(log).flushedHead);
  await expect(openLog(disk.open(), { key })).rejects.toMatchObject(refusal("not-servable", /standby/));
  expect((await openLog(disk.open(), { key, ...PROMOTION })).texts).toEqual(["second", "third"]);
});

test("batches that skip one are refused", async () => {
  const { batches, replica, write } = await pair();
  for (const text of "abc") await write(text);
  await expect(replica.apply([batches[1]])).rejects.toMatchObject(refusal("fenced"));
  await expect(replica.apply([batches[0], batches[2]])).rejects.toMatchObject(refusal("misuse", /does not follow/));
});

test("a snapshot that lacks a page changes nothing", async () => {
  const { log, store, disk, replica } = await pair();
  for (let i = 0; i < 40; i++) store(`record ${i}`);
  await log.flush();
  const { head, pages } = await snapshotOf(log);
  await expect(replica.applySnapshot(head, pages.slice(0, -1), STANDBY)).rejects.toMatchObject(refusal("damaged"));
  expect((await openLog(disk.open(), PROMOTION)).texts).toEqual(["first"]);
});

test("an epoch starts in one write with its notes, its marks and the copy's state", async () => {
  const { log, batches, disk, replica } = await pair();
  internalsOf(log).setNote("needs", Buffer.from("second"));
  await log.flush();
  await replica.apply(batches);
  const writes = disk.writeCount;
  const notes = new Map([
    ["needs", null],
    ["refuses", Buffer.from("first")],
  ]);
  const promoted = await openLog(disk.open(), { withEpoch: { ...PROMOTION.withEpoch, notes, markIncomplete: "last" } });
  expect(disk.writeCount).toBe(writes + 1);
  expect([...promoted.log.notes.keys()]).toEqual(["refuses"]);
  expect(internalsOf(promoted.log).epochs.map((epoch) => epoch.incomplete)).toEqual([true, false]);
});

test("a promoted copy descends from what it had, and not from what it missed", async () => {
  const { log, disk, write } = await pair();
  const shared = internalsOf(log).flushedHead;
  await write("missed");
  const promoted = (await openLog(disk.open(), PROMOTION)).log;
  expect(descendsFrom(internalsOf(promoted).flushedHead, internalsOf(promoted).epochs, shared)).toBe(true);
  expect(
    descendsFrom(internalsOf(promoted).flushedHead, internalsOf(promoted).epochs, internalsOf(log).flushedHead),
  ).toBe(false);
  expect(descendsFrom(internalsOf(log).flushedHead, internalsOf(log).epochs, internalsOf(promoted).flushedHead)).toBe(
    false,
  );
});

test("onDisk waits for a sink until it answers, and a sink's failure fails the log", async () => {
  const { log, store, events } = await openLog(new MemoryDisk().open());
  const gates = [];
  const sink = { write: () => gates[gates.push(gate()) - 1].opened };
  internalsOf(log).addSink(sink);
  for (const index of [0, 1]) {
    store(String(index));
    await until(() => gates.length > index);
    expect(events).toHaveLength(index);
    gates[index].open();
    await log.flush();
  }
  sink.write = () => Promise.reject(new Error("gone"));
  store("2");
  await expect(log.flush()).rejects.toMatchObject(refusal("io", /gone/));
  expect(events).toEqual(["disk 0", "disk 1", "error 2"]);
});

test("a hand-over retires the old copy, and both copies give the new URL", async () => {
  const { log, batches, disk, replica } = await pair({ url: "old:1" });
  await internalsOf(log).handOver({ url: "new:2", successor: "second" });
  await replica.apply(batches);
  expect([internalsOf(log).copy.kind, log.getMigratedCoordinatorURL()]).toEqual(["retired", "new:2"]);
  expect((await replica.readHistory()).handOver).toEqual({ url: "new:2", successor: "second" });
  const successor = (await openLog(disk.open(), { url: "new:2", ...PROMOTION })).log;
  expect([successor.getMigratedCoordinatorURL(), successor.getPreviousCoordinatorURL()]).toEqual(["new:2", "old:1"]);
});
