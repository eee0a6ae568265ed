import { UnanimError } from "../../../client/errors";
import { isOn, type MysqlConnection, type Status } from "../connection/connection";
import type { Watch } from "./handle";

export const CHECKS = ["unique_checks", "foreign_key_checks"];
/** A SET with no other statement. It may be inside a /*! comment, which the server runs, as in a dump. */
const SET_ALONE = /^\s*(?:\/\*M?!\d*\s*)?set\s+(?!\s|statement\b)[^;]*(?:;\s*)?$/i;

/**
 * With both checks off, MariaDB loads an empty table without undo records. At the next error, even one that IGNORE, a handler or
 * a trigger hides, it undoes the whole transaction and goes on. Nothing shows that this has happened. So a branch runs with
 * unique_checks on, which is only slower, and votes no if it may have written with both off all the same.
 */
export class BulkInsertWatch implements Watch {
  /** The checks that a write may have run without. */
  private readonly maybeOff = new Set<string>();

  /**
   * `initial` has the checks' values when the branch began. Unless `isTracked`, the server reports no changes to them,
   * and the statements' text is searched instead.
   */
  constructor(
    private readonly connection: MysqlConnection,
    initial: Status,
    private readonly isTracked: boolean,
  ) {
    if (!isOn(initial.variables.foreign_key_checks)) this.maybeOff.add("foreign_key_checks");
  }

  /**
   * If the application sets unique_checks in a SET of its own, turns it on again at once. The driver sends in order, so
   * no write can come between the two.
   */
  run(sql: string, send: (ran: (statuses: Status[] | undefined) => void) => void): void {
    if (!SET_ALONE.test(sql) || !/unique_checks/i.test(sql)) return send((statuses) => this.ran(sql, statuses));
    const lost = (): void => CHECKS.forEach((name) => this.maybeOff.add(name));
    const setAlone = ({ variables }: Status): void => {
      if ("foreign_key_checks" in variables) this.maybeOff.add("foreign_key_checks");
    };
    // This changes nothing, but makes the server report what an earlier, failed statement has set. That would otherwise
    // be taken for part of the application's SET, and be forgiven.
    this.connection.send("SET autocommit=0").then((status) => this.answered(status), lost);
    send((statuses) => statuses?.forEach(setAlone));
    this.connection.send("SET unique_checks=1").then(setAlone, lost);
  }

  /** The server names each check that was set, even if a procedure has set it back since. */
  answered({ variables }: Status): void {
    for (const name of CHECKS) if (name in variables) this.maybeOff.add(name);
  }

  assertNothingUndone(): void {
    if (this.maybeOff.size < CHECKS.length) return;
    throw new UnanimError(
      "FAILED_PRECONDITION",
      "with unique_checks and foreign_key_checks off, MariaDB can undo the whole branch in silence; " +
        "leave unique_checks on, or change it in a SET of its own",
    );
  }

  private ran(sql: string, statuses: Status[] | undefined): void {
    for (const status of statuses ?? []) this.answered(status);
    // An error takes the place of the statuses of the statements that were sent with it.
    if (statuses && this.isTracked) return;
    for (const name of CHECKS) if (sql.toLowerCase().includes(name)) this.maybeOff.add(name);
  }
}
