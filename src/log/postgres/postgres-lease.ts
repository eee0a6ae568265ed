import { randomUUID } from "node:crypto";
import { LogError } from "../errors";
import { requireLogId } from "../expected-log";
import type { Lease, LeaseState, Notice } from "../lease";
import { LogConnection, type Statement } from "./connection";
import { type Claim, queryEvicting } from "./eviction";
import type { PostgresPlace } from "./place";
import { DURABLY } from "./statements";

const EXTEND = "renewed_at = clock_timestamp(), expires_at = clock_timestamp() + $3::integer * interval '1 ms'";

const READ = {
  name: "read-lease",
  text: `
    SELECT url, notice, CASE
        WHEN holder = $2 THEN 'mine'
        WHEN expires_at <= clock_timestamp() THEN 'free'
        WHEN expires_at - clock_timestamp() < clock_timestamp() - renewed_at THEN 'overdue'
        ELSE 'held'
      END AS standing
    FROM unanim.leases WHERE name = $1`,
};
/** Taking the lease waits for the replica, so every earlier write that the new holder finds is on the replica too. */
const ACQUIRE = `
  UPDATE unanim.leases SET holder = $2, url = $4, ${EXTEND}
  WHERE name = $1 AND (holder = $2 OR expires_at <= clock_timestamp()) RETURNING ${DURABLY}`;
const RENEW = {
  name: "renew-lease",
  text: `UPDATE unanim.leases SET notice = coalesce($4, notice), ${EXTEND} WHERE name = $1 AND holder = $2 RETURNING 1`,
};
const RELEASE = `
  UPDATE unanim.leases SET holder = NULL, expires_at = '-infinity' WHERE name = $1 AND holder = $2 RETURNING 1`;

/** A lease on the database's clock. It has a row and a session of its own, so that it never waits behind a batch. */
export class PostgresLease implements Lease, Claim {
  readonly name: string;
  readonly holder = randomUUID();
  private readonly connection: LogConnection;

  constructor(
    private readonly place: PostgresPlace,
    private readonly url: string | null,
    readonly durationMs: number,
    private readonly expectLog?: string,
  ) {
    this.name = place.name;
    this.connection = new LogConnection({ place, timeoutMs: durationMs }, "reconnects");
  }

  async read(): Promise<LeaseState> {
    const [state] = await this.connection.query<LeaseState>(READ, [this.name, this.holder]);
    if (!state) throw new LogError("no-log", `The log in ${this.place.location} has been deleted.`);
    // Callers must not be sent to the leader of another log.
    if (state.standing === "held" && state.notice)
      requireLogId(this.place.location, state.notice.identity, this.expectLog);
    return state;
  }

  acquire(): Promise<boolean> {
    return this.change(ACQUIRE, this.durationMs, this.url);
  }

  renew(notice?: Notice): Promise<boolean> {
    return this.change(RENEW, this.durationMs, notice ?? null);
  }

  async release(): Promise<void> {
    await this.change(RELEASE);
  }

  close(): void {
    this.connection.close();
  }

  private async change(statement: Statement, ...more: unknown[]): Promise<boolean> {
    const rows = await queryEvicting(this.connection, "leases", this, statement, [this.name, this.holder, ...more]);
    return rows.length > 0;
  }
}
