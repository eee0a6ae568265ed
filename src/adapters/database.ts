import type { PrepareResult } from "../client/resource";
import type { StatementGate } from "./statement-gate";

export type FinishAction = "commit" | "rollback";

/** A connection taken from a pool. Only the first call of `release` or `discard` counts. */
export interface BorrowedConnection {
  release(): void;
  /** Closes the socket at once. The pool never sees this connection again. */
  discard(): void;
}

/** One branch on one of the application's connections. */
export interface BranchSession<Handle> extends BorrowedConnection {
  /** Whether an earlier user had the connection, so that it may have died in the pool unnoticed. */
  readonly reused: boolean;
  begin(gate: StatementGate, timeoutMs: number): Promise<Handle>;
  /** If it resolves, the connection is free of the branch and as it was before. */
  prepare(gate: StatementGate): Promise<PrepareResult>;
  /** Undoes unprepared work. If it resolves, the connection is as it was before. */
  rollback(): Promise<void>;
  /** After `discard`: ends the server's side through another connection, and waits until it is gone. */
  terminate(): Promise<void>;
}

/** What differs between database products. It has passed its start-up checks. */
export interface Database<Handle> {
  readonly id: string | undefined;
  readonly warnings: string[];
  acquire(branchId: string): Promise<BranchSession<Handle>>;
  /** Ends a branch that may be prepared. */
  finish(branchId: string, action: FinishAction, receipt: string | undefined): Promise<void>;
  /** Ends the connection on which any process still runs this branch, and waits until it is gone. */
  terminate(branchId: string): Promise<void>;
  listPrepared(): Promise<string[]>;
  /** The branches that have been running for a while, as far as the server shows them. */
  listRunning(): Promise<string[]>;
  close(): Promise<void>;
}
