import type { Pool as CallbackPool, PoolOptions } from "mysql2";
import type { Pool, PoolConnection } from "mysql2/promise";
import { UnanimError } from "../../client/errors";
import type { Resource } from "../../client/resource";
import { type AdapterOptions, settingsFrom } from "../options";
import { SqlResource } from "../sql-resource";
import { mysqlRules } from "./branch/statements";
import { MYSQL_DEFAULTS } from "./checks/setup";
import { directMysqlConfig, type PoolInternals } from "./connection/address";
import { openMysqlDatabase } from "./database";

export type { IsolationLevel } from "../options";

export interface MysqlOptions extends AdapterOptions<PoolOptions> {
  /** Accepts a database that has MyISAM, Aria or MEMORY tables. What a branch writes to them is never undone. */
  readonly allowNonTransactionalTables?: boolean;
  /** Creates the one-row table `unanim_identity`, which names the database, if it is missing and the user may. Default true. */
  readonly createIdentityTable?: boolean;
}

/** Makes a MySQL or MariaDB database a resource. Each branch runs on a connection of the pool, which stays yours to end. */
export function mysql(pool: Pool | CallbackPool, options: MysqlOptions = {}): Resource<PoolConnection> {
  const core = ((pool as Partial<Pool> | undefined)?.pool ?? pool) as (PoolInternals & CallbackPool) | undefined;
  if (typeof core?.getConnection !== "function" || !(core as PoolInternals).config?.connectionConfig) {
    throw new UnanimError("INVALID_ARGUMENT", "mysql() takes a mysql2 pool, not a connection, a cluster or a URL");
  }
  const settings = settingsFrom(MYSQL_DEFAULTS, options);
  // Read now, so that a mistake shows at once.
  if (options.direct !== undefined) directMysqlConfig(core, options.direct);
  return new SqlResource(() => openMysqlDatabase(core, settings), mysqlRules);
}
