import { rmSync, statSync, writeFileSync } from "node:fs";
import { basename, dirname, join } from "node:path";
import { type Connection, createConnection, escapeId } from "mysql2/promise";
import { DatabaseProcess, retry, run, serverAccount } from "./database-process";
import { type Flavor, MARIADB, MYSQL, type MysqlSettings, PASSWORD } from "./mysql-flavors";
import { freePort } from "./ports";

export interface MysqlOptions {
  /** Skips what syncing it can. Commits and prepares still survive a kill of the server. */
  readonly fast?: boolean;
  /** Server options, such as `{ gtid_mode: "OFF", binlog_do_db: ["a", "b"], skip_log_bin: true }`. */
  readonly settings?: MysqlSettings;
}

export interface MysqlConfig {
  host: string;
  port: number;
  user: string;
  password: string;
  database: string;
  allowPublicKeyRetrieval?: boolean;
}

interface ReplicaOptions {
  /** From now on the source waits for this replica: for an hour, unless its settings give another time-out. */
  readonly semiSynchronous?: boolean;
  /** The port that the replica dials, if not the source's own: a proxy's, say. */
  readonly via?: number;
}

const SETTINGS = {
  bind_address: "127.0.0.1",
  skip_name_resolve: 1,
  max_connections: 500,
  character_set_server: "utf8mb4",
  innodb_buffer_pool_size: "64M",
  innodb_buffer_pool_load_at_startup: 0,
  innodb_buffer_pool_dump_at_shutdown: 0,
  innodb_use_native_aio: 0, // The kernel would go on writing for a frozen server.
  relay_log: "relay",
};
const FAST_SETTINGS = { innodb_doublewrite: 0, innodb_file_per_table: 0, innodb_stats_persistent: 0 };
const SEMI_SYNC_TIMEOUT_MS = 3_600_000;

/** Later settings override earlier ones, whether they are spelt with dashes or underscores. */
function merge(...layers: (MysqlSettings | undefined)[]): MysqlSettings {
  const entries = layers.flatMap((layer) => Object.entries(layer ?? {}));
  return Object.fromEntries(entries.map(([name, value]) => [name.replaceAll("-", "_"), value]));
}

function toArguments(settings: MysqlSettings): string[] {
  return Object.entries(settings).flatMap(([name, value]) => {
    // MySQL does not know these until their plugin is installed.
    const option = `--${name.startsWith("rpl_semi_sync") ? "loose_" : ""}${name}`;
    if (typeof value === "boolean") return value ? [option] : [];
    return [value].flat().map((each) => `${option}=${each}`);
  });
}

/** MySQL or MariaDB. */
export class MysqlServer extends DatabaseProcess {
  /** What its place in replication has set, kept for the next start. */
  private readonly role: MysqlSettings = {};

  private constructor(
    port: number,
    readonly flavor: Flavor,
    private program: string,
    private readonly options: MysqlOptions,
  ) {
    super(port, { stop: "SIGTERM", quit: "SIGKILL" });
  }

  /** @internal */
  static async create(flavor: Flavor, options: MysqlOptions, original?: MysqlServer): Promise<MysqlServer> {
    const program = flavor.program();
    if (!program) throw new Error(`not installed: ${flavor.needs}`);
    const server = new MysqlServer(await freePort(), flavor, program, options);
    server.program = join(await server.reachable(dirname(program)), basename(program));
    await (original ? server.copy(original) : server.initialize());
    // MySQL keeps its server_uuid there, and makes a new one if the file is missing.
    rmSync(join(server.dataDirectory, "auto.cnf"), { force: true });
    await server.start();
    return server;
  }

  config(database = "mysql"): MysqlConfig {
    return { host: "127.0.0.1", port: this.port, user: "root", password: PASSWORD, database, ...this.flavor.login };
  }

  url(database = "mysql"): string {
    const query = this.flavor.login.allowPublicKeyRetrieval ? "?allowPublicKeyRetrieval=true" : "";
    return `mysql://root:${PASSWORD}@127.0.0.1:${this.port}/${encodeURIComponent(database)}${query}`;
  }

