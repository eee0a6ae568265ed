import { UnanimError } from "../../../client/errors";
import { sleep, systemRuntime, within } from "../../../runtime";
import type { ControlPool } from "../../control-pool";
import type { AdapterSettings } from "../../options";
import type { MysqlConnection } from "../connection/connection";
import { lineageOf } from "../phase-two/failover-check";
import type { PrimaryState } from "../primary/primary-state";

export interface FencedDependencies {
  readonly server: PrimaryState;
  readonly settings: AdapterSettings;
  readonly control: ControlPool<MysqlConnection>;
}

/** How long a switchover may take to move the address. */
const SUCCESSOR_WAIT_MS = 10_000;
const POLL_MS = 250;

/**
 * Takes over the connection of a branch that prepared on a primary which has since been fenced (made read-only for a
 * switchover). If the new primary got the prepare, phase two rolls the branch back there. It must not be rolled back
 * here too: this server's replication would stop when that rollback arrived and found no branch. If the new primary did
 * not get it, the branch is rolled back here, since no other connection will come to this server and its locks would
 * stay. Never rejects.
 */
export async function rollBackOnFenced(
  connection: MysqlConnection,
  deps: FencedDependencies,
  { xid, gtid }: { xid: string; gtid: string },
): Promise<void> {
  connection.leavePool();
  if (!(await successorHolds(deps, gtid))) {
    const rollback = connection.send(`XA ROLLBACK ${xid}`).catch(() => undefined);
    await within(systemRuntime, deps.settings.controlTimeoutMs, rollback);
  }
  connection.discard();
}

/** False also if no writable primary is found in time. */
async function successorHolds({ control, server }: FencedDependencies, gtid: string): Promise<boolean> {
  for (const giveUpAt = systemRuntime.now() + SUCCESSOR_WAIT_MS; systemRuntime.now() < giveUpAt;) {
    try {
      return await control.run(
        async (primary) => (await lineageOf(primary, await server.assertPrimary(primary), gtid)).holds,
      );
    } catch (error) {
      if (error instanceof UnanimError && error.code === "CLOSED") break;
      await sleep(systemRuntime, POLL_MS);
    }
  }
  return false;
}
