import type { CoordinatorSettings } from "../../coordinator/coordinator";
import type { ServingState } from "../../coordinator/serving-state";
import type { Status } from "../../rpc/messages";
import type { GrpcServer } from "../grpc/grpc-server";

export interface ModeDependencies {
  readonly servingState: ServingState;
  /** This server's advertised URL. */
  readonly url: string;
  readonly settings: CoordinatorSettings;
  /** Stops the whole server with this error. */
  readonly fail: (error: Error) => void;
  /** Why this server's own disk could not be written now, if it could not. */
  readonly diskProblem?: () => string | undefined;
}

/** Where the log lives and how this server comes to own it. A mode keeps the `ServingState` up to date. */
export interface Mode {
  addServices?(server: GrpcServer): void;
  /** Resolves once the server has a role. If it rejects, it has left nothing open. */
  start(): Promise<void>;
  /** What only this mode knows. */
  status?(): Status;
  /** Why the standby that commits wait for could not write now, if it could not. */
  standbyProblem?(): string | undefined;
  /** Stops serving and closes the log. The caller has already drained a serving coordinator. */
  stop(): Promise<void>;
}