  /** Runs SQL on a connection of its own, and gives the rows of the last statement that has any. */
  query<Row>(sql: string, database?: string): Promise<Row[]> {
    return this.connected(database, async (connection) => {
      const [result, fields] = (await connection.query(sql)) as [unknown[], unknown[] | undefined];
      if (fields === undefined) return [];
      const several = fields.some((field) => field === undefined || Array.isArray(field));
      return (several ? (result.findLast(Array.isArray) ?? []) : result) as Row[];
    });
  }

  async createDatabase(name: string): Promise<MysqlConfig> {
    await this.query(`CREATE DATABASE ${escapeId(name)}`);
    return this.config(name);
  }

  /**
   * Starts another server on a copy of this one's data, with these settings added. The copy of a running server needs
   * crash recovery, which `innodb_read_only` cannot do: for that, stop this server first.
   */
  startCopy(settings?: MysqlSettings): Promise<MysqlServer> {
    return MysqlServer.create(this.flavor, { ...this.options, settings: merge(this.options.settings, settings) }, this);
  }

  /** Starts a read-only replica. A server with no binary log, as MariaDB is by default, restarts with one first. */
  async startReplica(options: ReplicaOptions = {}): Promise<MysqlServer> {
    if (!Number(await this.value("@@log_bin"))) {
      this.role.log_bin = "binlog";
      await this.restart();
    }
    const replica = await this.startCopy({ log_bin: this.settings().log_bin ?? "binlog" });
    await replica.follow(this, options);
    return replica;
  }

  /** Turns this server, which must hold nothing that `source` lacks, into its read-only replica. Connections stay. */
  async follow(source: MysqlServer, { semiSynchronous = false, via }: ReplicaOptions = {}): Promise<void> {
    const { flavor } = this;
    await this.setSemiSync(flavor.source, false);
    await this.fence();
    await this.query("STOP REPLICA; RESET REPLICA ALL");
    await this.setSemiSync(flavor.replica, semiSynchronous);
    await this.query(`${flavor.followSql(via ?? source.port)}; START REPLICA`);
    await this.caughtUpWith(source);
    if (semiSynchronous) await source.waitForReplicas();
    await this.untilReplica("connect", ({ Replica_IO_Running, Slave_IO_Running }) =>
      Promise.resolve((Replica_IO_Running ?? Slave_IO_Running) === "Yes"),
    );
    // The source's plugin counts only replicas that connected while it was there.
    if (semiSynchronous) await this.query("STOP REPLICA IO_THREAD; START REPLICA IO_THREAD");
    if (semiSynchronous) await source.semiSynchronous();
  }

  /** Makes this server read-only. MariaDB exempts accounts with READ_ONLY ADMIN, such as root. */
  fence(): Promise<void> {
    return this.set(this.flavor.readOnly, 1);
  }

  /** Waits until this replica has applied all that `source` has written so far. */
  async caughtUpWith(source: MysqlServer): Promise<void> {
    await this.applied(String(await source.value(`@@GLOBAL.${this.flavor.writtenPosition}`)));
  }

  /** Waits until this source has a semi-synchronous replica, and its commits wait for that. */
  semiSynchronous(): Promise<void> {
    return retry(async () => {
      const names = ["status", "clients"].map((name) => `'Rpl_semi_sync_${this.flavor.source}_${name}'`);
      const rows = await this.query<{ Value: string }>(`SHOW STATUS WHERE Variable_name IN (${names.join(", ")})`);
      if (rows.length === 0 || rows.some(({ Value }) => Value === "OFF" || Value === "0"))
        throw new Error("replication did not become semi-synchronous");
    });
  }

  /** Turns this replica into a writable primary, once it has applied what it has received. */
  async promote(): Promise<void> {
    await this.query("STOP REPLICA IO_THREAD");
    await this.applied((await this.replicaStatus())[this.flavor.receivedPosition] ?? "");
    await this.query("STOP REPLICA; RESET REPLICA ALL");
    await this.setSemiSync(this.flavor.replica, false);
    for (const name of new Set([this.flavor.readOnly, "read_only"])) await this.set(name, 0);
  }

  protected command(): { program: string; args: string[] } {
    const place = {
      port: this.port,
      datadir: this.dataDirectory,
      tmpdir: this.directory,
      socket: join(this.directory, "socket"),
      pid_file: join(this.directory, "pid"),
    };
    return { program: this.program, args: ["--no-defaults", ...toArguments({ ...this.settings(), ...place })] };
  }

