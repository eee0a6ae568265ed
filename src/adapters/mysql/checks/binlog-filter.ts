// binlog-do-db and binlog-ignore-db leave writes out of the binary log.
// At a restart MySQL rolls back every prepared branch that is not in its binary log. MariaDB keeps it, but no replica has it.
import { firstKnown, ifAllowed, type MysqlConnection } from "../connection/connection";

const SYSTEM_DATABASES = ["mysql", "sys", "performance_schema", "information_schema"];
interface Filters {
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
