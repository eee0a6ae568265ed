import { mkdtempSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { Coordinator } from "../../coordinator/coordinator";
import { requireExpectedLog, whenExpecting } from "../../log/expected-log";
import { requireKey } from "../../log/format/cipher";
import { pageBytes, withView } from "../../log/format/contents";
import { decodeHead } from "../../log/format/head";
import { describeLocation, openLogAt } from "../../log/location";
import type { OwnedLog } from "../../log/owned-log";
import { Replica } from "../../log/replica";
import { openSqliteStore } from "../../log/sqlite/sqlite-store";
import { openOwnedLog, type RecordTypes } from "../../log/transaction-logger";
import { logSettingsOf } from "../options/log-options";
import type { CoordinatorOptions } from "../options/options";
import type { Mode, ModeDependencies } from "./mode";
import { refuseFailover } from "./no-failover";

const WHY_NOT_SERVING = "this server is read-only, and answers for no transaction";
const READ_ONLY = "this server is read-only, and changes nothing";
const NO_FAILOVER = {
  Promote: `${READ_ONLY}. To promote a standby's copy, serve it with --standby-of in place of --read-only, and promote that server. To serve a backup, use "unanim restore"`,
  Migrate: `${READ_ONLY}. Give the address of the primary`,
  DetachStandby: `${READ_ONLY}. Give the address of the primary`,
};
const SCRATCH_COPY = { id: "read-only", kind: "backup" } as const;

/**
 * Shows operators the log as it was at the start. The coordinator runs on a scratch copy and never serves. The real
 * log may have gone further, so in the copy the last epoch is incomplete: nothing in it is shown as aborted.
 */
export function readOnlyMode({ servingState, settings }: ModeDependencies, options: CoordinatorOptions): Mode {
  const { key, expectLog } = logSettingsOf(options);
  let scratch: string | undefined;
  let coordinator: Coordinator | undefined;
  let epoch: number | undefined;

  async function openCopy(types: RecordTypes): Promise<OwnedLog> {
    const source = await whenExpecting(expectLog, describeLocation(options), openLogAt(options, "read"));
    try {
      await requireExpectedLog(source, expectLog);
      return await withView(source, async (view) => {
        const head = decodeHead(view.head);
        requireKey(head, key);
        epoch = head.epochNumber;
        scratch = mkdtempSync(join(tmpdir(), "unanim-read-"));
        const store = await openSqliteStore(scratch);
        try {
          await (await Replica.on(store)).applySnapshot(view.head, pageBytes(view), SCRATCH_COPY);
        } catch (error) {
          await store.close();
          throw error;
        }
        const withEpoch = { copy: SCRATCH_COPY, markIncomplete: "last" } as const;
        return openOwnedLog(store, { types, key, withEpoch });
      });
    } finally {
      await source.close();
    }
  }

  async function stop(): Promise<void> {
    servingState.vacate("read-only", "the server is shutting down");
    try {
      await coordinator?.close();
    } finally {
      if (scratch !== undefined) rmSync(scratch, { recursive: true, force: true });
    }
  }

  return {
    addServices: (server) => refuseFailover(server, NO_FAILOVER),
    async start() {
      try {
        coordinator = await Coordinator.open(openCopy, settings);
      } catch (error) {
        await stop();
        throw error;
      }
      servingState.suspend(coordinator, WHY_NOT_SERVING);
      servingState.role = "read-only";
    },
    status: () => ({ epoch }),
    stop,
  };
}
