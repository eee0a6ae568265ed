import { UnanimError } from "../../client/errors";
import { isOn, type Status } from "./connection";

export const CHECKS = ["unique_checks", "foreign_key_checks"];
/** These can run a handler that catches an error unseen. */
const STORED_PROGRAM = /\b(?:call|execute|declare)\b/i;

/**
 * With both checks off, MariaDB loads an empty table without undo records. When any later statement fails it undoes the whole
 * transaction, tells only of the statement, and goes on: even savepoints remain. Nothing shows that this has happened, so a
 * branch in which it may have happened votes no.
 */
export class BulkInsertWatch {
  /** The checks that have been off, for all we know. */
  private readonly lifted = new Set<string>();
  private mayHaveFailed = false;

  /** `atFirst` holds the checks' values when the branch began. Where the server reports nothing, the text must do. */
  constructor(
    atFirst: Status,
    private readonly isTracked: boolean,
  ) {
    for (const name of CHECKS) if (!isOn(atFirst.variables[name] ?? "ON")) this.lifted.add(name);
  }

  /** No statuses if it failed. */
  ran(sql: string, statuses: Status[] | undefined): void {
    this.mayHaveFailed ||= !statuses || STORED_PROGRAM.test(sql);
    for (const status of statuses ?? []) this.answered(status);
    // An error takes the place of the statuses of the statements that were sent with it.
    if (statuses && this.isTracked) return;
    for (const name of CHECKS) if (sql.toLowerCase().includes(name)) this.lifted.add(name);
  }

  /** The server names each check that was set, even if a procedure has set it back since. */
  answered({ variables }: Status): void {
    for (const name of CHECKS) if (name in variables) this.lifted.add(name);
  }

  assertNothingUndone(): void {
    if (!this.mayHaveFailed || this.lifted.size < CHECKS.length) return;
    throw new UnanimError(
      "FAILED_PRECONDITION",
      "with unique_checks and foreign_key_checks off, a failed statement can make MariaDB undo the whole branch in silence, " +
        "and this branch had one, or ran a procedure that may have; leave one of the two on",
    );
  }
}
