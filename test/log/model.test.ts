import fc from "fast-check";
import { Model, type Step } from "./model";

const CASES = Number(process.env.LOG_MODEL_CASES ?? 1000);

const plain = (weight, name) => ({ weight, arbitrary: fc.constant({ do: name }) });
const given = (weight, name, fields) => ({ weight, arbitrary: fc.record({ do: fc.constant(name), ...fields }) });
// Counted from the newest record, which is the likeliest to be on its way to the disk.
const pick = fc.oneof(fc.constant(0), fc.nat(8));

const step = fc.oneof(
  plain(12, "store"),
  given(8, "release", { pick }),
  given(10, "flush", { pick }),
  plain(5, "checkpoint"),
  plain(4, "freeze"),
  plain(3, "unfreeze"),
  plain(1, "close"),
  plain(16, "tick"),
  plain(20, "disk"),
  plain(3, "settle"),
  given(3, "wait", { ms: fc.constantFrom(100, 500, 3000) }),
  given(1, "fail", { fault: fc.constantFrom("landed", "lost", "late") }),
  given(1, "storeTwice", { pick }),
  plain(2, "crash"),
  plain(1, "takeOver"),
) as fc.Arbitrary<Step>;

test(
  "the logger keeps its contract in any order of calls, ticks, slow or failed writes and crashes",
  async () => {
    const steps = fc.array(step, { maxLength: 80, size: "max" });
    const checkpointBytes = fc.constantFrom(1_000_000, 400);
    const property = fc.asyncProperty(steps, checkpointBytes, (steps, bytes) => new Model(bytes).run(steps));
    await fc.assert(property, { seed: 1, numRuns: CASES, includeErrorInReport: true });
  },
  30_000 + CASES * 30,
);
