export type PrepareResult = { vote: "yes"; receipt?: string } | { vote: "read-only" };

export interface BranchContext {
  /** The time left until the transaction's deadline. Bound lock waits by it. */
  readonly timeoutMs: number;
}

export interface ResourceInfo {
  /** Names the database itself: the same for a promoted replica, different for any other database. */
  readonly databaseId?: string;
  /** What is risky in the store's set-up, or could not be checked. Each says what to do about it. */
  readonly warnings?: readonly string[];
}

/**
 * Anything that can prepare work and finish it later, even after a crash and from another process.
 *
 * For one branch, one participant never overlaps `begin`, `prepare`, `commit` and `rollback`. But `rollback` may come
 * while the application still uses the handle, and another participant may finish a branch at any time.
 */
export interface Resource<Handle> {
  begin(branchId: string, context: BranchContext): Promise<Handle>;
  /** A throw votes no, and `rollback` follows. */
  prepare(branchId: string, handle: Handle): Promise<PrepareResult>;
  /** Repeatable; a throw means "try again". The receipt is missing if the coordinator no longer holds the decision. */
  commit(branchId: string, receipt?: string): Promise<void>;
  /** Repeatable; the branch may be running, here or in another process, or prepared, or gone. */
  rollback(branchId: string): Promise<void>;
  /** The ids of its prepared branches. Ids that are not this resource's own are ignored. */
  recover(): Promise<string[]>;

  /** Called once, before all else. Throw if the store is unfit, saying what to change. */
  open?(): Promise<ResourceInfo>;
  /** The transaction aborted while `begin` or `prepare` runs: make that call end soon. `rollback` follows. */
  interrupt?(branchId: string): Promise<void>;
  /**
   * The ids of the branches that other processes have been running, unprepared, for a while. Those of aborted transactions
   * get a `rollback`, so that a frozen process cannot keep their locks.
   */
  listRunning?(): Promise<string[]>;
  /** Called once, last. Frees what the resource itself opened. */
  close?(): Promise<void>;
}
