// What replication needs to know of each kind of database.
import { setTimeout as sleep } from "node:timers/promises";
import type { MysqlServer } from "../rig/mysql";
import type { PostgresServer } from "../rig/postgres";

export const SEMI_SYNC_TIMEOUT_MS = 600;
const POLL_MS = 50;

export interface Engine<Server> {
  /** Text that passes on the wire when a branch is prepared, and when it is committed. */
  readonly prepare: string;
  readonly commit: string;
  startReplica(primary: Server, synchronous: boolean, via: number): Promise<Server>;
  caughtUp(replica: Server, primary: Server): Promise<void>;
  /** Awaits `meanwhile`, and sees to it that writes stop waiting for the absent synchronous replica. */
  cutWaitsShort(primary: Server, meanwhile: () => Promise<unknown>): Promise<unknown>;
}

export const POSTGRES_ENGINE: Engine<PostgresServer> = {
  prepare: "PREPARE TRANSACTION",
  commit: "COMMIT PREPARED",
  startReplica: (primary, synchronous, via) => primary.startReplica({ synchronous, via }),
  caughtUp: (replica, primary) => replica.caughtUpWith(primary),
  async cutWaitsShort(primary, meanwhile) {
    const over = meanwhile().then(() => true);
    do await primary.query("SELECT pg_cancel_backend(pid) FROM pg_stat_activity WHERE wait_event = 'SyncRep'");
    while (!(await Promise.race([over, sleep(POLL_MS)])));
  },
};

export const MYSQL_ENGINE: Engine<MysqlServer> = {
  prepare: "XA PREPARE",
  commit: "XA COMMIT",
  startReplica: (primary, semiSynchronous, via) => primary.startReplica({ semiSynchronous, via }),
  caughtUp: (replica, primary) => replica.caughtUpWith(primary),
  cutWaitsShort: (_, meanwhile) => sleep(SEMI_SYNC_TIMEOUT_MS).then(meanwhile),
};
