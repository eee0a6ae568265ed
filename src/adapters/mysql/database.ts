import type { Pool } from "mysql2";
import type { PoolConnection } from "mysql2/promise";
import { closingOnFailure, ControlPool } from "../control-pool";
import type { Database } from "../database";
import { refuseIfUnsafe, sentencesOf } from "../findings";
import { killMysqlConnection, runningBranches } from "./branch/running";
import { MysqlSession } from "./branch/session";
import { inspectServer, type MysqlSettings } from "./checks/setup";
import { MysqlConnection } from "./connection/connection";
import { finishMysqlBranch, listXaPrepared } from "./phase-two/finish";
import { MysqlDialler } from "./primary/dialler";
import { createIdentity, NO_IDENTITY, readIdentity } from "./primary/identity";
import { PrimaryState } from "./primary/primary-state";
import { productOf } from "./primary/variables";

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
    finish: (branchId, action, receipt) =>
      control.run((connection) => finishMysqlBranch(connection, server, { branchId, action, receipt })),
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
