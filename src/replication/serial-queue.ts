/** Runs changes one at a time, in the order given. A change that fails holds up none after it. */
export class SerialQueue {
  /** Resolves when every change given so far has ended. */
  last: Promise<unknown> = Promise.resolve();

  take<Result>(change: () => Promise<Result>): Promise<Result> {
    const done = this.last.then(change);
    this.last = done.catch(() => undefined);
    return done;
  }
}
