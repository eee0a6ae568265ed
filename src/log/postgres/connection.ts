import { Client, type ClientConfig, type QueryResultRow } from "pg";
import { messageOf } from "../../text";
import { isLogError, LogError } from "../errors";
import type { PostgresPlace } from "./place";
import { sharesSessions } from "./pooler";
import { WAIT_FOR_REPLICA } from "./statements";

/** Longer than a commit usually takes, so that whoever still holds a row by then is likely to be stuck. */
const LOCK_TIMEOUT_MS = 300;
const KEEPALIVE_MS = 10_000;
/** A statement gets another second for each megabyte that it carries. */
const BYTES_PER_EXTRA_MS = 1000;

// These override whatever the server, the role or the URL set. The tables swing between empty and full of dead rows,
// so a plan that was chosen for their size at one moment would be wrong the next.
const SESSION_SETTINGS = `
  SET lock_timeout = ${LOCK_TIMEOUT_MS};
  SET statement_timeout = 0;
  SET tcp_keepalives_idle = ${KEEPALIVE_MS / 1000};
  SET tcp_keepalives_interval = ${KEEPALIVE_MS / 1000};
  SET idle_in_transaction_session_timeout = 0;
  SET default_transaction_isolation = 'read committed';
  SET client_min_messages = warning;
  SET bytea_output = hex;
  SET enable_seqscan = off;
  SET jit = off;
  SET plan_cache_mode = force_generic_plan;
  SELECT
    set_config('synchronous_commit', ${WAIT_FOR_REPLICA}, false),
    current_setting('fsync')::boolean AS syncs,
    current_setting('transaction_read_only')::boolean AS "refusesWrites",
    pg_is_in_recovery() AS replica`;

interface ServerFacts {
  readonly syncs: boolean;
  readonly refusesWrites: boolean;
  readonly replica: boolean;
}

/** One with a name is prepared once on each connection. */
export type Statement = string | { readonly name: string; readonly text: string };

export interface ConnectionOptions {
  readonly place: PostgresPlace;
  /** How long the database may stay silent before the connection is given up. */
  readonly timeoutMs: number;
  readonly readOnly?: boolean;
  /** Refuses a pooler that is not in session mode. Behind any pooler, this takes a second connection for a moment. */
  readonly checksPooler?: boolean;
}

export function isLockTimeout(error: unknown): boolean {
  return isLogError(error) && (error.cause as { code?: unknown } | undefined)?.code === "55P03";
}

/** One session, opened on first use. Statements take turns, and each settles in bounded time. */
export class LogConnection {
  private client: Client | undefined;
  private turn: Promise<unknown> = Promise.resolve();
  private warning: string | undefined;
  private state: "new" | "used" | "closed" = "new";

  /** With "reconnects", a session that has ended is replaced, so no transaction may span statements. */
  constructor(
    private readonly options: ConnectionOptions,
    private readonly kind: "reconnects" | "one-session",
  ) {}

  query<Row extends QueryResultRow>(statement: Statement, values?: unknown[]): Promise<Row[]> {
    const rows = this.turn.then(() => this.run<Row>(statement, values));
    this.turn = rows.catch(() => undefined);
    return rows;
  }

  /** Waits for nothing. A statement that is under way rejects, and an open transaction rolls back. */
  close(): void {
    this.state = "closed";
    this.drop(this.client);
  }

  private async run<Row extends QueryResultRow>(statement: Statement, values?: unknown[]): Promise<Row[]> {
    const { location } = this.options.place;
    if (this.state === "closed") throw new LogError("closed", `The log in ${location} is closed.`);
    try {
      const client = this.client ?? (await this.connect());
      const bytes = values?.reduce<number>((sum, value) => sum + (Buffer.isBuffer(value) ? value.length : 0), 0) ?? 0;
      const query = typeof statement === "string" ? { text: statement, values } : { ...statement, values };
      this.warning = undefined;
      const { rows } = await this.inTime(client, client.query<Row>(query), bytes / BYTES_PER_EXTRA_MS);
      // A commit whose wait for the synchronous replica is cancelled succeeds, with no more than a warning.
      if (this.warning !== undefined) throw new Error(this.warning);
      return rows;
    } catch (cause) {
      const error = isLogError(cause)
        ? cause
        : new LogError("io", `Cannot use ${location}: ${messageOf(cause)}.`, { cause });
      if (!isLockTimeout(error)) this.drop(this.client);
      throw error;
    }
  }

  private connect(): Promise<Client> {
    if (this.state === "used" && this.kind === "one-session") throw new Error("the connection was lost");
    this.state = "used";
    return this.options.place.url.connect({
      create: (config) => this.createClient(config),
      bound: (client, step) => this.inTime(client, step),
      accept: async (client, config) => {
        if (this.options.checksPooler) await this.requireOwnSession(client, config);
        await this.prepareSession(client);
      },
    });
  }

  private createClient(config: ClientConfig): Client {
    const { name, location } = this.options.place;
    if (this.state === "closed") throw new LogError("closed", `The log in ${location} is closed.`);
    const client = (this.client = new Client({
      ...config,
      fallback_application_name: `unanim ${name}`,
      keepAlive: true,
      keepAliveInitialDelayMillis: KEEPALIVE_MS,
    }));
    client.on("error", () => this.drop(client));
    client.on("notice", ({ message = "a warning" }) => {
      if (this.client === client) this.warning = message;
    });
    return client;
  }

  private async requireOwnSession(client: Client, config: ClientConfig): Promise<void> {
    const other = new Client(config).on("error", () => undefined);
    if (await this.inTime(client, sharesSessions(client, other)).finally(() => this.drop(other))) {
      throw new Error(
        "it is behind a pooler in transaction mode or statement mode; connect directly, or use session mode",
      );
    }
  }

  private async prepareSession(client: Client): Promise<void> {
    const results = await this.inTime(client, client.query<ServerFacts>(SESSION_SETTINGS));
    const server = [results].flat().at(-1)?.rows[0];
    if (this.options.readOnly) return;
    if (server?.replica) throw new Error("it is a read-only replica, and the URL must lead to the primary");
    if (server?.refusesWrites) throw new Error("it has default_transaction_read_only = on");
    if (server?.syncs || this.options.place.durableWithoutFsync) return;
    throw new Error(
      "it runs with fsync = off, so a power cut can lose decisions; set fsync = on or, if its storage makes every " +
        "commit durable by other means, pass --log-durable-without-fsync",
    );
  }

  private inTime<Result>(client: Client, work: Promise<Result>, extraMs = 0): Promise<Result> {
    const timeoutMs = Math.round(this.options.timeoutMs + extraMs);
    return new Promise((resolve, reject) => {
      let lastLook: NodeJS.Immediate | undefined;
      // If it was this process that stood still, the answer may be waiting to be read.
      const timer = setTimeout(() => {
        lastLook = setImmediate(() => {
          reject(new Error(`no answer within ${timeoutMs} ms`));
          this.drop(client);
        });
      }, timeoutMs);
      work.then(resolve, reject).finally(() => {
        clearTimeout(timer);
        clearImmediate(lastLook);
      });
    });
  }

  private drop(client: Client | undefined): void {
    if (this.client === client) this.client = undefined;
    // A polite end would wait for a server that may never answer.
    client?.connection.stream.destroy();
  }
}
