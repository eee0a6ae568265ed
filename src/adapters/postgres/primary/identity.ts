import { UnanimError } from "../../../client/errors";
import { wrongDatabase } from "../../errors";
import { type Finding, found, refuseIfUnsafe, unsafe } from "../../findings";
import type { PostgresConnection, PostgresRow } from "../connection/connection";

export const setting = (name: string): string => `(SELECT setting FROM pg_settings WHERE name = '${name}')`;

/** A time as text that no setting changes. */
export const microseconds = (time: string): string => `(extract(epoch FROM ${time}) * 1000000)::bigint::text`;

/**
 * The columns for `assertPrimary`. A physical replica inherits both the system identifier and the database's oid.
 * A switchover fences the old primary by making it read-only in its configuration; one role's or session's default is no fence.
 */
export const IDENTITY = `
  (SELECT 'postgres:' || system_identifier || ':' || oid FROM pg_control_system(), pg_database
    WHERE datname = current_database()) AS id,
  pg_is_in_recovery() AS standby,
  CASE WHEN current_setting('default_transaction_read_only') = 'on' THEN (SELECT source IN ('configuration file', 'command line')
    FROM pg_settings WHERE name = 'default_transaction_read_only') END AS fenced,
  pg_backend_pid() AS pid`;

/**
 * The column `boot`: when the server started, which tells one run of a server from every other. It is null where the
 * user may not see the history.
 */
export function bootColumn(showsHistory: boolean): string {
  return `${showsHistory ? microseconds("pg_postmaster_start_time()") : "NULL"} AS boot`;
}

/** The timeline on which the server writes. Each promotion starts a new one. */
export const TIMELINE =
  "CASE WHEN NOT pg_is_in_recovery() THEN left(pg_walfile_name(pg_current_wal_insert_lsn()), 8) END";

export const READ_ONLY = "default_transaction_read_only";
/** From this version on, the server tells a client when it has been made read-only. */
export const REPORTS_READ_ONLY = 140_000;

export function postgresPrimaryFindings(row: PostgresRow): Finding[] {
  return found([
    row.standby === "t" && unsafe("primary", "it is a standby", "point the pool at the primary"),
    row.fenced === "t" &&
      unsafe("primary", `it is read-only (${READ_ONLY} is on for the whole server)`, "point the pool at the primary"),
  ]);
}

export function assertPrimary(databaseId: string, row: PostgresRow): void {
  if (row.id !== databaseId) throw wrongDatabase(databaseId, row.id ?? undefined);
  refuseIfUnsafe("PostgreSQL", postgresPrimaryFindings(row));
}

export function becameReadOnly(): UnanimError {
  const message = `the server has been made read-only (${READ_ONLY}), so it may no longer be the primary`;
  return new UnanimError("FAILED_PRECONDITION", message);
}

/** A pooler makes up the process id that it tells the driver, since the backend changes between transactions. */
export function isDirect({ client }: PostgresConnection, row: PostgresRow): boolean {
  return Number(row.pid) === (client as { processID?: number }).processID;
}
