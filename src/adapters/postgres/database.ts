import type { Pool, PoolClient } from "pg";
import { systemRuntime, within } from "../../runtime";
import { messageOf } from "../../text";
import { ControlPool } from "../control-pool";
import { closingOnFailure, type Database } from "../database";
import { type Finding, refuseIfUnsafe, sentencesOf, warning } from "../findings";
import type { AdapterSettings } from "../options";
import { listRunning, terminateBackend } from "./branch/running";
import { PostgresSession } from "./branch/session";
import { inspectDatabase, type Inspection, inspectPool } from "./checks/setup";
import { configOf, dialPostgres } from "./connection/address";
import { PostgresConnection } from "./connection/connection";
import { finishPostgresBranch } from "./phase-two/finish";
import { Receipts, widenXid } from "./phase-two/receipt";
import { Sightings } from "./phase-two/sightings";
import { PostgresDialler } from "./primary/dialler";
import { assertPrimary, bootColumn, IDENTITY } from "./primary/identity";

/** A pooler whose backends all wait for a prepared branch must not keep the service from starting and finishing it. */
const POOL_PATIENCE_MS = 2000;
/** A read-only branch stays prepared for one round trip. */
const READ_ONLY_LIFETIME = "3 s";

/** All the start-up checks. `connection` is one of the adapter's own. */
export async function inspectPostgres(
  connection: PostgresConnection,
  pool: Pool,
  settings: AdapterSettings,
): Promise<Inspection> {
  const inspection = await inspectDatabase(connection, settings);
  const { databaseId, findings } = inspection;
  const isPooled = findings.some(({ check }) => check === "pooler");
  if (!databaseId || (!isPooled && settings.direct === undefined)) return inspection;
  const { login } = await connection.row("SELECT session_user AS login");
  const more = await inspectPoolAddress(pool, inspection, String(login));
  const isNew = ({ problem }: Finding): boolean => !findings.some((known) => known.problem === problem);
  return { ...inspection, findings: [...findings, ...more.filter(isNew)] };
}

async function inspectPoolAddress(pool: Pool, inspection: Inspection, directUser: string): Promise<Finding[]> {
  let connection: PostgresConnection | undefined;
  try {
    connection = await dialPostgres(configOf(pool), POOL_PATIENCE_MS);
    const findings = inspectPool(connection, inspection, directUser);
    if (!(await within(systemRuntime, POOL_PATIENCE_MS, findings))) throw new Error("it did not answer in time");
    await within(systemRuntime, POOL_PATIENCE_MS, connection.close());
    return await findings;
  } catch (error) {
    return [
      warning("pooler", `the pool's own address could not be checked (${messageOf(error)})`, "see that it works"),
    ];
  } finally {
    connection?.discard();
  }
}

/** Oldest first. */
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
    sightings?.add(id, { xid: widenXid(xid, String(row.recent)), boot: String(row.boot), mayBeReadOnly: isNew });
  }
  return branches.map(([id]) => id);
}

export async function openPostgresDatabase(pool: Pool, settings: AdapterSettings): Promise<Database<PoolClient>> {
  const timeoutMs = settings.controlTimeoutMs;
  const dialler = new PostgresDialler(pool, settings);
  const control = new ControlPool(dialler, settings);
  // Without a listener, a database restart would crash the process through the pool's idle connections.
  const ignore = (): void => undefined;
  pool.on("error", ignore);
  const close = async (): Promise<void> => {
    await control.close();
    pool.off("error", ignore);
  };

  const checked = control.run(async (connection) => {
    const inspection = await inspectPostgres(connection, pool, settings);
    refuseIfUnsafe("PostgreSQL", inspection.findings);
    dialler.databaseId = inspection.databaseId;
    const sightings = inspection.showsHistory ? new Sightings() : undefined;
    // A sibling may commit a branch that has survived a failover just before this process is told to.
    if (sightings) dialler.onNewServer = (each) => listPrepared(each, inspection.databaseId, sightings);
    await dialler.greet(connection);
    return { ...inspection, sightings };
  });
  const { databaseId, showsHistory, mayTerminate, sightings, findings } = await closingOnFailure({ close }, checked);
  const deps = {
    databaseId,
    showsHistory,
    mayTerminate,
    receipts: new Receipts(databaseId),
    sightings,
    dialler,
    timeoutMs,
    settings,
    control,
    backends: new WeakMap(),
  };
  return {
    id: databaseId,
    warnings: sentencesOf(findings, "warning"),
    acquire: async (branchId) => new PostgresSession(branchId, await PostgresConnection.from(pool), deps),
    finish: (branchId, ending, receipt) =>
      control.run((connection) => finishPostgresBranch(connection, deps, { branchId, ending, receipt })),
    terminate: (branchId) => terminateBackend(deps, branchId),
    listPrepared: () => control.run((connection) => listPrepared(connection, databaseId, sightings)),
    listRunning: () => control.run((connection) => listRunning(connection, databaseId)),
    close,
  };
}
