import { resolveDirectory } from "./files/directories";
import { openPostgresStore } from "./postgres/open";
import { PostgresPlace } from "./postgres/place";
import { openSqliteStore } from "./sqlite/sqlite-store";
import type { LogStore } from "./store";

/** A directory or, if there is a URL, a log in PostgreSQL. */
export interface LogLocation {
  readonly data?: string;
  readonly logUrl?: string;
  readonly logName?: string;
  readonly logDurableWithoutFsync?: boolean;
}

/** For messages, so it holds no secret. */
export function describeLocation({ data = "", logUrl, logName }: LogLocation): string {
  return logUrl === undefined ? resolveDirectory(data) : new PostgresPlace(logUrl, logName).location;
}

/** Opens an existing log for a tool. To write, it must be stopped. */
export function openLogAt(location: LogLocation, access: "read" | "write"): Promise<LogStore> {
  const { data = "", logUrl, logName, logDurableWithoutFsync } = location;
  if (logUrl !== undefined)
    return openPostgresStore(new PostgresPlace(logUrl, logName, logDurableWithoutFsync), access);
  return openSqliteStore(data, { readOnly: access === "read", mustExist: true });
}
