import fc from "fast-check";
import { systemRuntime } from "../../src/runtime";
import { MemoryDisk } from "../support/memory-store";
import { gate, until } from "../support/until";
import { Entry, fillLog, internalsOf, openLog, refusal, textsIn } from "./entries";

const turn = () => new Promise((resolve) => setImmediate(resolve));

/** A runtime whose timers fire only when the test says so. */
function manualTimers() {
  const timers = new Set<{ delayMs; action }>();
  const after = (delayMs, action) => {
    const timer = { delayMs, action };
    timers.add(timer);
    return { cancel: () => timers.delete(timer) };
  };
  const pass = (ms) => [...timers].filter((t) => t.delayMs <= ms).forEach((t) => timers.delete(t) && t.action());
  return { runtime: { ...systemRuntime, after }, pass };
}

/** Stops each write at the given moment, until its gate is opened. */
function gateWrites(disk, at = "before") {
  const gates = [];
  disk.pause = (operation, moment) =>
    operation === "write" && moment === at ? gates[gates.push(gate()) - 1].opened : undefined;
  const openAll = () => {
    disk.pause = () => {};
    for (const { open } of gates) open();
  };
  return { gates, openAll };
}

let disk: MemoryDisk;
beforeEach(() => void (disk = new MemoryDisk()));

describe("store", () => {
  test("serializes at once, and calls onDisk once, in order, only when the store has answered", async () => {
    const { log, store, events } = await openLog(disk.open());
    const { gates, openAll } = gateWrites(disk, "after");
    const bytes = Buffer.from("a");
    log.store(Object.assign(new Entry("a", events), { serialize: () => bytes }));
    bytes.fill("z");
    store("b");
    await until(() => gates.length === 1);
    expect(events).toEqual([]);
    openAll();
    await log.close();
    expect(events).toEqual(["disk a", "disk b"]);
    expect(await textsIn(disk.open())).toEqual(["a", "b"]);
  });

  test("refuses the same object twice, an unknown type and a bad serialization, and carries on", async () => {
    const { log, store } = await openLog(disk.open());
    const entry = store("a");
    expect(() => log.store(entry)).toThrow(/stored before/);
    log.release(entry);
    expect(() => log.store(entry)).toThrow(/stored before/);
    expect(() => log.store(Object.assign(new Entry("b"), { type: "toString" }))).toThrow(/"toString".*"types"/);
    expect(() => log.store(Object.assign(new Entry("c"), { serialize: () => "c" }))).toThrow(/Uint8Array/);
    store("d");
    await log.close();
    expect(await textsIn(disk.open())).toEqual(["d"]);
  });

  test("writes a lone record with no timer, and all that arrive meanwhile in one more write", async () => {
    const { log, store } = await openLog(disk.open(), { runtime: manualTimers().runtime });
    const { gates, openAll } = gateWrites(disk);
    const writes = disk.writeCount;
    store("lone");
    await until(() => gates.length === 1);
    for (let i = 0; i < 5; i++) await turn().then(() => store(`later ${i}`));
    openAll();
    await log.flush();
    expect(disk.writeCount).toBe(writes + 2);
  });

  test("an onDisk that throws surfaces as an uncaught exception, and the others are still called", async () => {
    const uncaught = [];
    const defer = (action) =>
      void setImmediate(() =>
        Promise.resolve()
          .then(action)
          .catch((e) => uncaught.push(e)),
      );
    const { log, store, events } = await openLog(disk.open(), { runtime: { ...systemRuntime, defer } });
    store("a").onDisk = () => JSON.parse("{");
    store("b");
    await log.flush();
    expect(events).toEqual(["disk b"]);
    await until(() => uncaught.length === 1);
  });

  test("after close gets onError", async () => {
    const { log, store } = await openLog(disk.open());
    await log.close();
    const late = store("late");
    expect(await until(() => late.error)).toMatchObject(refusal("closed"));
    await expect(log.checkpoint()).rejects.toMatchObject(refusal("closed"));
  });
});

