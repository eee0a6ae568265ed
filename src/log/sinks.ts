// A sink is a place that each batch must also reach before its records get `onDisk`: the archive, or a standby.
//
// A sink gets, in order and one at a time, every batch whose write to the store ends after the sink was added. So to
// catch another copy up: add the sink, then take a snapshot, and skip the batches that the snapshot already has.
import type { LogError } from "./errors";
import type { Batch } from "./format/batch";

export interface BatchSink {
  /** The log waits for the promise, however long that takes, or until it closes. A rejection fails the log. */
  write(batch: Batch): Promise<void> | void;
  /** For a sink that can fail between two batches. That fails the log too. */
  onFailure?(listener: (error: LogError) => void): void;
  /** Called when the log closes. */
  close?(): Promise<void> | void;
}

export class Sinks {
  onFailure: (error: LogError) => void = () => undefined;
  /** Each sink, with the function that ends the wait for it. */
  private readonly attached = new Map<BatchSink, (() => void) | null>();

  get isEmpty(): boolean {
    return this.attached.size === 0;
  }

  add(sink: BatchSink): void {
    if (this.attached.has(sink)) return;
    this.attached.set(sink, null);
    sink.onFailure?.((error) => this.onFailure(error));
  }

  async write(batch: Batch): Promise<void> {
    const deliver = (sink: BatchSink): Promise<void> =>
      new Promise((resolve, reject) => {
        if (!this.attached.has(sink)) return resolve();
        this.attached.set(sink, resolve);
        Promise.resolve(sink.write(batch)).then(resolve, reject);
      });
    await Promise.all([...this.attached.keys()].map(deliver));
  }

  async close(): Promise<void> {
    const sinks = [...this.attached.keys()];
    for (const endWait of this.attached.values()) endWait?.();
    this.attached.clear();
    await Promise.all(sinks.map(async (sink) => sink.close?.()));
  }
}
