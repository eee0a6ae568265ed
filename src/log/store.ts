// What lies beneath the logger: a map from positions to opaque rows, with two opaque values beside it.
//
// Every change names the head that it expects, and the store compares it and makes the change in one atomic step.
// That is all the fencing there is: once a new epoch's batch is in, no write of an earlier owner can match.
// A store is opened by its own function, which also takes whatever lock or lease keeps a second writer away.
// Callers make one change at a time, but may read from views meanwhile.
import type { LogError } from "./errors";
import type { Batch } from "./format/batch";

/** The size at which a store ends a page. One large row may take a page past it. */
export const PAGE_BYTES = 256 * 1024;

export interface StoreState {
  readonly head: Uint8Array;
  readonly copy: Uint8Array;
}

/** The log as it was at one moment, whatever is written later. */
export interface Snapshot extends StoreState {
  /** The next rows at or after a position, in order, made with a PageBuilder. Empty when there are none. */
  readPage(fromPosition: number): Promise<Uint8Array>;
}

export interface StoreView extends Snapshot {
  close(): Promise<void>;
}

export interface Space {
  readonly usedBytes: number;
  /** What a checkpoint could give back. */
  readonly freeBytes: number;
}

export interface LogStore {
  /** For messages, so it holds no secret. */
  readonly location: string;
  /** Null if no log has been created here. */
  readState(): Promise<StoreState | null>;
  openView(): Promise<StoreView>;
  /**
   * Applies the batch, and with it the copy's state if given (the first batch always gives it). Resolves when that
   * would survive a power cut. Rejects with "fenced" unless the head is `batch.previousHeadBytes`; after any other
   * rejection the batch may or may not be there.
   */
  write(batch: Batch, copy?: Uint8Array): Promise<void>;
  /** Changes only the copy's state, on the same terms. */
  writeCopy(expectedHead: Uint8Array, copy: Uint8Array): Promise<void>;
  /**
   * Replaces everything, on the same terms and in bounded memory. `finalState` is called after the last page.
   * If it or `pages` throws, nothing changes. After the next checkpoint the store's files hold none of the old rows.
   */
  replace(
    expectedHead: Uint8Array | null,
    pages: AsyncIterable<Uint8Array>,
    finalState: () => StoreState,
  ): Promise<void>;
  /** Gives freed space back, as far as open views allow. */
  checkpoint(): Promise<void>;
  measureSpace(): Promise<Space>;
  /** For a store that can find out, with no call under way, that it has lost what it held. Later calls reject. */
  onFailure?(listener: (error: LogError) => void): void;
  /** Also ends open views. It may be called again. */
  close(): Promise<void>;
}
