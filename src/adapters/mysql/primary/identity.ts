// A replica has a server id of its own, so only a row, which replicates, can name the database through a failover.
import { randomUUID } from "node:crypto";
import { type Finding, warning } from "../../findings";
import { errorNumber, except, ifAllowed, type MysqlConnection } from "../connection/connection";

const CREATE = "CREATE TABLE IF NOT EXISTS unanim_identity (id CHAR(36) PRIMARY KEY) ENGINE=InnoDB";
const NO_SUCH_TABLE = 1146;
const LOCK = "'unanim_identity'";
const LOCK_WAIT_SECONDS = 5;
/** A backup holds CREATE TABLE back for as long as it runs. */
const SHORT_WAITS = "SET lock_wait_timeout=1";

/** `database` is for the application's connections, which may have moved to another with USE. */
export async function readIdentity(connection: MysqlConnection, database?: string): Promise<string | undefined> {
  const prefix = database === undefined ? "" : `\`${database.replaceAll("`", "``")}\`.`;
  const row = await ifAllowed(connection.row(`MIN(id) AS id FROM ${prefix}unanim_identity`));
  return row?.id ? `mysql:${row.id}` : undefined;
}

/** The adapter works without the table, so it is no failure if the server refuses, for whatever reason. */
function succeeds(request: Promise<unknown>): Promise<boolean> {
  return request.then(
    () => true,
    (error: unknown) => {
      if (errorNumber(error) === undefined) throw error;
      return false;
    },
  );
}

/** Does nothing where the user may not. */
export async function createIdentity(connection: MysqlConnection): Promise<void> {
  // Instances that start together must end up with one row.
  const { locked } = await connection.row(`GET_LOCK(${LOCK},${LOCK_WAIT_SECONDS}) AS locked`);
  if (locked !== "1") return;
  await connection.send(SHORT_WAITS);
  await succeeds(connection.send(CREATE));
  const rows = await ifAllowed(connection.rows("SELECT id FROM unanim_identity LIMIT 1"));
  if (rows?.length === 0)
    await succeeds(connection.send(`INSERT INTO unanim_identity (id) VALUES ('${randomUUID()}')`));
  await connection.send(`SET lock_wait_timeout=DEFAULT;DO RELEASE_LOCK(${LOCK})`);
}

/** Changes nothing: the server checks privileges when it prepares a statement, and before it looks for the table. */
export async function mayCreateIdentity(connection: MysqlConnection): Promise<boolean> {
  await connection.send(SHORT_WAITS);
  for (const statement of [CREATE, "INSERT INTO unanim_identity (id) VALUES (?)", "SELECT id FROM unanim_identity"]) {
    const attempt = except([NO_SUCH_TABLE], connection.send(`PREPARE unanim FROM '${statement}'`));
    if (!(await succeeds(attempt))) return false;
  }
  return true;
}

/** Commits a change that leaves the table as it was, and that replicas get all the same. Does nothing where the user may not. */
export async function touchIdentity(connection: MysqlConnection): Promise<void> {
  const turn = "UPDATE unanim_identity SET id=REVERSE(id)";
  await ifAllowed(connection.send(`START TRANSACTION;${turn};${turn};COMMIT AND NO CHAIN NO RELEASE`));
  await connection.send("ROLLBACK AND NO CHAIN NO RELEASE");
}

export const NO_IDENTITY: Finding = warning(
  "identity",
  "the database has no readable unanim_identity table, and two servers under one resource name would go unnoticed",
  `let the adapter create it, or run ${CREATE}; INSERT INTO unanim_identity VALUES (UUID()); and grant SELECT and UPDATE on it`,
);
