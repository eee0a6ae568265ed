import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { Client, escapeIdentifier, type QueryResultRow } from "pg";
import { DatabaseProcess } from "./database-process";
import { findProgram } from "./find-program";
import { freePort } from "./ports";
import { PASSWORD, type PostgresConfig, USER } from "./postgres";

export interface PgBouncerOptions {
  /** Server connections for each pair of database and user. */
  readonly poolSize?: number;
  readonly mode?: "transaction" | "session" | "statement";
  /** Who may log in besides the superuser: passwords by name. */
  readonly users?: Record<string, string>;
  /** Lines of the `[pgbouncer]` section, such as `{ query_wait_timeout: 2 }`. */
  readonly settings?: Record<string, string | number>;
}

const program = findProgram("pgbouncer");
export const pgBouncerInstalled = program !== undefined;

const SETTINGS = {
  listen_addr: "127.0.0.1",
  unix_socket_dir: "",
  auth_type: "plain",
  admin_users: USER,
  max_client_conn: 500,
  server_login_retry: 0.2,
  log_connections: 0,
  log_disconnections: 0,
};

/** Passes every database on to one PostgreSQL on loopback. */
export class PgBouncer extends DatabaseProcess {
  private readonly configFile = join(this.directory, "pgbouncer.ini");

  private constructor(
    port: number,
    private readonly program: string,
    private readonly options: PgBouncerOptions,
  ) {
    super(port, { stop: "SIGTERM", quit: "SIGKILL" });
  }

  /** @internal */
  static async create(targetPort: number, options: PgBouncerOptions): Promise<PgBouncer> {
    if (!program) throw new Error("PgBouncer is not installed: install pgbouncer");
    const pooler = new PgBouncer(await freePort(), program, options);
    pooler.configure(targetPort);
    await pooler.start();
    return pooler;
  }

  config(database = "postgres"): PostgresConfig {
    return { host: "127.0.0.1", port: this.port, user: USER, password: PASSWORD, database };
  }

  url(database = "postgres"): string {
    return `postgres://${USER}:${PASSWORD}@127.0.0.1:${this.port}/${encodeURIComponent(database)}`;
  }

  /** Runs a command of the admin console, such as `SHOW POOLS`. */
  async admin<Row extends QueryResultRow>(command: string): Promise<Row[]> {
    const client = new Client(this.config("pgbouncer")).on("error", () => undefined);
    await client.connect();
    try {
      return (await client.query<Row>(command)).rows;
    } finally {
      await client.end();
    }
  }

  /** Later transactions go to this loopback port. Those under way stay where they are. */
  async retarget(port: number): Promise<void> {
    this.configure(port);
    if (this.running) await this.admin("RELOAD");
  }

  protected command(): { program: string; args: string[] } {
    return { program: this.program, args: [this.configFile] };
  }

  protected ping(): Promise<unknown> {
    return this.admin("SHOW VERSION");
  }

  private configure(targetPort: number): void {
    const { poolSize = 20, mode = "transaction", users, settings } = this.options;
    const write = (file: string, lines: string[]): void =>
      writeFileSync(file, `${lines.join("\n")}\n`, { mode: 0o644 });

    const usersFile = join(this.directory, "users.txt");
    const accounts = Object.entries({ [USER]: PASSWORD, ...users });
    write(
      usersFile,
      accounts.map((account) => account.map(escapeIdentifier).join(" ")),
    );
    const place = { listen_port: this.port, auth_file: usersFile };
    const all = { ...SETTINGS, pool_mode: mode, default_pool_size: poolSize, ...settings, ...place };
    const lines = Object.entries(all).map(([name, value]) => `${name} = ${value}`);
    write(this.configFile, ["[databases]", `* = host=127.0.0.1 port=${targetPort}`, "[pgbouncer]", ...lines]);
  }
}

/** Starts a real PgBouncer on loopback, in transaction mode unless told otherwise. */
export function startPgBouncer(targetPort: number, options: PgBouncerOptions = {}): Promise<PgBouncer> {
  return PgBouncer.create(targetPort, options);
}
