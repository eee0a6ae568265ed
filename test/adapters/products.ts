import { mysql } from "../../src/adapters/mysql";
import { postgres } from "../../src/adapters/postgres";
import { onTestEnd } from "../support/cleanup";
import { describeWithMariadb, describeWithMysql, useMariadb, useMysql, usePostgres } from "../support/databases";
import { eventually } from "../support/until";

export const SCHEMA = `
  CREATE TABLE accounts (id int PRIMARY KEY, balance int NOT NULL CHECK (balance >= 0));
  INSERT INTO accounts VALUES (1, 100), (2, 100)`;

export const add = (amount, id = 1) => `UPDATE accounts SET balance = balance + ${amount} WHERE id = ${id}`;

/** What the tests must know in order to run against either database. */
export const POSTGRES = {
  name: "PostgreSQL",
  describe,
  schema: SCHEMA,
  use: usePostgres,
  adapter: postgres,
  poolOf: (size) => ({ max: size }),
  rows: (result) => result.rows,
  sleep: "SELECT pg_sleep(600)",
  connectionId: "SELECT pg_backend_pid() AS id",
  kill: (id) => `SELECT pg_terminate_backend(${id}, 30000)`,
  running: (text) => `SELECT pid AS id FROM pg_stat_activity WHERE state = 'active' AND query LIKE '${text}%'`,
  hideBranch: "SET LOCAL application_name = 'mine'",
  prepareWords: "PREPARE TRANSACTION",
  commitWords: "COMMIT PREPARED",
  prepareByHand: (id, sql) => `BEGIN; ${sql}; PREPARE TRANSACTION '${id}'`,
  rollBackByHand: (id) => `ROLLBACK PREPARED '${id}'`,
  /** 200 MB, more than any socket's buffers hold. */
  hugeResult: "SELECT repeat('x', 1000000) FROM generate_series(1, 200)",
  createUser: (name, limit = -1) =>
    `CREATE USER ${name} PASSWORD 'x' CONNECTION LIMIT ${limit}; GRANT ALL ON accounts TO ${name}`,
  setPassword: (name, password) => `ALTER USER ${name} PASSWORD '${password}'`,
  connectionsOf: (name) => `SELECT pid AS id FROM pg_stat_activity WHERE usename = '${name}'`,
  configOf: (pool) => pool.options,
};

export const MARIADB = {
  name: "MariaDB",
  describe: describeWithMariadb,
  schema: `${SCHEMA}; DROP TABLE IF EXISTS unanim_identity`,
  use: useMariadb,
  adapter: mysql,
  poolOf: (size) => ({ connectionLimit: size }),
  rows: (result) => result[0],
  sleep: "SELECT SLEEP(600)",
  connectionId: "SELECT CONNECTION_ID() AS id",
  kill: (id) => `KILL ${id}`,
  running: (text) => `SELECT id FROM information_schema.processlist WHERE info LIKE '${text}%'`,
  hideBranch: "DO RELEASE_ALL_LOCKS()",
  prepareWords: "XA PREPARE",
  commitWords: "XA COMMIT",
  prepareByHand: (id, sql) => `XA START '${id}'; ${sql}; XA END '${id}'; XA PREPARE '${id}'`,
  rollBackByHand: (id) => `XA ROLLBACK '${id}'`,
  hugeResult: `WITH RECURSIVE c (n) AS (SELECT 1 UNION ALL SELECT n + 1 FROM c WHERE n < 200)
    SELECT REPEAT('x', 1000000) FROM c`,
  createUser: (name, limit = 0) =>
    `CREATE USER ${name} IDENTIFIED BY 'x' WITH MAX_USER_CONNECTIONS ${limit}; GRANT SELECT, UPDATE ON * TO ${name}`,
  setPassword: (name, password) => `ALTER USER ${name} IDENTIFIED BY '${password}'`,
  connectionsOf: (name) => `SELECT id FROM information_schema.processlist WHERE user = '${name}'`,
  configOf: (pool) => pool.pool.config.connectionConfig,
  semiSync: "rpl_semi_sync_master",
  isolation: "tx_isolation",
};

export const MYSQL = {
  ...MARIADB,
  name: "MySQL",
  describe: describeWithMysql,
  use: useMysql,
  createUser: (name, limit = 0) => `${MARIADB.createUser(name, limit)}; GRANT XA_RECOVER_ADMIN ON *.* TO ${name}`,
  semiSync: "rpl_semi_sync_source",
  isolation: "transaction_isolation",
};

/** Defines the suite once for each database. */
export function describeEach(suite) {
  for (const product of [POSTGRES, MARIADB, MYSQL]) {
    product.describe(product.name, () => suite(product, useBanks(product)));
  }
}

let branchCount = 0;

/** Starts a server for the enclosing suite, and gives a function that makes a database of two accounts in it. */
export function useBanks(product, serverOptions?) {
  const servers = product.use(serverOptions);
  // Creating a database takes longer than most tests, so each test takes over those of the last.
  const databases = [];
  let taken;
  beforeEach(() => void (taken = 0));
  return async (schema = product.schema) => {
    const database = (databases[taken++] ??= await servers.database());
    await database.query(`DROP TABLE IF EXISTS accounts; ${schema}`);
    const balances = async () =>
      (await database.query("SELECT balance FROM accounts ORDER BY id")).map((row) => row.balance);
    // MySQL lists prepared branches for the whole server, so none may outlive its test.
    onTestEnd(async () => {
      await servers.server.start();
      await eventually(async () => {
        for (const id of await database.prepared()) await database.query(product.rollBackByHand(id));
      });
    });
    return {
      ...database,
      server: servers.server,
      balances,
      resource: (options = {}, pool = database.pool()) => openResource(product, pool, options),
    };
  };
}

/** An open adapter, driven by the test as the SDK would drive it. */
export async function openResource(product, pool, options = {}) {
  const resource = product.adapter(pool, options);
  const { databaseId, warnings } = await resource.open();
  onTestEnd(() => resource.close());
  const begin = async (timeoutMs = 50_000, id = `branch-${++branchCount}`) => {
    const db = await resource.begin(id, { timeoutMs });
    return { id, db, prepare: () => resource.prepare(id, db) };
  };
  const prepared = async (sql) => {
    const { id, db, prepare } = await begin();
    await db.query(sql);
    return { id, db, ...(await prepare()) };
  };
  const commits = async (sql) => {
    const { id, receipt } = await prepared(sql);
    await resource.commit(id, receipt);
  };
  return { resource, databaseId, warnings, pool, begin, prepared, commits };
}

/** Changes a setting of a PostgreSQL server, and waits until it has taken effect. */
export async function reconfigure(server, name, value) {
  await server.query(`ALTER SYSTEM SET ${name} = '${value}'`);
  await server.query("SELECT pg_reload_conf()");
  await eventually(async () => expect(await server.query(`SHOW ${name}`)).toEqual([{ [name]: value }]));
}
