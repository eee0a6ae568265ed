// An open file outlives its name: writes to it go on succeeding after it has been deleted or replaced, and no later
// open will find them. So whoever holds a file checks, after each sync and while idle, that its path still leads to it.
import { type BigIntStats, statSync } from "node:fs";
import { LogError } from "../errors";

export const IDLE_CHECK_MS = 500;

export function tamperedWith(path: string, what: string): LogError {
  const advice = "Nothing more is written. Find out what did that, and then open the log again.";
  return new LogError("io", `${path} was ${what} while the log was open. ${advice}`);
}

/** Throws if there is no file at the path, or another than the one that was seen there before. */
export function statHeldFile(path: string, before?: BigIntStats): BigIntStats {
  const now = statSync(path, { bigint: true, throwIfNoEntry: false });
  if (!now) throw tamperedWith(path, "deleted or moved");
  if (before && (now.ino !== before.ino || now.dev !== before.dev)) throw tamperedWith(path, "replaced");
  return now;
}
