import { Refusal } from "../../refusal";
import type { Runtime, Timer } from "../../runtime";
import type { Page } from "./page";

const MAX_WAITING_PAGES = 64;
/** The rest after a page, as a multiple of the time that it took. So pages get at most a quarter of the thread. */
const REST_FACTOR = 3;
const LONGEST_REST_MS = 1000;

interface Job {
  readonly page: Promise<Page>;
  readonly start: () => void;
}

/**
 * Makes the costly pages one at a time, with a rest after each, so that no number of readers can hold up probes or
 * commits. Requests that wait for the same page share one, which is made after all of them arrived.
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
    // Not when the page is done, since it may wait for the log. By the next turn its computing is over.
    this.timer = runtime.after(0, () => {
      const restMs = Math.min(REST_FACTOR * (runtime.now() - startedAt), LONGEST_REST_MS);
      this.timer = runtime.after(restMs, () => this.makeNext());
    });
  }
}