describe("release", () => {
  test("forces no write, but is written within a second; extra ones are ignored", async () => {
    const { runtime, pass } = manualTimers();
    const { log, store } = await openLog(disk.open(), { runtime });
    const entry = store("a");
    await log.flush();
    const writes = disk.writeCount;
    for (const record of [entry, entry, new Entry("never stored")]) log.release(record);
    await turn().then(turn);
    expect(disk.writeCount).toBe(writes);
    pass(999);
    await until(() => disk.writeCount === writes + 1);
    expect(await textsIn(disk.open())).toEqual([]);
  });
});

test("a power cut leaves a prefix of the calls, with every record that was announced", async () => {
  const steps = fc.array(fc.oneof(fc.constantFrom("store", "store", "turn"), fc.nat()), { maxLength: 40, size: "max" });
  const property = fc.asyncProperty(steps, async (steps) => {
    const disk = new MemoryDisk();
    const { log, store, events } = await openLog(disk.open(), { runtime: manualTimers().runtime, leaveOpen: true });
    disk.pause = () => turn() as Promise<void>;
    const live = [];
    const states = [{ texts: [], storeCount: 0 }];
    let storeCount = 0;
    for (const step of steps) {
      if (step === "turn") await turn();
      else if (step === "store") live.push(store(String(storeCount++)));
      else if (live.length > 0) log.release(live.splice(step % live.length, 1)[0]);
      states.push({ texts: live.map((entry) => entry.text), storeCount });
    }
    disk.powerCut();
    const possible = states.filter((state) => state.storeCount >= events.length).map((state) => state.texts);
    expect(possible).toContainEqual(await textsIn(disk.open()));
  });
  await fc.assert(property, { seed: 1, numRuns: 150 });
});

describe("open", () => {
  test("recovers unreleased records in order, and counts them but no bookkeeping", async () => {
    await fillLog(disk.open(), ["a", "b", "c"]);
    const { log, store, recovered, events } = await openLog(disk.open());
    const counts = () => [
      log.getInitialRecoveredTransactionTotalCount(),
      log.getRecoveredTransactionCompletionCount(),
      log.hasTransactionLogRecords(),
    ];
    expect(events).toEqual(["recovered a", "recovered b", "recovered c"]);
    expect(counts()).toEqual([3, 0, true]);
    internalsOf(log).setNote("outcomes", Buffer.from("kept"));
    for (const record of [store("new"), recovered[0], recovered[0]]) log.release(record);
    expect(counts()).toEqual([3, 1, true]);
    for (const record of recovered) log.release(record);
    expect(counts()).toEqual([3, 3, false]);
    await log.close();

    const again = (await openLog(disk.open())).log;
    expect([again.getInitialRecoveredTransactionTotalCount(), again.hasTransactionLogRecords()]).toEqual([0, false]);
    expect(String(internalsOf(again).notes.get("outcomes"))).toBe("kept");
  });

  test("stops at a record that is unknown, unreadable, altered or missing, and tells no record", async () => {
    await fillLog(disk.open(), ["a", "b"]);
    const events = [];
    const entry = (bytes) => new Entry(String(bytes), events);
    const open = (types) => expect(openLog(disk.open(), { types })).rejects;
    await open({}).toMatchObject(refusal("unknown-type", /position 2, of type "entry"/));
    await open({ entry: () => JSON.parse("{") }).toMatchObject(refusal("unknown-type", /position 2.*JSON/));
    disk.rows.get(3)[8] ^= 1;
    await open({ entry }).toMatchObject(refusal("damaged", /position 3 fails its checksum/));
    disk.rows.delete(3);
    await open({ entry }).toMatchObject(refusal("damaged", /should have/));
    expect(events).toEqual([]);
  });

  test("gives each log an identity, and each open an epoch that a copy never repeats", async () => {
    const first = await fillLog(disk.open(), []);
    const copy = Object.assign(new MemoryDisk(), { state: disk.state, rows: new Map(disk.rows) });
    const [second, copied] = [await fillLog(disk.open(), []), await fillLog(copy.open(), [])];
    expect([second.identity, internalsOf(second).epoch.number, internalsOf(copied).epoch.number]).toEqual([
      first.identity,
      2,
      2,
    ]);
    expect(internalsOf(copied).epoch.id).not.toBe(internalsOf(second).epoch.id);
    expect((await fillLog(new MemoryDisk().open(), [])).identity).not.toBe(first.identity);
  });

  test("reports a migrated URL from the first change on, across restarts", async () => {
    const urls = [];
    for (const url of [undefined, "a:1", "a:1", "b:2", "b:2", undefined, "a:1"]) {
      urls.push((await fillLog(disk.open(), [], { url })).getMigratedCoordinatorURL());
    }
    expect(urls).toEqual([null, null, null, "b:2", "b:2", "b:2", "a:1"]);
  });

  test.each([
    [{ types: undefined }, "misuse"],
    [{ types: { entry: 1 } }, "misuse"],
    [{ checkpointBytes: 0 }, "misuse"],
    [{ archiveDirectory: "" }, "misuse"],
    [{ key: Buffer.alloc(5) }, "bad-key"],
  ])("refuses the options %j and creates nothing", async (options, code) => {
    await expect(openLog(disk.open(), options)).rejects.toMatchObject(refusal(code));
    expect(disk.state).toBeNull();
  });
});

