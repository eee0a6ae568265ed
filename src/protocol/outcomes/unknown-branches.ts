import type { BranchName } from "../../outcome";
import type { ProtocolDependencies } from "../dependencies";
import { FairMap } from "../fair-map";

/** Sweeps ask every few seconds, so a branch that nobody has asked about for this long is gone, or out of sight. */
const UNSEEN_FOR_MS = 30_000;

export interface UnknownBranch extends BranchName {
  readonly transactionId: string;
  /** On the monotonic clock. */
  readonly firstSeenAt: number;
  readonly lastSeenAt: number;
}

/** The prepared branches that sweeps have asked about and that this log cannot decide. */
export class UnknownBranches {
  /** Ordered by when a sweep last asked about them, earliest first. */
  private readonly branches: FairMap<UnknownBranch>;

  constructor(private readonly deps: ProtocolDependencies) {
    this.branches = new FairMap(deps.limits.maxUnknownBranches, "oldest");
  }

  get size(): number {
    return this.branches.size;
  }

  [Symbol.iterator](): Iterator<UnknownBranch> {
    return this.branches.values();
  }

  seen(callerName: string, { resource, branchId }: BranchName, transactionId: string): void {
    const now = this.deps.clock.now();
    const firstSeenAt = this.branches.get(branchId)?.firstSeenAt ?? now;
    this.branches.set(branchId, callerName, { resource, branchId, transactionId, firstSeenAt, lastSeenAt: now });
  }

  resolved(transactionId: string): void {
    for (const branch of this.branches.values()) {
      if (branch.transactionId === transactionId) this.branches.delete(branch.branchId);
    }
  }

  tick(): void {
    for (const branch of this.branches.values()) {
      if (this.deps.clock.now() - branch.lastSeenAt < UNSEEN_FOR_MS) return;
      this.branches.delete(branch.branchId);
    }
  }
}
