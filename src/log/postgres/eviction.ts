// A server that is frozen or cut off can hold a row's lock for as long as its session lasts, even within a single
// statement: the database has run it, and waits for the message that ends it. So its successor ends that session.
import type { QueryResultRow } from "pg";
import { isLockTimeout, type LogConnection, type Statement } from "./connection";

const MAX_ATTEMPTS = 5;

/** A locked row carries the id of the transaction that holds it, in `xmax`. */
function evictionFrom(table: string, entitled: string): string {
  return `
    SELECT pg_terminate_backend(blocker.pid)
    FROM unanim.${table} AS locked
    JOIN pg_stat_activity AS blocker ON blocker.backend_xid = locked.xmax
    JOIN unanim.leases AS lease ON lease.name = locked.name
    WHERE locked.name = $1 AND (${entitled})`;
}

const EVICTIONS = {
  logs: evictionFrom("logs", "lease.holder = $2 AND lease.expires_at > clock_timestamp()"),
  leases: evictionFrom("leases", "lease.holder = $2 OR lease.expires_at <= clock_timestamp()"),
};

export interface Claim {
  readonly name: string;
  readonly holder: string;
}

/** Runs a statement that locks the log's row in a table. If the lease entitles it to, it evicts whoever is in the way. */
export async function queryEvicting<Row extends QueryResultRow>(
  connection: LogConnection,
  table: keyof typeof EVICTIONS,
  { name, holder }: Claim,
  statement: Statement,
  values: unknown[],
): Promise<Row[]> {
  for (let attempt = 1; ; attempt++) {
    try {
      return await connection.query<Row>(statement, values);
    } catch (error) {
      if (!isLockTimeout(error) || attempt === MAX_ATTEMPTS) throw error;
    }
    await connection.query(EVICTIONS[table], [name, holder]);
  }
}
