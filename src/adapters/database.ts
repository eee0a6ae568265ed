import { createHash } from "node:crypto";
import { HeuristicError, UnanimError } from "../client/errors";
import type { PrepareResult } from "../client/resource";
import { quote } from "../text";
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
  finish(branchId: string, ending: FinishAction, receipt: string | undefined): Promise<void>;
  /** Ends the connection on which any process still runs this branch, and waits until it is gone. */
  terminate(branchId: string): Promise<void>;
  listPrepared(): Promise<string[]>;
  /** The branches that have been running for a while, as far as the server shows them. */
  listRunning(): Promise<string[]>;
  close(): Promise<void>;
}

/** The server ends a branch this long after the deadline, which leaves a living service time to do so itself. */
export const IDLE_GRACE_MS = 1000;

/** Neither product takes a parameter where a branch id goes, so only ids that need no escaping are let in. */
export function literal(branchId: string): string {
  if (/^[A-Za-z0-9._-]{1,64}$/.test(branchId)) return `'${branchId}'`;
  throw new UnanimError("INVALID_ARGUMENT", `${quote(branchId)} is not 1 to 64 characters of A-Z a-z 0-9 . _ -`);
}

/** A short stand-in for an identity, since a receipt is logged with every decision. */
export function fingerprint(identity: string): string {
  return createHash("sha256").update(identity).digest("base64url").slice(0, 8);
}

export function wrongDatabase(expected: string, reached: string | undefined): UnanimError {
  const message = `the pool's address now leads to another database (${reached ?? "unidentified"}, not ${expected})`;
  return new UnanimError("FAILED_PRECONDITION", `${message}; point it back`);
}

export function preparedElsewhere(branchId: string, receipt: string): UnanimError {
  const message = `${branchId} was not prepared in this database (receipt ${quote(receipt)})`;
  return new UnanimError("FAILED_PRECONDITION", `${message}; check the pool's address`);
}

export function insideTransaction(): UnanimError {
  return new UnanimError("FAILED_PRECONDITION", "the pool gave out a connection that is inside a transaction");
}

/** Closes the adapter's own connections if opening fails. */
export function closingOnFailure<Value>(control: { close(): Promise<void> }, opening: Promise<Value>): Promise<Value> {
  return opening.catch(async (error: unknown) => {
    await control.close();
    throw error;
  });
}

export function lostInFailover(branchId: string): HeuristicError {
  return new HeuristicError(
    `${branchId} was to commit, but the database lost it: it failed over, or went back, to before the branch prepared`,
  );
}

export function goneAfterFailover(branchId: string, remedy: string): HeuristicError {
  const doubt = "whether it had committed or was lost cannot be told";
  return new HeuristicError(
    `${branchId} was to commit, and is gone after a failover; ${doubt}. Check its rows, and ${remedy}`,
  );
}
