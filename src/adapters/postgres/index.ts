import type { Pool, PoolClient, PoolConfig } from "pg";
import { UnanimError } from "../../client/errors";
import type { Resource } from "../../client/resource";
import { type AdapterOptions, DEFAULTS, settingsFrom } from "../options";
import { SqlResource } from "../sql-resource";
import { postgresRules } from "./branch/statements";
import { directPostgresConfig } from "./connection/address";
import { openPostgresDatabase } from "./database";

export type { IsolationLevel } from "../options";
export type PostgresOptions = AdapterOptions<PoolConfig>;

/** Makes a PostgreSQL database a resource. Each branch runs on a connection of the pool, which stays yours to end. */
export function postgres(pool: Pool, options: PostgresOptions = {}): Resource<PoolClient> {
  const given = pool as Partial<Pool> | undefined;
  if (typeof given?.connect !== "function" || given.options === undefined) {
    throw new UnanimError("INVALID_ARGUMENT", "postgres() takes a pg.Pool, not a client or a connection string");
  }
  const settings = settingsFrom(DEFAULTS, options);
  // Read now, so that a mistake shows at once.
  if (options.direct !== undefined) directPostgresConfig(options.direct);
  return new SqlResource(() => openPostgresDatabase(pool, settings), postgresRules);
}
