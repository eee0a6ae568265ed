import { checkArchive } from "../../log/archive/archive-writer";
import { whenExpecting } from "../../log/expected-log";
import { resolveDirectory } from "../../log/files/directories";
import { openSqliteStore } from "../../log/sqlite/sqlite-store";
import { openOwnedLog } from "../../log/transaction-logger";
import { RoleManager } from "../../replication/role-manager";
import { replicationService } from "../../replication/wire";
import { formatAddress, parseAddress } from "../../rpc/address";
import { dialStream, grpcTransport } from "../../rpc/transport";
import { logSettingsOf } from "../options/log-options";
import type { CoordinatorOptions } from "../options/options";
import { addReplicationServices } from "./local-services";
import type { Mode, ModeDependencies } from "./mode";

const ASK_TIMEOUT_MS = 2000;

/** The log is a directory on this host, with or without a standby on another. */
export function localMode(deps: ModeDependencies, options: CoordinatorOptions): Mode {
  const { data, peer = {} } = options;
  if (!data) throw new TypeError("data must name the directory of the log");
  const standbyOf = options.standbyOf?.trim();
  if (standbyOf !== undefined && formatAddress(parseAddress(standbyOf)) === formatAddress(parseAddress(deps.url))) {
    throw new RangeError(`--standby-of names this very server (${deps.url}); give the primary's address`);
  }
  /** For every open of the log: at the start, and when a standby takes over. */
  const logOptions = logSettingsOf(options);
  const { expectLog, archiveDirectory } = logOptions;
  const mustExist = expectLog !== undefined && standbyOf === undefined;
  const roleManager = new RoleManager({
    ...deps,
    standbyOf,
    key: logOptions.key,
    checkpointBytes: logOptions.checkpointBytes,
    expectLog,
    openStore: () => whenExpecting(expectLog, resolveDirectory(data), openSqliteStore(data, { mustExist })),
    checkArchive: archiveDirectory === undefined ? undefined : (store) => checkArchive(store, archiveDirectory),
    openLog: (store, chosen) => openOwnedLog(store, { ...logOptions, ...chosen }),
    askStatus: (url) =>
      grpcTransport(peer)
        .askStatus(url, ASK_TIMEOUT_MS)
        .catch(() => undefined),
    dial: (url, listener) => dialStream(url, peer, replicationService.Follow.path, listener),
  });
  return {
    addServices: (server) => addReplicationServices(server, roleManager, deps.settings.logger),
    start: () => roleManager.start(),
    status: () => roleManager.status(),
    standbyProblem: () => roleManager.standbyProblem,
    stop: () => roleManager.stop(),
  };
}
