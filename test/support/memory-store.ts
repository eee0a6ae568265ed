import { fenced, LogError } from "../../src/log/errors";
import { sameBytes } from "../../src/log/format/head";
import { PageBuilder, splitPage } from "../../src/log/format/rows";
import type { LogStore, StoreState } from "../../src/log/store";

/** Small, so that even short logs take several pages. */
const ROWS_PER_PAGE = 16;

/** A change that fails has landed, is lost, or is "late": still on its way, to land or not at `landLateWrites`. */
export type WriteFault = "landed" | "lost" | "late";

/**
 * The durable part of an in-memory store. It outlives the stores opened on it. It has no lock, so that, as with a
 * log in PostgreSQL, an earlier writer can still be alive when the next one opens.
 */
export class MemoryDisk {
  state: StoreState | null = null;
  rows = new Map<number, Buffer>();
  writeCount = 0;
  checkpointCount = 0;
  /** Awaited before each operation takes effect and again before it answers. Replace it to add delays or gates. */
  pause: (operation: "read" | "write" | "checkpoint", moment: "before" | "after") => Promise<void> | void = () => {};
  private faults: WriteFault[] = [];
  private lateWrites: (() => void)[] = [];
  private powerCuts = 0;

  failNextWrite(fault: WriteFault) {
    this.faults.push(fault);
  }

  landLateWrites() {
    for (const land of this.lateWrites.splice(0)) land();
  }

  /** Stores opened so far never answer again. A write under way has landed only if it was past its first pause. */
  powerCut() {
    this.powerCuts++;
  }

  open(): LogStore {
    const powerCutsAtOpen = this.powerCuts;
    let closed = false;

    const pause = async (operation, moment) => {
      await this.pause(operation, moment);
      if (this.powerCuts !== powerCutsAtOpen) await new Promise(() => {});
    };
    const perform = async (operation, action) => {
      if (closed) throw new LogError("closed", "The memory store is closed.");
      await pause(operation, "before");
      try {
        return action();
      } finally {
        await pause(operation, "after");
      }
    };
    const change = (expectedHead, apply) =>
      perform("write", () => {
        const applies = () => sameBytes(this.state?.head ?? null, expectedHead);
        const fault = this.faults.shift();
        if (fault === "late") this.lateWrites.push(() => applies() && apply());
        if (fault === "landed" && applies()) apply();
        if (fault) throw new LogError("io", `The write failed (${fault}).`);
        if (!applies()) throw fenced("memory");
        apply();
        this.writeCount++;
      });

    return {
      location: "memory",
      readState: () => perform("read", () => this.state),
      openView: () =>
        perform("read", () => {
          if (!this.state) throw new LogError("no-log", "There is no log in memory.");
          const rows = [...this.rows].sort(([a], [b]) => a - b);
          const readPage = (fromPosition) => perform("read", () => pageOf(rows, fromPosition));
          return { ...this.state, readPage, close: async () => {} };
        }),
      write: (batch, copy) =>
        change(batch.previousHeadBytes, () => {
          addRows(this.rows, batch.added);
          for (const position of batch.removed) this.rows.delete(position);
          this.state = { head: Buffer.from(batch.headBytes), copy: copy ?? this.state.copy };
        }),
      writeCopy: (expectedHead, copy) => change(expectedHead, () => (this.state = { head: expectedHead, copy })),
      replace: async (expectedHead, pages, finalState) => {
        const rows = new Map();
        for await (const page of pages) addRows(rows, page);
        const state = finalState();
        await change(expectedHead, () => Object.assign(this, { rows, state }));
      },
      checkpoint: () => perform("checkpoint", () => void this.checkpointCount++),
      measureSpace: async () => ({
        usedBytes: [...this.rows.values()].reduce((sum, body) => sum + body.length, 0),
        freeBytes: 0,
      }),
      close: async () => void (closed = true),
    };
  }
}

function addRows(rows, page) {
  for (const { position, body } of splitPage(page)) rows.set(position, Buffer.from(body));
}

function pageOf(rows, fromPosition) {
  const page = new PageBuilder();
  const start = rows.findIndex(([position]) => position >= fromPosition);
  if (start >= 0)
    for (const [position, body] of rows.slice(start, start + ROWS_PER_PAGE)) page.addStored(position, body);
  return page.bytes();
}
