import { UnanimError } from "../../../client/errors";
import { logsEverything, readFilters } from "../checks/binlog-filter";
import type { MysqlConnection, Status } from "../connection/connection";
import type { Watch } from "./handle";

/** For these, affected rows are changed rows. Other statements may count a row that they leave as it was. */
const COUNTS_CHANGES = /^\s*(?:insert|delete)\b/i;
const UPSERT = /\bduplicate\b/i;
/** A procedure can roll back to a savepoint too. */
const MAY_UNDO = /\b(?:rollback|call|execute)\b/i;

/**
 * With a filter on the binary log, MySQL answers OK to a prepare that it did not log, and rolls the branch back at its
 * next restart. Not every user may read the filters, so this looks for their effect: the branch changed rows, yet its
 * prepare got no GTID.
 */
export class FilterWatch implements Watch {
  private hasChanged = false;
  /** The branch may have nothing to log even though it changed rows. */
  private mayBeEmpty = false;

  constructor(private readonly connection: MysqlConnection) {}

  run(sql: string, send: (ran: (statuses: Status[] | undefined) => void) => void): void {
    send((statuses = []) => {
      // A write that cannot be undone is logged at once, apart from the branch.
      this.mayBeEmpty ||= MAY_UNDO.test(sql) || statuses.some(({ gtid }) => gtid !== undefined);
      this.hasChanged ||=
        statuses.some(({ changedRows }) => changedRows > 0) ||
        (Boolean(statuses[0]?.affectedRows) && COUNTS_CHANGES.test(sql) && !UPSERT.test(sql));
    });
  }

  /** For a branch whose prepare gave the binary log nothing. */
  async assertNothingToLog(): Promise<void> {
    if (!this.hasChanged || this.mayBeEmpty) return;
    const filters = await readFilters(this.connection);
    if (filters && logsEverything(filters)) return;
    throw new UnanimError(
      "FAILED_PRECONDITION",
      "the branch's writes were left out of the binary log, and a restart would lose them; " +
        "take binlog-do-db or binlog-ignore-db out and restart the server",
    );
  }
}
