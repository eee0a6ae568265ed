import { createHash, createHmac, pbkdf2Sync } from "node:crypto";
import { rmSync, statSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { Client, escapeIdentifier, type QueryResultRow } from "pg";
import { DatabaseProcess, retry, run, serverAccount } from "./database-process";
import { freePort } from "./ports";
import { postgresPrograms } from "./postgres-installation";

export interface PostgresOptions {
  /** Less memory and less writing. Syncing stays on, since the adapter and the log refuse a server without it. */
  readonly fast?: boolean;
  /** Server settings, such as `{ max_prepared_transactions: 0 }`. */
  readonly settings?: Record<string, string | number>;
  /** Makes a new cluster with a system identifier of its own. Otherwise all clusters are copies of one. */
  readonly distinct?: boolean;
}

export interface PostgresConfig {
  host: string;
  port: number;
  user: string;
  password: string;
  database: string;
}

export const USER = "postgres";
export const PASSWORD = "rig-password";
const SETTINGS = {
  listen_addresses: "127.0.0.1",
  unix_socket_directories: "",
  max_connections: 300,
  max_prepared_transactions: 600,
  dynamic_shared_memory_type: "mmap", // A killed server leaves nothing outside its folder.
  wal_keep_size: "256MB",
  wal_retrieve_retry_interval: "100ms",
};
const FAST_SETTINGS = { full_page_writes: "off", shared_buffers: "16MB", autovacuum: "off" };

/** The password, hashed in one round instead of 4096: tests open thousands of connections. */
function cheapScramSecret(): string {
  const salt = Buffer.from("rig-salt");
  const salted = pbkdf2Sync(PASSWORD, salt, 1, 32, "sha256");
  const key = (name: string): Buffer => createHmac("sha256", salted).update(name).digest();
  const storedKey = createHash("sha256").update(key("Client Key")).digest("base64");
  return `SCRAM-SHA-256$1:${salt.toString("base64")}$${storedKey}:${key("Server Key").toString("base64")}`;
}

export class PostgresServer extends DatabaseProcess {
  private programs = postgresPrograms();

  private constructor(
    port: number,
    private readonly options: PostgresOptions,
  ) {
    super(port, { stop: "SIGINT", quit: "SIGQUIT" });
  }

  /** @internal */
  static async create(options: PostgresOptions, primary?: PostgresServer, via?: number): Promise<PostgresServer> {
    const server = new PostgresServer(await freePort(), options);
    server.programs = await server.reachable(server.programs);
    await (primary ? server.follow(primary, via) : server.initialize());
    await server.start();
    return server;
  }

  config(database = "postgres"): PostgresConfig {
    return { host: "127.0.0.1", port: this.port, user: USER, password: PASSWORD, database };
  }

  url(database = "postgres"): string {
    return `postgres://${USER}:${PASSWORD}@127.0.0.1:${this.port}/${encodeURIComponent(database)}`;
  }

  /** Runs SQL on a connection of its own, and gives the rows of the last statement. */
  async query<Row extends QueryResultRow>(sql: string, database?: string): Promise<Row[]> {
    const client = new Client(this.config(database)).on("error", () => undefined);
    await client.connect();
    try {
      return [await client.query<Row>(sql)].flat().at(-1)?.rows ?? [];
    } finally {
      await client.end();
    }
  }

  async createDatabase(name: string): Promise<PostgresConfig> {
    await this.query(`CREATE DATABASE ${escapeIdentifier(name)}`);
    return this.config(name);
  }

  /** Starts a streaming replica. With `synchronous`, commits here wait for it from now on. It dials the port `via`. */
  async startReplica({ synchronous = false, via = this.port } = {}): Promise<PostgresServer> {
    const replica = await PostgresServer.create(this.options, this, via);
    const name = `replica_${replica.port}`;
    if (synchronous) {
      await this.query(`ALTER SYSTEM SET synchronous_standby_names = '${name}'`);
      await this.query("SELECT pg_reload_conf()");
    }
    await retry(async () => {
      const ready = `state = 'streaming' AND sync_state = '${synchronous ? "sync" : "async"}'`;
      const rows = await this.query(
        `SELECT 1 FROM pg_stat_replication WHERE application_name = '${name}' AND ${ready}`,
      );
      if (rows.length === 0) throw new Error("the replica did not begin streaming");
    });
    return replica;
  }

  /** Waits until this replica has applied all that `primary` has written so far. */
  async caughtUpWith(primary: PostgresServer): Promise<void> {
    const [{ lsn } = { lsn: "" }] = await primary.query<{ lsn: string }>("SELECT pg_current_wal_flush_lsn() AS lsn");
    await retry(async () => {
      const rows = await this.query(`SELECT 1 WHERE pg_last_wal_replay_lsn() >= '${lsn}'`);
      if (rows.length === 0) throw new Error("the replica did not catch up");
    });
  }

  /** Makes new transactions read-only. Those under way are exempt from that, so they wait for a standby that never comes. */
  async fence(): Promise<void> {
    await this.query("ALTER SYSTEM SET default_transaction_read_only = on");
    await this.query("ALTER SYSTEM SET synchronous_standby_names = nobody");
    await this.query("SELECT pg_reload_conf()");
  }

  /** Turns this replica into a primary. */
  async promote(): Promise<void> {
    await this.query("SELECT pg_promote()");
  }

  protected command(): { program: string; args: string[] } {
    const { fast, settings } = this.options;
    const all = { ...SETTINGS, ...(fast ? FAST_SETTINGS : {}), ...settings, port: this.port };
    const args = Object.entries(all).flatMap(([name, value]) => ["-c", `${name}=${value}`]);
    return { program: join(this.programs, "postgres"), args: ["-D", this.dataDirectory, ...args] };
  }

  protected ping(): Promise<unknown> {
    return this.query("SELECT 1");
  }

  private async initialize(): Promise<void> {
    const initdb = join(this.programs, "initdb");
    const initialize = (): Promise<unknown> => {
      const passwordFile = join(this.directory, "password");
      writeFileSync(passwordFile, cheapScramSecret(), { mode: 0o644 });
      const access = [`--username=${USER}`, `--pwfile=${passwordFile}`, "--auth=password"];
      const args = ["-D", this.dataDirectory, ...access, "--encoding=UTF8", "--locale=C", "--no-sync"];
      return run(initdb, args, { ...serverAccount, cwd: this.directory });
    };
    if (this.options.distinct) await initialize();
    else await this.initializeData(`postgres-${statSync(this.command().program).size}`, initialize);
  }

  /** The embedded build has no pg_basebackup. A copy of a frozen server, as a crash would leave it, serves as well. */
  private async follow(primary: PostgresServer, via = primary.port): Promise<void> {
    await primary.query("CHECKPOINT");
    primary.freeze();
    await this.copyDataFrom(primary.dataDirectory).finally(() => primary.thaw());
    rmSync(join(this.dataDirectory, "postmaster.pid"));
    writeFileSync(join(this.dataDirectory, "standby.signal"), "");
    const source = `postgres://${USER}:${PASSWORD}@127.0.0.1:${via}/postgres?application_name=replica_${this.port}`;
    writeFileSync(join(this.dataDirectory, "postgresql.auto.conf"), `primary_conninfo = '${source}'\n`);
  }
}

/** Starts a real PostgreSQL on loopback, with prepared transactions enabled. */
export function startPostgres(options: PostgresOptions = {}): Promise<PostgresServer> {
  return PostgresServer.create(options);
}
