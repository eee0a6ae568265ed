import type { PostgresConnection } from "../connection/connection";
import { assertPrimary, bootColumn, IDENTITY } from "../primary/identity";
import { widenXid } from "./receipt";
import type { Sightings } from "./sightings";

/** A read-only branch stays prepared for one round trip. */
const READ_ONLY_LIFETIME = "3 s";

/** Oldest first. Notes each branch in `sightings`. */
export async function listPrepared(
  connection: PostgresConnection,
  databaseId: string,
  sightings?: Sightings,
): Promise<string[]> {
  const recent = sightings ? "pg_snapshot_xmax(pg_current_snapshot())" : "NULL";
  const row = await connection.row(`SELECT ${IDENTITY}, ${bootColumn(sightings !== undefined)}, ${recent} AS recent,
    (SELECT json_agg(json_build_array(gid, transaction::text, prepared > now() - interval '${READ_ONLY_LIFETIME}')
      ORDER BY prepared) FROM pg_prepared_xacts WHERE database = current_database()) AS branches`);
  assertPrimary(databaseId, row);
  const branches = JSON.parse(row.branches ?? "[]") as [id: string, xid: string, isNew: boolean][];
  for (const [id, xid, isNew] of branches) {
    sightings?.set(id, { xid: widenXid(xid, String(row.recent)), boot: String(row.boot), mayBeReadOnly: isNew });
  }
  return branches.map(([id]) => id);
}
