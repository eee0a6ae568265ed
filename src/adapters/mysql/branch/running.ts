// A running branch holds a named lock (GET_LOCK) that is called by its id, so that any process can find and end it.
import type { ControlPool } from "../../control-pool";
import { branchIdLiteral } from "../../sql-text";
import { except, ifAllowed, type MysqlConnection } from "../connection/connection";
import type { PrimaryState } from "../primary/primary-state";

const NO_SUCH_THREAD = 1094;

/** Ends the connection that holds the branch's named lock, whichever process it belongs to. */
export function killMysqlConnection(control: ControlPool<MysqlConnection>, branchId: string): Promise<void> {
  return control.until(async (connection) => {
    const { holder } = await connection.row(`IS_USED_LOCK(${branchIdLiteral(branchId)}) AS holder`);
    if (!holder) return true;
    await except([NO_SUCH_THREAD], connection.send(`KILL CONNECTION ${Number(holder)}`));
    return false;
  });
}

/**
 * Most branches end within a second, and are not worth asking the coordinator about. So this gives only the locks that
 * the previous listing had too.
 */
export function runningBranches(
  control: ControlPool<MysqlConnection>,
  { product }: PrimaryState,
): () => Promise<string[]> {
  const select = `SELECT object_name AS id FROM performance_schema.metadata_locks
    WHERE object_type = 'USER LEVEL LOCK' AND object_name LIKE 'un.%'`;
  let earlier = new Set<string>();
  // MariaDB's performance schema is off by default, and MySQL's is closed to most users. Without it, another process
  // ends a running branch only when the coordinator sends it the rollback.
  let isShown = product === "MySQL";
  return async () => {
    const rows = isShown ? await control.run((connection) => ifAllowed(connection.rows(select))) : undefined;
    isShown = rows !== undefined;
    const ids = (rows ?? []).map(({ id }) => String(id));
    const lasting = ids.filter((id) => earlier.has(id));
    earlier = new Set(ids);
    return lasting;
  };
}
