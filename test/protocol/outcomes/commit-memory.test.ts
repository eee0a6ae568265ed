import fc from "fast-check";
import { resolveLimits } from "../../../src/limits";
import type { ProtocolDependencies } from "../../../src/protocol/dependencies";
import { CommitMemory } from "../../../src/protocol/outcomes/commit-memory";

const RETENTION_MS = 1000;
const EPOCHS = [1, 2, 3].map((number) => ({ number, id: `${number}aaaaaa`, incomplete: false }));

type Change = [key: string, bytes: Uint8Array | undefined];

/** A memory on the notes that `changes` leave. Its own changes are appended. */
function open(changes: Change[], wallClock: () => number) {
  const notes = new Map<string, Uint8Array>();
  const apply = ([key, bytes]: Change) => (bytes ? notes.set(key, bytes) : notes.delete(key));
  changes.forEach(apply);
  const change = (key: string, bytes?: Uint8Array) => {
    changes.push([key, bytes && Buffer.from(bytes)]);
    apply(changes.at(-1)!);
  };
  const deps = {
    limits: resolveLimits({ retentionMs: RETENTION_MS }),
    clock: { wallClock },
    notes: { notes, setNote: change, deleteNote: change },
  } as unknown as ProtocolDependencies;
  return { memory: new CommitMemory(deps, new Map(EPOCHS.map((epoch) => [epoch.id, epoch]))), notes };
}

// Sequence numbers cluster round the edges of bytes and pages.
const sequences = fc
  .tuple(fc.nat(3), fc.integer({ min: -9, max: 9 }))
  .map(([page, by]) => Math.max(1, page * 4096 + by));
const transactions = fc.record({ epoch: fc.constantFrom(...EPOCHS), sequence: sequences });
const steps = fc.oneof(
  fc.record({ commit: transactions }),
  fc.record({ jumpMs: fc.integer({ min: -RETENTION_MS, max: 2 * RETENTION_MS }) }),
  fc.record({ crashLosing: fc.nat(3) }),
);

test("through any commits, clock jumps and crashes, a commit never reads as an abort, nor anything else as a commit", () => {
  fc.assert(
    fc.property(fc.array(steps, { size: "medium" }), fc.array(transactions), (steps, others) => {
      let now = 1_800_000_000_000;
      let latestPruneAt = 0;
      const changes: Change[] = [];
      let commits: { epoch: (typeof EPOCHS)[0]; sequence: number; at: number; changeCount: number }[] = [];
      let { memory } = open(changes, () => now);
      for (const step of steps) {
        if ("commit" in step) {
          memory.remember(step.commit.epoch.id, step.commit.sequence);
          commits.push({ ...step.commit, at: now, changeCount: changes.length });
        } else if ("jumpMs" in step) {
          now += step.jumpMs;
          latestPruneAt = Math.max(latestPruneAt, now);
          memory.prune();
        } else {
          changes.length = Math.max(0, changes.length - step.crashLosing);
          // Their decisions were not released, so the log itself answers for them.
          commits = commits.filter(({ changeCount }) => changeCount <= changes.length);
          ({ memory } = open(changes, () => now));
        }
        const lost = commits.filter(({ epoch, sequence }) => !memory.hasCommitted(epoch.id, sequence));
        expect(lost.filter(({ epoch, sequence }) => !memory.mayHaveForgotten(epoch, sequence))).toEqual([]);
        expect(lost.filter(({ at }) => latestPruneAt - at <= RETENTION_MS)).toEqual([]);
      }
      for (const { epoch, sequence } of others) {
        if (commits.some((commit) => commit.epoch === epoch && commit.sequence === sequence)) continue;
        expect(memory.hasCommitted(epoch.id, sequence)).toBe(false);
      }
    }),
    { seed: 1, numRuns: 200 },
  );
});

test("it takes under a seventh of a byte for each transaction, and gives it all back", () => {
  let now = 0;
  const { memory, notes } = open([], () => now);
  const count = 10 * 4096 - 1;
  for (let sequence = 1; sequence <= count; sequence++) memory.remember(EPOCHS[0]!.id, sequence);
  const bytes = [...notes].reduce((sum, [key, value]) => sum + key.length + value.length, 0);
  expect(bytes / count).toBeLessThan(1 / 7);

  now += RETENTION_MS + 1;
  memory.prune();
  expect([...notes.keys()]).toEqual(["forgotten-below"]);
  expect([count, count + 1].map((sequence) => memory.mayHaveForgotten(EPOCHS[0]!, sequence))).toEqual([true, false]);
});
