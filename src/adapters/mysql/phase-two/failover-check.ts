// The server keeps no record of how a branch ended. One that is gone has been finished if this server ever had it, and
// was lost if not. So the question is whether the server's history holds the branch's prepare.
import { UnanimError } from "../../../client/errors";
import { goneAfterFailover, lostInFailover, preparedElsewhere } from "../../errors";
import { isOn, type MysqlConnection, type Values } from "../connection/connection";
import { isApplyingAnother, type PrimaryState } from "../primary/primary-state";
import { productOf } from "../primary/variables";
import { databaseFingerprint, isGtid, readReceipt, serverFingerprint } from "./receipt";

interface Lineage {
  /** Whether the server has the transaction. */
  readonly holds: boolean;
  /** Whether it has replicated from the server that made the transaction. Having the same server id does not count. */
  readonly descends: boolean;
}

/** Throws unless a branch that was to commit, and that this primary does not list, has been finished here or upstream. */
export async function assertWasHere(
  connection: MysqlConnection,
  { databaseId, product }: PrimaryState,
  variables: Values,
  { branchId, receipt }: { branchId: string; receipt: string },
): Promise<void> {
  const { database, server, logged = "" } = readReceipt(receipt) ?? {};
  const own = databaseFingerprint(databaseId);
  if (database === undefined || (database && own && database !== own)) throw preparedElsewhere(branchId, receipt);
  if (server === undefined || logged === "empty") return;

  const isSameServer = server === serverFingerprint(variables);
  const lineage = isGtid(logged) ? await lineageOf(connection, variables, logged) : undefined;
  // Without unanim_identity, only the GTIDs tell a promoted replica from an unrelated server, which knows nothing of
  // the branch.
  if (!isSameServer && !(database && own) && !lineage?.descends) throw preparedElsewhere(branchId, receipt);
  if (lineage ? lineage.holds : isSameServer) return;
  // A MariaDB without a binary log has no replicas, so it is the same server in another place.
  if (!lineage && product === "MariaDB" && !isOn(variables.log_bin)) return;
  if (await isApplyingAnother(connection)) {
    throw new UnanimError("UNAVAILABLE", `${branchId} is not on this server, which is still applying another's log`);
  }
  throw lineage ? lostInFailover(branchId) : goneAfterFailover(branchId, "turn GTIDs on so that next time it can");
}

export function lineageOf(connection: MysqlConnection, variables: Values, gtid: string): Promise<Lineage> {
  return productOf(variables) === "MySQL"
    ? mysqlLineage(connection, gtid)
    : mariadbLineage(connection, gtid, variables);
}

async function mysqlLineage(connection: MysqlConnection, gtid: string): Promise<Lineage> {
  const { holds, executed } = await connection.row(
    `GTID_SUBSET('${gtid}',@@global.gtid_executed) AS holds, @@global.gtid_executed AS executed`,
  );
  return { holds: holds === "1", descends: String(executed).includes(gtid.slice(0, gtid.indexOf(":"))) };
}

/** The first list has each server's latest GTID in the binary log, and the second the latest that was applied as a replica. */
async function mariadbLineage(connection: MysqlConnection, gtid: string, variables: Values): Promise<Lineage> {
  const { logged, applied } = await connection.row("@@gtid_binlog_state AS logged, @@gtid_slave_pos AS applied");
  const [domain, origin, number = ""] = gtid.split("-");
  const latest = `${logged},${applied}`
    .split(",")
    .map((each) => each.trim().split("-"))
    .filter((each) => each[0] === domain && each[1] === origin);
  return {
    holds: latest.some(([, , last = ""]) => BigInt(last) >= BigInt(number)),
    descends: latest.length > 0 && variables.server_id !== origin,
  };
}
