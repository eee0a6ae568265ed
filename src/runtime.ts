import { randomFillSync } from "node:crypto";

export interface Timer {
  cancel(): void;
}

/**
 * The clocks, timers and randomness. All logic takes them from here, so that the simulator can replay a run from its
 * seed.
 */
export interface Runtime {
  /** Monotonic milliseconds, for deadlines and back-off. */
  now(): number;
  /** Milliseconds since 1970. It may jump, so it serves only retention and display. */
  wallClock(): number;
  after(delayMs: number, action: () => void): Timer;
  /** Runs the action when this turn of the event loop has handled its I/O. */
  defer(action: () => void): void;
  /** `length` random characters of `[0-9a-v]`, five bits each. */
  randomToken(length: number): string;
}

export const HOUR_MS = 3_600_000;

/** The longest delay that `setTimeout` accepts. Node fires a longer timer at once. */
export const MAX_TIMER_MS = 2 ** 31 - 1;

const POLL_MS = 5;
const TOKEN_ALPHABET = "0123456789abcdefghijklmnopqrstuv";
const entropy = Buffer.alloc(4096);
let entropyUsed = entropy.length;

/** Characters are drawn in bulk, because every branch takes a token. */
function randomToken(length: number): string {
  if (entropyUsed + length > entropy.length) {
    randomFillSync(entropy).forEach((byte, index) => (entropy[index] = TOKEN_ALPHABET.charCodeAt(byte & 31)));
    entropyUsed = 0;
  }
  return entropy.toString("latin1", entropyUsed, (entropyUsed += length));
}

export const systemRuntime: Runtime = {
  now: () => performance.now(),
  wallClock: () => Date.now(),
  after(delayMs, action) {
    const timeout = setTimeout(action, delayMs);
    return { cancel: () => clearTimeout(timeout) };
  },
  defer(action) {
    setImmediate(action);
  },
  randomToken,
};

export function sleep(runtime: Runtime, delayMs: number): Promise<void> {
  return new Promise((resolve) => runtime.after(delayMs, resolve));
}

/** Resolves when the condition holds, or after `timeoutMs`. For shutdowns, where a few milliseconds do not matter. */
export async function pollUntil(runtime: Runtime, timeoutMs: number, condition: () => boolean): Promise<void> {
  const giveUpAt = runtime.now() + timeoutMs;
  while (!condition() && runtime.now() < giveUpAt) await sleep(runtime, POLL_MS);
}

/** Runs the action again and again, `intervalMs` apart, until cancelled. */
export function every(runtime: Runtime, intervalMs: number, action: () => void): Timer {
  const run = (): void => {
    timer = runtime.after(intervalMs, run);
    action();
  };
  let timer = runtime.after(intervalMs, run);
  return { cancel: () => timer.cancel() };
}

/** Waits for the promise, but no longer than `timeoutMs`. Says whether it resolved in time. */
export function within(runtime: Runtime, timeoutMs: number, promise: Promise<unknown>): Promise<boolean> {
  return new Promise((resolve, reject) => {
    const timer = runtime.after(timeoutMs, () => resolve(false));
    promise.then(() => resolve(true), reject).finally(() => timer.cancel());
  });
}
