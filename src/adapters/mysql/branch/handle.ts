import { type Callback, GuardedHandle } from "../../guarded-handle";
import type { StatementGate } from "../../statement-gate";
import { type MysqlConnection, type Status, statusesIn } from "../connection/connection";

type Statement = string | { sql: string };
type Driver = Record<"query" | "execute", (...args: unknown[]) => unknown>;

/** Follows the application's statements, for what the vote must know of them. */
export interface Watch {
  /** Calls `send` at once. `ran` gets no statuses if the statement fails. */
  run(sql: string, send: (ran: (statuses: Status[] | undefined) => void) => void): void;
}

/** What the application gets in place of the pool's connection. It answers by promise, or by callback if given one. */
export class MysqlHandle extends GuardedHandle {
  readonly #connection: MysqlConnection;
  readonly #gate: StatementGate;
  readonly #watch: Watch;

  constructor(connection: MysqlConnection, gate: StatementGate, watch: Watch) {
    super(gate);
    this.#connection = connection;
    this.#gate = gate;
    this.#watch = watch;
  }

  query(statement: Statement, ...rest: unknown[]): unknown {
    return this.#run("query", statement, rest);
  }

  execute(statement: Statement, ...rest: unknown[]): unknown {
    return this.#run("execute", statement, rest);
  }

  escape(value: string): string {
    return this.#connection.client.escape(value);
  }

  escapeId(name: string): string {
    return this.#connection.client.escapeId(name);
  }

  format(sql: string, values?: string[]): string {
    return this.#connection.client.format(sql, values);
  }

  #run(method: keyof Driver, statement: Statement, rest: unknown[]): unknown {
    const { client, failure } = this.#connection;
    if (failure) this.#gate.doom(failure);
    const callback = rest.find((argument) => typeof argument === "function") as Callback | undefined;
    const values = rest[0] === undefined || rest[0] === callback ? [] : [rest[0]];
    const sql = typeof statement === "string" ? statement : statement.sql;
    const send = (): Promise<unknown[]> =>
      new Promise((resolve, reject) => {
        this.#watch.run(sql, (ran) => {
          const done = (error: Error | null, ...results: unknown[]): void => {
            ran(error ? undefined : statusesIn(results[0]));
            if (error) reject(error);
            else resolve(results);
          };
          (client as unknown as Driver)[method](statement, ...values, done);
        });
      });
    const result = this.#gate.run(sql, send);
    if (callback) return void result.then((results) => callback(null, ...results), callback);
    return result;
  }
}