  protected ping(): Promise<unknown> {
    return this.query("SELECT 1");
  }

  private settings(): MysqlSettings {
    const { flavor, options } = this;
    const fast = options.fast ? { ...FAST_SETTINGS, ...flavor.fastSettings } : {};
    const own = { server_id: this.port };
    return merge(SETTINGS, own, flavor.fileSettings, flavor.settings, fast, options.settings, this.role);
  }

  private async connected<T>(database: string | undefined, work: (connection: Connection) => Promise<T>): Promise<T> {
    const connection = await createConnection({ ...this.config(database), multipleStatements: true });
    connection.on("error", () => undefined);
    try {
      return await work(connection);
    } finally {
      await connection.end();
    }
  }

  private async value(expression: string): Promise<unknown> {
    return (await this.query<{ value: unknown }>(`SELECT ${expression} AS value`))[0]?.value;
  }

  private async set(name: string, value: number): Promise<void> {
    await this.query(`SET GLOBAL ${name} = ${value}`);
    this.role[name] = value;
  }

  private async setSemiSync(side: string, enabled: boolean): Promise<void> {
    const name = `rpl_semi_sync_${side}`;
    if ((await this.query(`SHOW VARIABLES LIKE '${name}_enabled'`)).length === 0) {
      if (!enabled) return;
      // Installing writes to a table, which a read-only server refuses.
      await this.query(`SET @fenced = @@super_read_only; SET GLOBAL super_read_only = 0;
        INSTALL PLUGIN ${name} SONAME 'semisync_${side}.so'; SET GLOBAL super_read_only = @fenced`);
    }
    await this.set(`${name}_enabled`, Number(enabled));
  }

  private async waitForReplicas(): Promise<void> {
    const timeout = `rpl_semi_sync_${this.flavor.source}_timeout`;
    await this.setSemiSync(this.flavor.source, true);
    await this.set(timeout, Number(this.settings()[timeout] ?? SEMI_SYNC_TIMEOUT_MS));
  }

  private async replicaStatus(): Promise<Record<string, string | undefined>> {
    const [status] = await this.query<Record<string, string>>("SHOW REPLICA STATUS");
    if (!status) throw new Error("this server is not a replica");
    return status;
  }

  private applied(position: string): Promise<void> {
    return this.untilReplica("catch up", async () => Number(await this.value(this.flavor.applied(position))) === 1);
  }

  private untilReplica(what: string, done: (status: Record<string, unknown>) => Promise<boolean>): Promise<void> {
    let broken: string | undefined;
    return retry(
      async () => {
        const status = await this.replicaStatus();
        broken = status.Last_SQL_Error;
        if (!(await done(status))) throw new Error(`the replica did not ${what}. ${status.Last_IO_Error}`);
      },
      () => {
        if (broken) throw new Error(`replication broke: ${broken}`);
      },
    );
  }

  private initialize(): Promise<void> {
    const { flavor } = this;
    return this.initializeData(`${flavor.name}-with-accounts-${statSync(this.program).size}`, () => {
      const sqlFile = join(this.directory, "accounts.sql");
      writeFileSync(sqlFile, `${flavor.accountsSql}\n`, { mode: 0o644 });
      const { program, args } = flavor.initializer(this.program, sqlFile);
      const common = ["--no-defaults", `--datadir=${this.dataDirectory}`, ...toArguments(flavor.fileSettings)];
      return run(program, [...common, ...args], { ...serverAccount, cwd: this.directory });
    });
  }

  private async copy(original: MysqlServer): Promise<void> {
    if (!original.running) return this.copyDataFrom(original.dataDirectory);
    await original.connected(undefined, async (connection) => {
      await connection.query(this.flavor.beforeCopySql);
      original.freeze();
      await this.copyDataFrom(original.dataDirectory).finally(() => original.thaw());
    });
  }
}

/** Starts a real MariaDB on loopback. */
export function startMariadb(options: MysqlOptions = {}): Promise<MysqlServer> {
  return MysqlServer.create(MARIADB, options);
}

/** Starts a real MySQL on loopback, with its binary log and GTIDs on. */
export function startMysql(options: MysqlOptions = {}): Promise<MysqlServer> {
  return MysqlServer.create(MYSQL, options);
}
