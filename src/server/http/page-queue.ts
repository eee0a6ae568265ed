import { Refusal } from "../../refusal";
import type { Runtime, Timer } from "../../runtime";
import type { Page } from "./page";

const MAX_WAITING_PAGES = 64;
/** The pause after a page, as a multiple of the time that it took. So pages get at most a quarter of the thread. */
const PAUSE_FACTOR = 3;
const LONGEST_PAUSE_MS = 1000;

interface Job {
  readonly page: Promise<Page>;
  readonly start: () => void;
}

/**
 * Renders the costly pages one at a time, with a pause after each, so that no number of readers can hold up probes or
 * commits. Requests that wait for the same page share one rendering, which starts after all of them arrived.
 */
export class PageQueue {
  private readonly waiting = new Map<string, Job>();
  private timer: Timer | undefined;

  constructor(private readonly runtime: Runtime) {}

  add(key: string, make: () => Promise<Page> | Page): Promise<Page> {
    const shared = this.waiting.get(key);
    if (shared) return shared.page;
    if (this.waiting.size >= MAX_WAITING_PAGES) {
      throw new Refusal("RESOURCE_EXHAUSTED", "too many pages are being asked for; try again");
    }
    let start!: () => void;
    const page = new Promise<void>((resolve) => (start = resolve))
      .then(make)
      // Encoded once, so that slow readers share the bytes too.
      .then(({ body, ...rest }) => ({ ...rest, body: Buffer.from(body) }));
    this.waiting.set(key, { page, start });
    this.timer ??= this.runtime.after(0, () => this.makeNext());
    return page;
  }

  /** For when the connections have been dropped: those who wait get no page. */
  close(): void {
    this.timer?.cancel();
    this.waiting.clear();
  }

  private makeNext(): void {
    const { runtime } = this;
    const [next] = this.waiting;
    if (!next) return (this.timer = undefined);
    const [key, job] = next;
    const startedAt = runtime.now();
    this.waiting.delete(key);
    job.start();
    // Measures up to the next turn of the event loop, by which the page's computing is over. Waiting for the page
    // itself would also count the time that it waits for the log.
    this.timer = runtime.after(0, () => {
      const pauseMs = Math.min(PAUSE_FACTOR * (runtime.now() - startedAt), LONGEST_PAUSE_MS);
      this.timer = runtime.after(pauseMs, () => this.makeNext());
    });
  }
}
