import type { CoordinatorSettings } from "../coordinator/coordinator";
import type { ServingState } from "../coordinator/serving-state";
import type { StoreOptions } from "../log/options";
import type { OwnedLog } from "../log/owned-log";
import type { LogStore } from "../log/store";
import type { TransactionLoggable } from "../log/transaction-logger";
import type { Status } from "../rpc/messages";
import type { Dial } from "./peer";

/** All that replication takes from outside, so that the simulator can stand in for the disk and the network. */
export interface ReplicationDependencies {
  readonly servingState: ServingState;
  /** This server's advertised URL. */
  readonly url: string;
  readonly settings: CoordinatorSettings;
  /** Stops the whole server with this error. */
  readonly fail: (error: Error) => void;
  /** Why this server's own disk could not be written now, if it could not. */
  readonly diskProblem?: () => string | undefined;
  /** The address of the server to follow, while this copy is not the active one. */
  readonly standbyOf?: string;
  /** The identity of the only log that this server may serve or copy. */
  readonly expectLog?: string;
  readonly key?: Uint8Array;
  readonly checkpointBytes?: number;
  /** Called again after a change of role, once the earlier store is closed. */
  readonly openStore: () => Promise<LogStore>;
  /** Rejects if the log in this store could not use the server's archive. */
  readonly checkArchive?: (store: LogStore) => Promise<void>;
  /** `openOwnedLog`, with whatever other options the log needs. */
  readonly openLog: (store: LogStore, options: StoreOptions<TransactionLoggable>) => Promise<OwnedLog>;
  /** Undefined if that server does not answer. Only a guard against a mistake: safety never rests on it. */
  readonly askStatus?: (url: string) => Promise<Status | undefined>;
  /** Opens a stream whose other end goes to that server's `RoleManager.accept`. */
  readonly dial: Dial;
}
