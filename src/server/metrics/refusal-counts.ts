import { printable, truncate } from "../../text";

const MAX_CALLERS = 100;
const MAX_NAME_BYTES = 128;
/** No identity has an empty name, so this cannot be taken for one. */
const OTHER_CALLERS = "";

/** Refusals by caller and reason. The reasons are a fixed set and the callers are capped, so the series are bounded. */
export class RefusalCounts {
  private readonly byCaller = new Map<string, Map<string, number>>();

  add(callerName: string, reason: string): void {
    const { byCaller } = this;
    const caller = byCaller.has(callerName) || byCaller.size < MAX_CALLERS ? callerName : OTHER_CALLERS;
    let counts = byCaller.get(caller);
    if (!counts) byCaller.set(caller, (counts = new Map<string, number>()));
    counts.set(reason, (counts.get(reason) ?? 0) + 1);
  }

  *[Symbol.iterator](): Generator<{ caller: string; reason: string; count: number }> {
    for (const [name, counts] of this.byCaller) {
      const caller = printable(truncate(name, MAX_NAME_BYTES));
      for (const [reason, count] of counts) yield { caller, reason, count };
    }
  }
}
