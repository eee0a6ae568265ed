import { BatchBuilder } from "../../src/log/format/batch";
import { readPages, withView } from "../../src/log/format/contents";
import { openRow, RowKind } from "../../src/log/format/rows";
import type { LogStore } from "../../src/log/store";
import { startEpoch } from "../../src/log/writer/epoch-start";
import { systemRuntime } from "../../src/runtime";
import { onTestEnd } from "../support/cleanup";
import { fillLog, internalsOf, openLog, refusal, textsIn } from "./entries";

const hex = (bytes) => Buffer.from(bytes).toString("hex");

function batchAfter(previous, texts, removed = []) {
  const builder = new BatchBuilder(previous.head, previous.headBytes, null);
  const rows = texts.map((text) => builder.add(RowKind.record, "entry", Buffer.from(text)));
  for (const row of removed) builder.remove(row);
  return { ...builder.seal(), rows };
}

async function textsOf(view, fromPosition?) {
  const texts = [];
  for await (const { rows } of readPages(view, fromPosition)) {
    for (const row of rows) if (row.kind === RowKind.record) texts.push(openRow(row, null).value.toString());
  }
  return texts;
}

async function* stream(...pages) {
  for (const page of pages) yield typeof page === "function" ? page() : page;
}

/**
 * What every store must do. `newPlace` makes an empty place for one test, and returns the function that opens a store
 * there. The suite closes each store before it opens the next.
 */
export function describeStoreContract(name, newPlace: () => Promise<() => Promise<LogStore>>) {
  describe(`the ${name} store`, () => {
    let open;
    let store;
    const create = () => startEpoch(store, { runtime: systemRuntime });
    const reopen = async () => {
      await store.close();
      return (store = await open());
    };

    beforeEach(async () => {
      open = await newPlace();
      store = await open();
      onTestEnd(() => store.close());
    });

    test("holds no log until the first write", async () => {
      expect(await store.readState()).toBeNull();
      await expect(store.openView()).rejects.toMatchObject(refusal("no-log"));
      expect(await (await reopen()).readState()).toBeNull();
    });

    test("keeps added rows, the head and the copy's state, and drops removed rows", async () => {
      const second = batchAfter(await create(), ["a", "b", ""]);
      await store.write(second, Buffer.from("mine"));
      const builder = new BatchBuilder(second.head, second.headBytes, null);
      builder.remove(builder.add(RowKind.record, "entry", Buffer.from("gone in the same batch")));
      builder.remove(second.rows[0]);
      const third = builder.seal();
      await store.write(third);
      await store.checkpoint();

      const state = await (await reopen()).readState();
      expect([hex(state.head), hex(state.copy)]).toEqual([hex(third.headBytes), hex("mine")]);
      expect(await withView(store, textsOf)).toEqual(["b", ""]);
      expect((await store.measureSpace()).usedBytes).toBeGreaterThan(0);
    });

    test("refuses every change that expects another head", async () => {
      const first = await create();
      const winner = batchAfter(first, ["winner"]);
      await store.write(winner);
      const copy = Buffer.from("loser");
      const state = () => ({ head: first.headBytes, copy });
      for (const change of [
        () => store.write(batchAfter(first, ["loser"]), copy),
        () => store.write(winner),
        () => store.write(first, copy),
        () => store.writeCopy(first.headBytes, copy),
        () => store.replace(first.headBytes, stream(first.added), state),
        () => store.replace(null, stream(first.added), state),
      ]) {
        await expect(change()).rejects.toMatchObject(refusal("fenced"));
      }
      expect(await withView(store, textsOf)).toEqual(["winner"]);
      expect(hex((await store.readState()).copy)).not.toBe(hex(copy));
    });

    test("changes the copy's state alone", async () => {
      const first = await create();
      await store.writeCopy(first.headBytes, Buffer.from("changed"));
      const state = await (await reopen()).readState();
      expect([hex(state.head), hex(state.copy)]).toEqual([hex(first.headBytes), hex("changed")]);
    });

    test("gives a view in pages, unmoved by later writes and checkpoints", async () => {
      const texts = Array.from({ length: 300 }, (_, index) => String(index).padEnd(index === 7 ? 600_000 : 3000));
      const second = batchAfter(await create(), texts);
      await store.write(second);
      const view = await store.openView();
      await store.write(batchAfter(second, ["later"], second.rows));
      await store.checkpoint();

      expect(hex(view.head)).toBe(hex(second.headBytes));
      expect((await view.readPage(0)).length).toBeLessThan(1_000_000);
      expect(await textsOf(view)).toEqual(texts);
      expect(await textsOf(view, second.rows[298].position)).toEqual(texts.slice(298));
      await view.close();
      expect(await withView(store, textsOf)).toEqual(["later"]);
    });

    test("replaces everything or nothing, while a view reads the old rows", async () => {
      const first = await create();
      const old = batchAfter(first, ["old", "older"]);
      await store.write(old);
      const fresh = batchAfter(first, ["new"]);
      const state = () => ({ head: fresh.headBytes, copy: Buffer.from("replaced") });
      const fail = () => {
        throw new Error("cut off");
      };
      await expect(store.replace(old.headBytes, stream(first.added, fail), state)).rejects.toThrow("cut off");
      await expect(store.replace(old.headBytes, stream(first.added), fail)).rejects.toThrow("cut off");
      expect(await withView(store, textsOf)).toEqual(["old", "older"]);

      await withView(store, async (view) => {
        const lastPage = async () => {
          expect(await textsOf(view)).toEqual(["old", "older"]);
          return fresh.added;
        };
        await store.replace(old.headBytes, stream(first.added, lastPage), state);
      });
      expect(await withView(await reopen(), textsOf)).toEqual(["new"]);
      expect(hex((await store.readState()).copy)).toBe(hex("replaced"));
    });

    test("creates a log by replacing nothing, and stays empty if that fails", async () => {
      const first = await create();
      const { copy } = await store.readState();
      await store.close();
      open = await newPlace();
      store = await open();
      onTestEnd(() => store.close());
      const failing = stream(first.added, () => Promise.reject(new Error("cut off")));
      const state = () => ({ head: first.headBytes, copy });
      await expect(store.replace(null, failing, state)).rejects.toThrow("cut off");
      expect(await store.readState()).toBeNull();
      await store.replace(null, stream(first.added), state);
      expect((await openLog(await reopen())).log.identity).toBe(first.head.identity);
    });

    test("carries a logger through restarts", async () => {
      const { identity } = await fillLog(store, ["a", "b", "c"]);
      const { log, recovered } = await openLog(await reopen());
      log.release(recovered[1]);
      await log.close();
      expect([log.identity, internalsOf(log).epoch.number]).toEqual([identity, 2]);
      expect(await textsIn(await reopen())).toEqual(["a", "c"]);
    });

    test("refuses work once closed", async () => {
      const first = await create();
      await store.close();
      await expect(store.write(batchAfter(first, ["late"]))).rejects.toMatchObject(refusal("closed"));
    });
  });
}
