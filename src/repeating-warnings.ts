import type { Logger } from "pino";
import { HOUR_MS, type Runtime } from "./runtime";

const FIRST_PAUSE_MS = 60_000;
const LONGEST_PAUSE_MS = HOUR_MS;
/** A cause that has not recurred for this long is logged at once the next time. */
const QUIET_MS = 60_000;
/** Beyond this many causes, new ones are told apart by their message alone. */
const MAX_CAUSES = 32;

interface Repetition {
  seenAt: number;
  dueAt: number;
  pauseMs: number;
  skipped: number;
}

/** For a loop that retries: logs each cause at once, again after a minute, and then ever more seldom, down to hourly. */
export class RepeatingWarnings {
  private readonly repetitions = new Map<string, Repetition>();

  constructor(private readonly deps: { readonly runtime: Runtime; readonly logger: Logger }) {}

  /** Says whether it logged. A later line has `repeats`, the number of lines left out since the last. */
  log(level: "warn" | "error", entry: object, message: string): boolean {
    const { runtime, logger } = this.deps;
    const now = runtime.now();
    for (const [key, { seenAt }] of this.repetitions) if (now - seenAt > QUIET_MS) this.repetitions.delete(key);
    const key = this.keyOf(entry, message);
    const earlier = this.repetitions.get(key);
    if (earlier && now < earlier.dueAt) {
      earlier.seenAt = now;
      earlier.skipped++;
      return false;
    }
    const pauseMs = earlier ? Math.min(2 * earlier.pauseMs, LONGEST_PAUSE_MS) : FIRST_PAUSE_MS;
    this.repetitions.set(key, { seenAt: now, dueAt: now + pauseMs, pauseMs, skipped: 0 });
    logger[level](earlier ? { ...entry, repeats: earlier.skipped } : entry, message);
    return true;
  }

  /** Call this after a success, so that the next failure is logged at once. */
  reset(): void {
    this.repetitions.clear();
  }

  private keyOf(entry: object, message: string): string {
    // Times, ports and positions differ from one attempt to the next.
    const key = message + JSON.stringify(entry).replace(/\d+/g, "0");
    return this.repetitions.has(key) || this.repetitions.size < MAX_CAUSES ? key : message;
  }
}
