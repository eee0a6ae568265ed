import { shareAcrossCopies } from "../error-identity";
import { messageOf } from "../text";
import { explainDenial } from "./files/permissions";

export type LogErrorCode =
  | "locked"
  | "damaged"
  | "newer-format"
  | "wrong-key"
  | "bad-key"
  | "unknown-type"
  | "not-servable"
  | "no-log"
  | "exists"
  | "fenced"
  | "io"
  | "bad-archive"
  | "cancelled"
  | "closed"
  | "misuse";

/** Anything that goes wrong with a log. The message says what to do about it. */
export class LogError extends Error {
  override readonly name = "LogError";

  constructor(
    readonly code: LogErrorCode,
    message: string,
    options?: { cause?: unknown },
  ) {
    super(message, options);
  }
}

shareAcrossCopies(LogError, "LogError");

/** Tests by name, which also works for an error from another copy of this module. */
export function isLogError(error: unknown, code?: LogErrorCode): error is LogError {
  const candidate = error as Partial<LogError> | null | undefined;
  return candidate?.name === "LogError" && (code === undefined || candidate.code === code);
}

export function damaged(what: string): LogError {
  return new LogError(
    "damaged",
    `The log is damaged: ${what}. Keep its files, and restore a backup into a new directory with "unanim restore".`,
  );
}

export function newerFormat(found: number, supported: number): LogError {
  return new LogError(
    "newer-format",
    `The log has format ${found}, and this release reads formats up to ${supported}. Use a newer release of Unanim.`,
  );
}

export function noLog(location: string): LogError {
  return new LogError("no-log", `There is no log in ${location}. Check the location.`);
}

export function fenced(location: string): LogError {
  return new LogError("fenced", `Another writer has taken over the log in ${location}. This one must stop.`);
}

/** Passes a LogError through, and describes anything else as a failure of the disk or database. */
export function asLogError(error: unknown, location: string): LogError {
  if (isLogError(error)) return error;
  const advice =
    explainDenial(error) ?? "Check the location, its permissions, its free space and its health, then try again.";
  return new LogError("io", `Cannot use ${location}: ${messageOf(error)}. ${advice}`, { cause: error });
}
