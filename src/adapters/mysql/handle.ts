import { type Callback, GuardedHandle } from "../guarded-handle";
import type { StatementGate } from "../statement-gate";
import type { BulkInsertWatch } from "./bulk-insert";
import { type MysqlConnection, statusesIn } from "./connection";

type Statement = string | { sql: string };
type Driver = Record<"query" | "execute", (...args: unknown[]) => unknown>;

/** What the application gets in place of the pool's connection. It answers by promise, or by callback if given one. */
export class MysqlHandle extends GuardedHandle {
  readonly #connection: MysqlConnection;
  readonly #gate: StatementGate;
  readonly #bulkInserts: BulkInsertWatch | undefined;

  constructor(connection: MysqlConnection, gate: StatementGate, bulkInserts: BulkInsertWatch | undefined) {
    super(gate);
    this.#connection = connection;
    this.#gate = gate;
    this.#bulkInserts = bulkInserts;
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
        const done = (error: Error | null, ...results: unknown[]): void => {
          this.#bulkInserts?.ran(sql, error ? undefined : statusesIn(results[0]));
          if (error) reject(error);
          else resolve(results);
        };
        (client as unknown as Driver)[method](statement, ...values, done);
      });
    const result = this.#gate.run(sql, send);
    if (callback) return void result.then((results) => callback(null, ...results), callback);
    return result;
  }
}
