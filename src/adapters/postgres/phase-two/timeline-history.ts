// After a failover that lost a branch, the new primary hands the branch's xid to another transaction. So the status of an
// xid says something about a branch only if the server's history reaches the position in the branch's receipt.
import type { PostgresConnection, PostgresRow } from "../connection/connection";
import { TIMELINE } from "../primary/identity";
import type { WalPosition } from "./receipt";

/** The columns for `historyReaches`, beside `bootColumn`. */
export const HISTORY = `${TIMELINE} AS timeline, pg_current_wal_insert_lsn() AS inserted,
  pg_last_wal_replay_lsn() AS replayed, pg_last_wal_receive_lsn() AS received`;

const LAST_CHECKPOINT = "SELECT checkpoint_lsn AS lsn FROM pg_control_checkpoint()";

export const HISTORY_GRANT = "GRANT EXECUTE ON FUNCTION pg_read_file(text)";

function isBefore(a: string, b: string): boolean {
  const value = (lsn: string): bigint => BigInt(`0x${lsn.replace(/\/(.*)/, (_, low: string) => low.padStart(8, "0"))}`);
  return value(a) < value(b);
}

/** Undefined if the server has been promoted since, and does not show where its timeline forked. */
export async function historyReaches(
  connection: PostgresConnection,
  now: PostgresRow,
  { timeline, lsn, boot }: WalPosition,
): Promise<boolean | undefined> {
  if (now.boot === boot) return true;
  // A server that came up after the prepare has either replayed it, or shut down cleanly with a checkpoint after it.
  const reached = now.replayed ?? (await connection.rowsIfAllowed(LAST_CHECKPOINT))?.[0]?.lsn ?? String(now.inserted);
  if (isBefore(reached, lsn)) return false;
  const promotions = parseInt(String(now.timeline), 16) - parseInt(timeline, 16);
  if (promotions <= 0) return promotions === 0;

  const forks = await readForks(connection, String(now.timeline));
  if (forks) return !isBefore(forks.get(parseInt(timeline, 16)) ?? "0/0", lsn);
  // It was a standby until it was promoted, and has not restarted since. So where its replay ended, it forked.
  return promotions === 1 && now.received && now.replayed ? true : undefined;
}

/** Where each earlier timeline was left. Few users may read that file. */
async function readForks(connection: PostgresConnection, timeline: string): Promise<Map<number, string> | undefined> {
  const [file] = (await connection.rowsIfAllowed(`SELECT pg_read_file('pg_wal/${timeline}.history') AS text`)) ?? [];
  if (!file) return undefined;
  const lines = String(file.text).matchAll(/^(\d+)\s+([0-9A-F]+\/[0-9A-F]+)/gm);
  return new Map(Array.from(lines, ([, parent, fork]) => [Number(parent), String(fork)]));
}