describe("after a failed write", () => {
  test.each([
    ["landed", ["sure", "doubtful"]],
    ["lost", ["sure"]],
    ["late", ["sure"]],
  ] as const)("that was %s, the log accepts nothing until an open has settled it", async (fault, expected) => {
    const { log, store, events } = await openLog(disk.open());
    internalsOf(log).onFailure(() => events.push("failure"));
    const sure = store("sure");
    await log.flush();
    disk.failNextWrite(fault);
    store("doubtful");
    await expect(log.flush()).rejects.toMatchObject(refusal("io"));
    log.release(sure);
    store("refused");
    await expect(log.checkpoint()).rejects.toMatchObject(refusal("io"));
    await log.close().then(turn);
    expect(events).toEqual(["disk sure", "failure", "error doubtful", "error refused"]);

    expect(await textsIn(disk.open())).toEqual(expected);
    disk.landLateWrites();
    expect(await textsIn(disk.open())).toEqual(expected);
  });

  test("one that lands while the next owner is starting is recovered", async () => {
    const { log, store } = await openLog(disk.open());
    disk.failNextWrite("late");
    store("late");
    await expect(log.flush()).rejects.toBeDefined();
    disk.pause = (operation) => (operation === "write" ? disk.landLateWrites() : undefined);
    expect(await textsIn(disk.open())).toEqual(["late"]);
  });

  test("a writer that is still alive is fenced by the next open", async () => {
    const old = await openLog(disk.open());
    await openLog(disk.open());
    old.store("stale");
    await expect(old.log.flush()).rejects.toMatchObject(refusal("fenced"));
    expect(old.events).toEqual(["error stale"]);
  });
});

test("a checkpoint covers all earlier calls, and also runs after a set volume and in close", async () => {
  const { log, store, events } = await openLog(disk.open(), { checkpointBytes: 10_000 });
  store("a");
  await log.checkpoint();
  expect([events, disk.checkpointCount]).toEqual([["disk a"], 1]);
  const counts = [];
  for (let i = 0; i < 4; i++) {
    store("x".repeat(6000));
    await log.flush();
    counts.push(disk.checkpointCount);
  }
  expect(counts).toEqual([1, 2, 2, 3]);
  await log.close();
  expect(disk.checkpointCount).toBe(4);
});

