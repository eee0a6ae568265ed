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
 * Takes over the connection of a branch that is prepared on a primary which has since been fenced. If the successor got the
 * prepare, it is rolled back there, and a second rollback here would stop this server when it comes to replicate that one.
 * If not, no other connection will ever reach the branch. Never rejects.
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
