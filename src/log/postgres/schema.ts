import { LogError } from "../errors";
import type { LogConnection } from "./connection";
import type { PostgresPlace } from "./place";

/** "UNAN": the advisory lock under which the schema is changed. */
const SCHEMA_LOCK = 0x554e414e;

// Never edit one that has been released: add the next. There are no foreign keys, since their share locks would hide
// from a takeover which session holds a row. The position leads its key so that every plan finds rows by it.
const MIGRATIONS = [
  `CREATE TABLE unanim.version (version integer NOT NULL);
   INSERT INTO unanim.version VALUES (0);
   CREATE TABLE unanim.logs (name text COLLATE "C" PRIMARY KEY, head bytea, copy bytea);
   CREATE TABLE unanim.entries (
     log text COLLATE "C", position bigint, body bytea NOT NULL, PRIMARY KEY (position, log)
   ) WITH (vacuum_truncate = false);
   CREATE TABLE unanim.leases (
     name text COLLATE "C" PRIMARY KEY,
     holder text,
     url text,
     renewed_at timestamptz NOT NULL DEFAULT '-infinity',
     expires_at timestamptz NOT NULL DEFAULT '-infinity',
     notice jsonb
   );
   ALTER TABLE unanim.logs SET (vacuum_truncate = false);
   ALTER TABLE unanim.leases SET (vacuum_truncate = false)`,
];

/** 0 where there is no schema yet. A newer one is refused untouched. */
async function readVersion(connection: LogConnection, place: PostgresPlace): Promise<number> {
  const tables = await connection.query("SELECT FROM pg_tables WHERE schemaname = 'unanim' AND tablename = 'version'");
  if (tables.length === 0) return 0;
  const [row] = await connection.query<{ version: number }>("SELECT version FROM unanim.version");
  if (!row) throw new LogError("damaged", `The table unanim.version in ${place.shownUrl} is empty.`);
  if (row.version <= MIGRATIONS.length) return row.version;
  const versions = `version ${row.version}, and this release knows versions up to ${MIGRATIONS.length}`;
  throw new LogError("newer-format", `The schema in ${place.shownUrl} has ${versions}. Use a newer release of Unanim.`);
}

/** Whether the log has its rows, with or without anything written to it. */
export async function isRegistered(connection: LogConnection, place: PostgresPlace): Promise<boolean> {
  if ((await readVersion(connection, place)) === 0) return false;
  return (await connection.query("SELECT FROM unanim.logs WHERE name = $1", [place.name])).length > 0;
}

/** Creates whatever is missing. Any number of servers may do so at once. It needs a session of its own. */
export async function register(connection: LogConnection, place: PostgresPlace): Promise<void> {
  if ((await readVersion(connection, place)) === MIGRATIONS.length && (await isRegistered(connection, place))) return;
  await connection.query("SET lock_timeout = 0");
  await connection.query("SELECT pg_advisory_lock($1)", [SCHEMA_LOCK]);
  await connection.query("BEGIN");
  const version = await readVersion(connection, place);
  // An administrator may have made the schema for a role that cannot, and IF NOT EXISTS would still ask for the right.
  const schemas = await connection.query("SELECT FROM pg_namespace WHERE nspname = 'unanim'");
  if (schemas.length === 0) await connection.query("CREATE SCHEMA unanim");
  for (const migration of MIGRATIONS.slice(version)) {
    await connection.query(`${migration}; UPDATE unanim.version SET version = version + 1`);
  }
  if (!(await isRegistered(connection, place))) {
    await connection.query("INSERT INTO unanim.logs (name) VALUES ($1)", [place.name]);
    await connection.query("INSERT INTO unanim.leases (name) VALUES ($1)", [place.name]);
  }
  await connection.query("COMMIT");
}
