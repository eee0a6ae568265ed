import type { QueryResultRow } from "pg";
import { fenced, LogError } from "../errors";
import type { Batch } from "../format/batch";
import { asBuffer } from "../format/head";
import { PageBuilder, type StoredRow } from "../format/rows";
import type { LogStore, Space, StoreState, StoreView } from "../store";
import { type ConnectionOptions, LogConnection, type Statement } from "./connection";
import { type Claim, queryEvicting } from "./eviction";
import * as sql from "./statements";

/** A checkpoint leaves fewer removed rows than this to autovacuum. */
const ROWS_WORTH_A_VACUUM = 10_000;
const VACUUM_TIMEOUT_MS = 600_000;

interface PostgresStoreOptions extends ConnectionOptions {
  /** The lease under which it writes. Without one it only reads. */
  readonly claim?: Claim;
  readonly afterClose?: () => Promise<void>;
}

export class PostgresStore implements LogStore {
  readonly location: string;
  private readonly name: string;
  private readonly main: LogConnection;
  private readonly sessions = new Set<LogConnection>();
  private rowsSinceVacuum = 0;
  private vacuuming = false;
  private closed: Promise<void> | undefined;

  constructor(private readonly options: PostgresStoreOptions) {
    this.location = options.place.location;
    this.name = options.place.name;
    this.main = new LogConnection(options, "reconnects");
  }

  async readState(): Promise<StoreState | null> {
    return (await this.main.query<StoreState>(sql.READ_STATE, [this.name]))[0] ?? null;
  }

  async openView(): Promise<StoreView> {
    const session = this.openSession();
    try {
      await session.query("BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY");
      const [state] = await session.query<StoreState>(sql.READ_STATE, [this.name]);
      if (!state) throw new LogError("no-log", `There is no log in ${this.location}.`);
      const readPage = async (fromPosition: number): Promise<Uint8Array> => {
        const page = new PageBuilder();
        const rows = await session.query<StoredRow>(sql.READ_PAGE, [this.name, fromPosition]);
        for (const { position, body } of rows) page.addStored(position, body);
        return page.bytes();
      };
      return { ...state, readPage, close: () => Promise.resolve(this.endSession(session)) };
    } catch (error) {
      this.endSession(session);
      throw error;
    }
  }

  async write(batch: Batch, copy?: Uint8Array): Promise<void> {
    // A statement cannot delete what it inserts, so a row that the batch both adds and removes is never sent.
    const removed = new Set(batch.removed);
    const added = sql.rowValues(batch.added, removed);
    const state = [batch.previousHeadBytes, batch.headBytes, copy ? asBuffer(copy) : null];
    const done = await this.change<{ removed: number }>(sql.WRITE, [...added, ...state, sql.arrayOf([...removed])]);
    if (done.removed !== removed.size) {
      throw new LogError("damaged", `The log in ${this.location} is damaged: rows have vanished from unanim.entries.`);
    }
    this.rowsSinceVacuum += removed.size;
  }

  async writeCopy(expectedHead: Uint8Array, copy: Uint8Array): Promise<void> {
    await this.change(sql.SET_STATE, [expectedHead, expectedHead, copy].map(asBuffer));
  }

  async replace(
    expectedHead: Uint8Array | null,
    pages: AsyncIterable<Uint8Array>,
    finalState: () => StoreState,
  ): Promise<void> {
    const expected = expectedHead && asBuffer(expectedHead);
    // An empty write first, since nobody can be evicted from within a transaction that has failed to get its lock.
    const lock = [...sql.rowValues(Buffer.alloc(0)), expected, expected, null, sql.arrayOf([])];
    await this.change(sql.WRITE, lock);
    const session = this.openSession();
    try {
      await session.query("BEGIN");
      if ((await session.query(sql.WRITE, [this.name, ...lock])).length === 0) throw fenced(this.location);
      await session.query(sql.ERASE_ROWS, [this.name]);
      for await (const page of pages) await session.query(sql.ADD_ROWS, [this.name, ...sql.rowValues(page)]);
      const { head, copy } = finalState();
      await session.query(sql.SET_STATE, [this.name, expected, asBuffer(head), asBuffer(copy)]);
      await session.query("COMMIT");
    } finally {
      this.endSession(session);
    }
    await this.vacuum();
  }

  /** Commits never wait for the vacuum. Autovacuum alone comes too seldom for a busy log. */
  checkpoint(): Promise<void> {
    if (this.rowsSinceVacuum >= ROWS_WORTH_A_VACUUM && !this.vacuuming) void this.vacuum();
    return Promise.resolve();
  }

  /** Free space belongs to tables that other logs share, and PostgreSQL uses it again by itself. */
  async measureSpace(): Promise<Space> {
    const [row] = await this.main.query<{ bytes: number }>(sql.MEASURE, [this.name]);
    return { usedBytes: row?.bytes ?? 0, freeBytes: 0 };
  }

  close(): Promise<void> {
    for (const connection of [this.main, ...this.sessions]) connection.close();
    return (this.closed ??= this.options.afterClose?.() ?? Promise.resolve());
  }

  /** Runs a statement that answers with a row only if the head is the expected one. */
  private async change<Row extends QueryResultRow>(statement: Statement, values: unknown[]): Promise<Row> {
    const { claim } = this.options;
    if (!claim) throw new LogError("misuse", `The log in ${this.location} is open for reading only.`);
    const [row] = await queryEvicting<Row>(this.main, "logs", claim, statement, [this.name, ...values]);
    if (!row) throw fenced(this.location);
    return row;
  }

  private async vacuum(): Promise<void> {
    const session = this.openSession(VACUUM_TIMEOUT_MS);
    this.vacuuming = true;
    this.rowsSinceVacuum = 0;
    // If it fails or is skipped, autovacuum does the same work later.
    await session.query(sql.VACUUM).catch(() => undefined);
    this.vacuuming = false;
    this.endSession(session);
  }

  private openSession(timeoutMs = this.options.timeoutMs): LogConnection {
    const session = new LogConnection({ ...this.options, timeoutMs }, "one-session");
    if (this.closed) session.close();
    else this.sessions.add(session);
    return session;
  }

  private endSession(session: LogConnection): void {
    this.sessions.delete(session);
    session.close();
  }
}
