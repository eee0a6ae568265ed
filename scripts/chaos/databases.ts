// The ways to run the services' databases, and what can go wrong in each.
import type { BankOptions } from "../bank/bank";
import type { Side } from "../bank/books";
import { retry } from "../rig/database-process";
import { type MysqlServer, startMariadb, startMysql } from "../rig/mysql";
import { startPgBouncer } from "../rig/pgbouncer";
import { type PostgresServer, startPostgres } from "../rig/postgres";
import type { Dice } from "./dice";
import { MYSQL_ENGINES, POSTGRES_ENGINE, SEMI_SYNC_TIMEOUT_MS } from "./engines";
import { cutOff, databaseFaults, type Fault } from "./faults";
import { type Loss, Replicated, type Replication } from "./replicated";
import type { Site } from "./site";

/** Fewer than there are callers, so that branches that wait for locks can take them all. */
const POOL_SIZE = 4;

interface SetUp {
  /** Of the server beside PostgreSQL. */
  readonly start: typeof startMysql;
  readonly replication?: "synchronous" | "asynchronous";
  /** PgBouncer, in transaction mode, stands before PostgreSQL. */
  readonly pooled?: boolean;
}

export const SET_UPS = {
  plain: { start: startMariadb },
  "sync-mysql": { start: startMysql, replication: "synchronous", pooled: true },
  "async-mysql": { start: startMysql, replication: "asynchronous" },
  "sync-mariadb": { start: startMariadb, replication: "synchronous" },
  "async-mariadb": { start: startMariadb, replication: "asynchronous", pooled: true },
} satisfies Record<string, SetUp>;
export type SetUpName = keyof typeof SET_UPS;

export interface Databases {
  readonly access: Pick<BankOptions, "servers" | "databasePorts" | "poolerPort">;
  /** Empty unless replication is asynchronous. */
  readonly losses: Record<Side, readonly Loss[]>;
  /** Waits for the replicas. */
  caughtUp(): Promise<unknown>;
  /** The same names in the same order each time, aimed afresh. */
  faults(dice: Dice): Fault[];
}

type Database<Server extends PostgresServer | MysqlServer> = Pick<
  Replicated<Server>,
  "primary" | "losses" | "caughtUp" | "faults"
>;

export async function startDatabases(site: Site, setUpName: SetUpName): Promise<Databases> {
  const { start, replication, pooled }: SetUp = SET_UPS[setUpName];
  const settings = {
    rpl_semi_sync_source_timeout: SEMI_SYNC_TIMEOUT_MS,
    rpl_semi_sync_master_timeout: SEMI_SYNC_TIMEOUT_MS,
  };
  const first = {
    postgres: site.database(await startPostgres({ fast: true })),
    mysql: site.database(await start({ fast: true, settings })),
  };
  const addresses = { postgres: await site.proxy(first.postgres.port), mysql: await site.proxy(first.mysql.port) };
  const pooler = pooled
    ? site.database(await startPgBouncer(addresses.postgres.port, { poolSize: POOL_SIZE }))
    : undefined;
  const poolerDoor = pooler && (await site.proxy(pooler.port));

  const arrange = async <Server extends PostgresServer | MysqlServer>(
    primary: Server,
    details: Omit<Replication<Server>, "synchronous">,
  ): Promise<Database<Server>> =>
    replication
      ? Replicated.start(site, primary, { ...details, synchronous: replication === "synchronous" })
      : { primary, losses: [], caughtUp: () => Promise.resolve(), faults: () => databaseFaults(details.name, primary) };
  const postgres = await arrange(first.postgres, {
    name: "postgres",
    engine: POSTGRES_ENGINE,
    address: addresses.postgres,
    // The pooler's connections to the old primary are out of the services' reach.
    afterSwitchover: pooler && (() => retry(() => pooler.admin("RECONNECT"))),
  });
  const { name } = first.mysql.flavor;
  const mysql = await arrange(first.mysql, { name, engine: MYSQL_ENGINES[name], address: addresses.mysql });

  return {
    access: {
      servers: {
        get postgres() {
          return postgres.primary;
        },
        get mysql() {
          return mysql.primary;
        },
      },
      databasePorts: { postgres: addresses.postgres.port, mysql: addresses.mysql.port },
      poolerPort: poolerDoor?.port,
    },
    losses: { postgres: postgres.losses, mysql: mysql.losses },
    caughtUp: () => Promise.all([postgres.caughtUp(), mysql.caughtUp()]),
    faults: (dice) => [
      cutOff("postgres cut off from services", addresses.postgres, dice),
      ...postgres.faults(dice),
      cutOff(`${name} cut off from services`, addresses.mysql, dice),
      ...mysql.faults(dice),
      ...(pooler ? databaseFaults("pgbouncer", pooler) : []),
      ...(poolerDoor ? [cutOff("pgbouncer cut off from services", poolerDoor, dice)] : []),
    ],
  };
}
