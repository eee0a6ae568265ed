import type { Pool } from "mysql2";
import type { PoolConnection } from "mysql2/promise";
import { ControlPool } from "../control-pool";
import { closingOnFailure, type Database } from "../database";
import { refuseIfUnsafe, sentencesOf } from "../findings";
import { killMysqlConnection, MysqlSession } from "./branch/session";
import { inspectServer, type MysqlSettings } from "./checks/setup";
import { ifAllowed, MysqlConnection } from "./connection/connection";
import { finishMysqlBranch, listXaPrepared } from "./phase-two/finish";
import { MysqlDialler } from "./primary/dialler";
import { createIdentity, NO_IDENTITY, readIdentity } from "./primary/identity";
import { PrimaryState } from "./primary/primary-state";
import { productOf } from "./primary/variables";

/** Most branches end within a second, and are not worth a question. So only a lock that the last list had too is given. */
function runningBranches(control: ControlPool<MysqlConnection>, { product }: PrimaryState): () => Promise<string[]> {
  const select = `SELECT object_name AS id FROM performance_schema.metadata_locks
    WHERE object_type = 'USER LEVEL LOCK' AND object_name LIKE 'un.%'`;
  let earlier = new Set<string>();
  // MariaDB's performance schema is off by default, and MySQL's is closed to most users. The coordinator's order then does alone.
  let isShown = product === "MySQL";
  return async () => {
    const rows = isShown ? await control.run((connection) => ifAllowed(connection.rows(select))) : undefined;
    isShown = rows !== undefined;
    const ids = (rows ?? []).map(({ id }) => String(id));
    const lasting = ids.filter((id) => earlier.has(id));
    earlier = new Set(ids);
    return lasting;
  };
}

export async function openMysqlDatabase(pool: Pool, settings: MysqlSettings): Promise<Database<PoolConnection>> {
  const dialler = new MysqlDialler(pool, settings);
  const control = new ControlPool(dialler, settings);
  const checked = control.run(async (connection) => {
    const { variables, findings } = await inspectServer(connection, settings);
    refuseIfUnsafe(productOf(variables), findings);
    if (settings.createIdentityTable && !(await readIdentity(connection))) await createIdentity(connection);
    const { name } = await connection.row("DATABASE() AS name");
    const server = new PrimaryState(await readIdentity(connection), name ?? undefined, variables);
    return { server, findings: server.databaseId === undefined ? [...findings, NO_IDENTITY] : findings };
  });
  const { server, findings } = await closingOnFailure(control, checked);
  dialler.server = server;
  const deps = { server, settings, control, origins: new WeakMap() };
  return {
    id: server.databaseId,
    warnings: sentencesOf(findings, "warning"),
    acquire: async (branchId) => new MysqlSession(branchId, await MysqlConnection.from(pool), deps),
    finish: (branchId, ending, receipt) =>
      control.run((connection) => finishMysqlBranch(connection, server, { branchId, ending, receipt })),
    terminate: (branchId) => killMysqlConnection(control, branchId),
    listPrepared: () =>
      control.run(async (connection) => {
        await server.assertPrimary(connection);
        return listXaPrepared(connection);
      }),
    listRunning: runningBranches(control, server),
    close: () => control.close(),
  };
}
