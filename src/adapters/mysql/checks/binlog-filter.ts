// At a restart MySQL rolls back every prepared branch that is not in its binary log. MariaDB keeps it, but no replica has it.
import { UnanimError } from "../../../client/errors";
import type { Watch } from "../branch/handle";
import { firstKnown, ifAllowed, type MysqlConnection, type Status } from "../connection/connection";

const SYSTEM_DATABASES = ["mysql", "sys", "performance_schema", "information_schema"];
/** Other statements may count a row that they leave as it was. */
const COUNTS_CHANGES = /^\s*(?:insert|delete)\b/i;
const UPSERT = /\bduplicate\b/i;
/** A procedure can roll back to a savepoint too. */
const MAY_UNDO = /\b(?:rollback|call|execute)\b/i;

export interface Filters {
  readonly only: string[];
  readonly ignored: string[];
}

/** Undefined if the user may not see them. */
export async function readFilters(connection: MysqlConnection): Promise<Filters | undefined> {
  const rows = await ifAllowed(firstKnown(connection, "SHOW BINARY LOG STATUS", "SHOW MASTER STATUS"));
  const namesIn = (list: string | null | undefined): string[] => (list ? list.split(",") : []);
  return rows && { only: namesIn(rows[0]?.Binlog_Do_DB), ignored: namesIn(rows[0]?.Binlog_Ignore_DB) };
}

export function logsEverything({ only, ignored }: Filters): boolean {
  return only.length === 0 && ignored.every((name) => SYSTEM_DATABASES.includes(name));
}

/** Notices a filter on MySQL with no privilege: the branch has changed rows, and yet its prepare got no GTID. */
export class FilterWatch implements Watch {
  private hasChanged = false;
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