describe("positions", () => {
  const collect = async (scan) => {
    const found = [];
    for await (const { bytes } of scan) found.push(String(bytes));
    return found;
  };

  test.each(["checkpoint", "freeze"])("a flush during the %s of an idle log waits for its record", async (call) => {
    const { log, events } = await openLog(disk.open());
    const [reached, checkpoint] = [gate(), gate()];
    disk.pause = (operation) => (operation === "checkpoint" ? (reached.open(), checkpoint.opened as any) : undefined);
    const idle = log[call]();
    await reached.opened;
    const flushed = log.flush(log.store(new Entry("a", events))).then(() => events.push("flushed"));
    checkpoint.open();
    await idle.then(turn);
    log.unfreeze();
    await flushed;
    expect(events).toEqual(["disk a", "flushed"]);
  });

  test("a flush does not vouch for a record that a closing log has refused", async () => {
    const { log } = await openLog(disk.open());
    const accepted = log.store(new Entry("accepted"));
    const closing = log.close();
    const flushes = [log.flush(), log.flush(log.store(new Entry("refused"))), log.flush(), log.flush(accepted)];
    const results = await Promise.allSettled(flushes);
    expect(results.map(({ status }) => status)).toEqual(["fulfilled", "rejected", "rejected", "fulfilled"]);
    await closing;
  });

  test("flush up to a position does not wait for later records, and a scan leaves those out", async () => {
    const { log, store } = await openLog(disk.open());
    const { gates, openAll } = gateWrites(disk, "after");
    const position = log.store(new Entry("first"));
    await until(() => gates.length === 1);
    store("second");
    expect(log.getFirstUnflushedPosition()).toBe(position);
    gates[0].open();
    await log.flush(position);
    await until(() => gates.length === 2);
    expect(log.getFirstUnflushedPosition()).toBe(position + 1);
    expect(await collect(log.scan())).toEqual(["first"]);
    openAll();
  });

  test("a scan gives the live records of a range and type", async () => {
    const { log } = await openLog(disk.open(), { types: { entry: () => null, odd: () => null } });
    const entries = Array.from({ length: 50 }, (_, i) => Object.assign(new Entry(`${i}`), i % 2 && { type: "odd" }));
    const positions = entries.map((entry) => log.store(entry));
    log.release(entries[21]);
    await log.flush();
    const range = { from: positions[19], to: positions[23] };
    expect(await collect(log.scan(range))).toEqual(["19", "20", "22", "23"]);
    expect(await collect(log.scan({ ...range, types: ["odd"] }))).toEqual(["19", "23"]);
    expect(await collect(log.scan())).toHaveLength(49);
    await expect(collect(log.scan({ from: -1 }))).rejects.toMatchObject(refusal("misuse", /"from"/));
    await expect(log.flush(NaN)).rejects.toMatchObject(refusal("misuse"));
  });
});

describe("freeze", () => {
  test.each(["unfreeze", "time", "close"])("holds writes until %s", async (end) => {
    const { runtime, pass } = manualTimers();
    const { log, store, events } = await openLog(disk.open(), { runtime });
    store("before");
    await log.freeze({ thawAfterMs: 1000 });
    await log.freeze({ thawAfterMs: 5000 });
    store("during");
    pass(4999);
    await turn().then(turn);
    expect(events).toEqual(["disk before"]);
    if (end === "unfreeze") expect(log.unfreeze()).toBe(true);
    if (end === "time") pass(5000);
    if (end === "close") await log.close();
    await until(() => events.includes("disk during"));
    expect(log.unfreeze()).toBe(false);
  });

  test("gives up if the files are not still in time, and then holds nothing", async () => {
    const { runtime, pass } = manualTimers();
    const { log, store } = await openLog(disk.open(), { runtime });
    const { openAll } = gateWrites(disk);
    store("slow");
    const freezing = log.freeze();
    pass(30_000);
    await expect(freezing).rejects.toMatchObject(refusal("cancelled"));
    openAll();
    await log.flush();
    store("next");
    await log.flush();
  });
});
