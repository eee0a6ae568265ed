import { HOUR_MS, type Runtime, type Timer } from "../../runtime";
import { LogError } from "../errors";
import { requirePositive } from "../options";
import type { BatchWriter } from "./batch-writer";

export const DEFAULT_THAW_AFTER_MS = 30_000;
export const LONGEST_FREEZE_MS = HOUR_MS;

interface Freeze {
  readonly still: Promise<void>;
  readonly giveUp: (error: Error) => void;
  timer?: Timer;
}

/** Holds a log's files still, for a bounded time. */
export class Freezer {
  private current: Freeze | null = null;

  constructor(
    private readonly writer: BatchWriter,
    private readonly runtime: Runtime,
  ) {}

  /** Resolves when the files are still. On a frozen log it only restarts the timer of the thaw. */
  async freeze(thawAfterMs = DEFAULT_THAW_AFTER_MS): Promise<void> {
    requirePositive("thawAfterMs", thawAfterMs, LONGEST_FREEZE_MS);
    const freeze = (this.current ??= this.start());
    freeze.timer?.cancel();
    freeze.timer = this.runtime.after(thawAfterMs, () => this.thaw());
    await freeze.still;
  }

  /** Says whether the files were still until now. */
  thaw(): boolean {
    const wasStill = this.writer.isHeld;
    this.current?.timer?.cancel();
    this.current?.giveUp(new LogError("cancelled", "The log was thawed before its files were still."));
    this.current = null;
    this.writer.endHold();
    return wasStill;
  }

  private start(): Freeze {
    let giveUp!: Freeze["giveUp"];
    const still = new Promise<void>((resolve, reject) => {
      giveUp = reject;
      this.writer.checkpointAndHold().then(resolve, reject);
    });
    return { still, giveUp };
  }
}
