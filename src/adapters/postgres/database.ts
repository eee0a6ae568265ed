import type { Pool, PoolClient } from "pg";
import { closingOnFailure, ControlPool } from "../control-pool";
import type { Database } from "../database";
import { refuseIfUnsafe, sentencesOf } from "../findings";
import type { AdapterSettings } from "../options";
import { RecentMap } from "../recent-map";
import { listRunning, terminateBackend } from "./branch/running";
import { PostgresSession } from "./branch/session";
import { inspectPostgres } from "./checks/inspect";
import { PostgresConnection } from "./connection/connection";
import { finishPostgresBranch } from "./phase-two/finish";
import { listPrepared } from "./phase-two/list-prepared";
import { Receipts } from "./phase-two/receipt";
import type { Sighting } from "./phase-two/sightings";
import { PostgresDialler } from "./primary/dialler";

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
    const sightings = inspection.showsHistory ? new RecentMap<string, Sighting>() : undefined;
    // After a failover, list the prepared branches at once. If another participant then commits one just before this
    // one is told to, the sighting shows that the branch survived the failover.
    if (sightings) dialler.onNewServer = (each) => listPrepared(each, inspection.databaseId, sightings);
    await dialler.initialize(connection);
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
    finish: (branchId, action, receipt) =>
      control.run((connection) => finishPostgresBranch(connection, deps, { branchId, action, receipt })),
    terminate: (branchId) => terminateBackend(deps, branchId),
    listPrepared: () => control.run((connection) => listPrepared(connection, databaseId, sightings)),
    listRunning: () => control.run((connection) => listRunning(connection, databaseId)),
    close,
  };
}
