// A server that is told which log is its own refuses every other, and creates none.
import { quote } from "../text";
import { isLogError, LogError } from "./errors";
import { decodeHead } from "./format/head";
import type { LogStore } from "./store";

const LOG_ID = /^[0-9a-z]{10}$/;

export function parseLogId(text: string): string {
  const id = String(text).trim().toLowerCase();
  if (LOG_ID.test(id)) return id;
  const shown = /[:=@]/.test(id) ? "an address" : quote(String(text));
  throw new LogError(
    "misuse",
    `--expect-log needs a log's id, which is ten letters and digits, not ${shown}. "unanim log info" shows it.`,
  );
}

function missingLog(location: string, expected: string): LogError {
  return new LogError(
    "no-log",
    `There is no log in ${location}, and --expect-log names the log ${expected}, so none was created. Check the ` +
      "location, and that its volume is mounted. If that log is lost, promote its standby or restore a backup. " +
      "To start a new log all the same, leave out --expect-log.",
  );
}

/** `found` is undefined where there is no log. */
export function requireLogId(location: string, found: string | undefined, expected: string | undefined): void {
  if (expected === undefined || found === expected) return;
  if (found === undefined) throw missingLog(location, expected);
  throw new LogError(
    "no-log",
    `The log in ${location} is ${found}, and --expect-log names the log ${expected}. Correct the location. ` +
      `If ${found} is the right log after all, set --expect-log ${found}.`,
  );
}

export async function requireExpectedLog(store: LogStore, expected: string | undefined): Promise<void> {
  if (expected === undefined) return;
  const state = await store.readState();
  requireLogId(store.location, state ? decodeHead(state.head).identity : undefined, expected);
}

/** For an open that refuses a place with no log: makes that refusal name the log that was expected. */
export function whenExpecting<T>(expected: string | undefined, location: string, opening: Promise<T>): Promise<T> {
  return opening.catch((error: unknown) => {
    throw expected !== undefined && isLogError(error, "no-log") ? missingLog(location, expected) : error;
  });
}

/** A mistyped location or a volume that came back empty looks just like a first start, so this is a warning. */
export function warnOfNewLog(
  logger: { warn(entry: object, message: string): void },
  location: string,
  logId: string,
): void {
  const advice =
    `If this is the first start, set --expect-log ${logId} (UNANIM_EXPECT_LOG) from now on. If there should have ` +
    "been a log here, stop this server: it knows no earlier transaction.";
  logger.warn({ logId, location, advice }, "found no log, and created a new one");
}
