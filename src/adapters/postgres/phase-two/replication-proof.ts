import { UnanimError } from "../../../client/errors";
import {
  type PostgresConnection,
  type PostgresRow,
  standbyWaitCutShort,
  WAIT_FOR_STANDBY,
} from "../connection/connection";
import { bootColumn } from "../primary/identity";

const NAME = "unanim: waiting for the standby";
/** Each writes WAL and leaves nothing behind. A commit that has written none does not wait. */
const MESSAGE = "pg_logical_emit_message(true, 'unanim', '')";
const LARGE_OBJECT = "lo_unlink(lo_create(0))";

/**
 * Resolves once the synchronous standby has the branch's commit. It commits a write of its own and waits for that: the
 * standby takes the WAL in order, so it then has all that came before. `seen` is an earlier row from the server, which
 * must still be the same one.
 */
export async function proveReplicated(
  connection: PostgresConnection,
  seen: PostgresRow,
  branchId: string,
  { timeoutMs, mayTerminate, showsHistory }: { timeoutMs: number; mayTerminate: boolean; showsHistory: boolean },
): Promise<void> {
  // A backend that waits for the standby does not notice that its client has given up. Those of earlier attempts are
  // ended here, or retries would use up the server's connections.
  const { allowed } = await connection.row(`SELECT count(${mayTerminate ? "pg_terminate_backend(pid)" : "*"}),
      (SELECT bool_and(has_function_privilege(oid, 'EXECUTE')) FROM pg_proc WHERE proname = 'pg_logical_emit_message') AS allowed
    FROM pg_stat_get_activity(NULL) WHERE application_name = '${NAME}' AND pg_get_userbyid(usesysid) = session_user
      AND query_start < now() - interval '${timeoutMs} ms'`);
  const { waitsCutShort } = connection.messages;
  const { boot } = await connection.row(
    `SET TRANSACTION READ WRITE;SET LOCAL application_name='${NAME}';
    SELECT ${WAIT_FOR_STANDBY}, ${allowed === "t" ? MESSAGE : LARGE_OBJECT}, ${bootColumn(showsHistory)}`,
  );
  if (connection.messages.waitsCutShort !== waitsCutShort) throw standbyWaitCutShort(`the commit of ${branchId}`);
  if (boot !== seen.boot)
    throw new UnanimError("UNAVAILABLE", `the server changed while ${branchId} was being finished`);
}
