import { systemRuntime } from "../../../runtime";
import { wrongDatabase } from "../../errors";
import { refuseIfUnsafe } from "../../findings";
import { except, firstKnown, ifAllowed, isOn, type MysqlConnection, type Values } from "../connection/connection";
import { readIdentity } from "./identity";
import { type Counters, readCounters } from "./semi-sync";
import {
  IS_WRITABLE,
  mysqlPrimaryFindings,
  type Product,
  productOf,
  readVariables,
  SEMI_SYNC_PREFIXES,
  semiSyncPrefix,
} from "./variables";

/** No guard can name the variables of a plugin that is yet to be installed, so the list is read again this often. */
const VARIABLES_LAST_MS = 1000;
/** One statement reads it early, so that those of a busy service do not all read it at once. */
const READ_EARLY_MS = 750;
/** A value that the variable does not take; no such variable. */
const GUARD_FAILED = [1231, 1193];

/** A value for a SET that makes the whole statement fail, and so change nothing, unless the condition holds. */
export function guarded(condition: string, value: string): string {
  return `IF(${condition},IF(${value},'ON','OFF'),'unanim-guard')`;
}

/** Resolves with undefined if a guard stopped the request. */
export function unlessGuardFails<Result>(request: Promise<Result>): Promise<Result | undefined> {
  return except(GUARD_FAILED, request);
}

/** False also if the user may not know. */
export async function isApplyingAnother(connection: MysqlConnection): Promise<boolean> {
  const channels = await ifAllowed(firstKnown(connection, "SHOW ALL REPLICAS STATUS", "SHOW REPLICA STATUS"));
  return (channels ?? []).some((row) => (row.Replica_SQL_Running ?? row.Slave_SQL_Running) === "Yes");
}

/**
 * What the adapter last saw of the primary. Reading variables is slow, so statements that are sent anyway carry a guard that
 * fails if they have changed, and only then are they read.
 */
export class PrimaryState {
  readonly product: Product;
  private readAt = systemRuntime.now();
  private isReadingEarly = false;

  constructor(
    readonly databaseId: string | undefined,
    /** The database that has the identity. */
    private readonly name: string | undefined,
    private variables: Values,
  ) {
    this.product = productOf(variables);
  }

  /** True on a writable server whose semi-synchronous replication is enabled, or not, as `semiSync` says. */
  expectation(): { condition: string; semiSync: string | undefined } {
    const { variables } = this;
    const known = SEMI_SYNC_PREFIXES.map((prefix) => `${prefix}_enabled`).filter((name) => name in variables);
    const same = known.map((name) => ` AND @@${name}=${Number(isOn(variables[name]))}`).join("");
    const isComplete = known.length > 0 || !this.isTimeToRead();
    return { condition: isComplete ? IS_WRITABLE + same : "FALSE", semiSync: semiSyncPrefix(variables) };
  }

  /** Gives the variables, or throws unless the connection is to a writable server. */
  async assertWritable(connection: MysqlConnection): Promise<Values> {
    const readAt = systemRuntime.now();
    const variables = await readVariables(connection);
    refuseIfUnsafe(this.product, mysqlPrimaryFindings(variables));
    this.variables = variables;
    this.readAt = readAt;
    this.isReadingEarly = false;
    return variables;
  }

  /** The same, and it must be this database's. */
  async assertPrimary(connection: MysqlConnection): Promise<Values> {
    const { databaseId } = this;
    const variables = await this.assertWritable(connection);
    const reached = databaseId === undefined ? undefined : await readIdentity(connection, this.name);
    if (databaseId !== undefined && reached !== databaseId) throw wrongDatabase(databaseId, reached);
    return variables;
  }

  /** To be read before a write. Only on MariaDB can a wait for the replica end early without the status going off. */
  async missedAcknowledgements(connection: MysqlConnection): Promise<number> {
    const prefix = this.product === "MariaDB" && semiSyncPrefix(this.variables);
    return prefix ? (await readCounters(connection, prefix)).missed : 0;
  }

  /** Whether a write that has just been answered, with `missedAcknowledgements` read before it, has reached a replica. */
  wasAcknowledged({ isOn, missed }: Counters, missedBefore: number): boolean {
    return isOn && (this.product === "MySQL" || missed === missedBefore);
  }

  private isTimeToRead(): boolean {
    const ageMs = systemRuntime.now() - this.readAt;
    if (ageMs < (this.isReadingEarly ? VARIABLES_LAST_MS : READ_EARLY_MS)) return false;
    this.isReadingEarly = true;
    return true;
  }
}
