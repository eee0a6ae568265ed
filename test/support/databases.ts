import mysql from "mysql2/promise";
import { Pool } from "pg";
import { type MysqlOptions, type MysqlServer, startMariadb, startMysql } from "../../scripts/rig/mysql";
import { MARIADB, MYSQL } from "../../scripts/rig/mysql-flavors";
import { pgBouncerInstalled, type PgBouncerOptions, startPgBouncer } from "../../scripts/rig/pgbouncer";
import { type PostgresOptions, type PostgresServer, startPostgres } from "../../scripts/rig/postgres";
import { startProxy } from "../../scripts/rig/proxy";
import { onTestEnd } from "./cleanup";
import { describeNeeding } from "./programs";

let databaseCount = 0;

/** One server for the enclosing suite. It is running and thawed at the start of every test. */
function useServer<Server extends PostgresServer | MysqlServer>(start: () => Promise<Server>, driver) {
  let server: Server;
  beforeAll(async () => {
    server = await start();
  }, 120_000);
  beforeEach(async () => {
    server.thaw();
    await server.start();
  });
  afterAll(() => server?.destroy());

  return {
    get server() {
      return server;
    },
    /** A new database, set up by the SQL in `schema`. */
    async database(schema?: string) {
      const name = `db${++databaseCount}`;
      const config = await server.createDatabase(name);
      if (schema) await server.query(schema, name);
      const query = (sql: string): Promise<any[]> => server.query(sql, name);
      return {
        name,
        config,
        url: server.url(name),
        /** Runs SQL on a fresh connection and gives the rows. */
        query,
        /** A pool that is ended with the test. */
        pool: (overrides = {}) => driver.pool({ ...config, ...overrides }),
        /** The ids of the prepared transactions: of this database on PostgreSQL, of the whole server on the others. */
        prepared: (): Promise<string[]> => driver.prepared(query),
      };
    },
  };
}

export function usePostgres(options: PostgresOptions = {}) {
  return useServer(() => startPostgres({ fast: true, ...options }), {
    pool(config) {
      const pool = new Pool(config).on("error", () => undefined);
      // Not awaited: `end` waits for ever for a connection that a test left hanging on purpose.
      onTestEnd(() => void pool.end().catch(() => undefined));
      return pool;
    },
    async prepared(query) {
      const rows = await query("SELECT gid FROM pg_prepared_xacts WHERE database = current_database() ORDER BY gid");
      return rows.map((row) => row.gid);
    },
  });
}

const mysqlDriver = {
  pool(config) {
    const pool = mysql.createPool(config);
    onTestEnd(() => void pool.end().catch(() => undefined));
    return pool;
  },
  prepared: async (query) =>
    (await query("XA RECOVER")).map((row) => String(row.data).slice(0, row.gtrid_length)).sort(),
};

/** Call it inside `describeWithMariadb`. */
export function useMariadb(options: MysqlOptions = {}) {
  return useServer(() => startMariadb({ fast: true, ...options }), mysqlDriver);
}

/** Call it inside `describeWithMysql`. */
export function useMysql(options: MysqlOptions = {}) {
  return useServer(() => startMysql({ fast: true, ...options }), mysqlDriver);
}

export function describeWithMariadb(name: string, suite: () => void) {
  return describeNeeding(MARIADB.needs, MARIADB.program() !== undefined, name, suite);
}

export function describeWithMysql(name: string, suite: () => void) {
  return describeNeeding(MYSQL.needs, MYSQL.program() !== undefined, name, suite);
}

export function describeWithPgBouncer(name: string, suite: () => void) {
  return describeNeeding("PgBouncer (pgbouncer)", pgBouncerInstalled, name, suite);
}

/** A PgBouncer in front of a loopback port, destroyed with the test. Call it inside `describeWithPgBouncer`. */
export async function poolerTo(port: number, options?: PgBouncerOptions) {
  const pooler = await startPgBouncer(port, options);
  onTestEnd(() => pooler.destroy());
  return pooler;
}

/** A proxy to a loopback port, closed with the test. */
export async function proxyTo(port: number) {
  const proxy = await startProxy(port);
  onTestEnd(() => proxy.close());
  return proxy;
}
