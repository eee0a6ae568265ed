import type { BranchName } from "../../outcome";
import type { ProtocolDependencies } from "../dependencies";
import { FairMap } from "../fair-map";
import type { AcknowledgeRequest } from "../requests";
import { canFinish, type Roster } from "../roster";
import type { Abort, Branch, Participant } from "../transaction";

const RETRY_MS = 5000;

export interface OwedRollback extends BranchName {
  readonly transactionId: string;
  /** Empty, like `databaseId`, if the branch is known only from a sweep. */
  readonly label: string;
  readonly databaseId: string;
  readonly abort: Abort;
  /** False if the branch never voted: it may have prepared just before its participant was lost. */
  readonly isPrepared: boolean;
  /** When its transaction aborted, or a sweep first found it. On the monotonic clock. */
  readonly owedSince: number;
  /** For the timeline. Weak, so that this list keeps no whole transaction in memory. */
  readonly branch?: WeakRef<Branch>;
  attempts: number;
  lastError: string;
}

/**
 * Branches of aborted transactions that may still hold locks, because nobody has acknowledged their rollback. Each is
 * ordered again until a participant of its database does. Aborts are not logged, so a new epoch starts with none.
 */
export class OwedRollbacks {
  private readonly owed: FairMap<OwedRollback>;
  private retryAt = -Infinity;

  constructor(
    private readonly deps: ProtocolDependencies,
    private readonly roster: Roster,
  ) {
    this.owed = new FairMap(deps.limits.maxOwedRollbacks, "oldest");
  }

  get size(): number {
    return this.owed.size;
  }

  [Symbol.iterator](): Iterator<OwedRollback> {
    return this.owed.values();
  }

  /** For a branch that its transaction no longer waits for. */
  add(branch: Branch): void {
    const { id, transaction, resource, databaseId, registrant, vote, attempts, lastError } = branch;
    const { id: transactionId, label, abort, decidedAt: owedSince } = transaction;
    if (!abort || owedSince === undefined) return;
    const facts = { branchId: id, resource, transactionId, label, databaseId, abort, owedSince };
    this.insert(registrant, { ...facts, branch: new WeakRef(branch), isPrepared: vote === "yes", attempts, lastError });
  }

  /** For a branch that a sweep found prepared after its transaction had gone. */
  found(callerName: string, { branchId, resource }: BranchName, transactionId: string, abort: Abort): void {
    if (this.owed.get(branchId)) return;
    const facts = { branchId, resource, transactionId, label: "", databaseId: "", abort };
    this.insert(callerName, {
      ...facts,
      isPrepared: true,
      owedSince: this.deps.clock.now(),
      attempts: 0,
      lastError: "",
    });
  }

  acknowledge(request: AcknowledgeRequest, detail: string, isFromItsDatabase: (owed: OwedRollback) => boolean): void {
    const owed = this.owed.get(request.branchId);
    if (owed?.resource !== request.resource || !isFromItsDatabase(owed)) return;
    if (request.completion === "failed") owed.lastError = detail;
    else this.owed.delete(owed.branchId);
    const branch = owed.branch?.deref();
    if (branch && request.completion === "done") branch.rolledBackLateAt = this.deps.clock.now();
  }

  /** For a database that is gone for good. Returns the rollbacks that are no longer owed. */
  abandon(transactionId: string, resource: string): OwedRollback[] {
    const abandoned = [...this].filter((owed) => owed.transactionId === transactionId && owed.resource === resource);
    for (const { branchId } of abandoned) this.owed.delete(branchId);
    return abandoned;
  }

  tick(): void {
    const now = this.deps.clock.now();
    if (now < this.retryAt || this.size === 0) return;
    this.retryAt = now + RETRY_MS;
    const sent = new Map<Participant, number>();
    const hasRoom = (participant: Participant): boolean =>
      (sent.get(participant) ?? 0) < this.deps.limits.maxRetriesInFlight;
    // The least tried go first, so that rollbacks that keep failing cannot fill every round.
    for (const owed of [...this].sort((a, b) => a.attempts - b.attempts)) {
      const fit = [...this.roster.of(owed.resource).values()].filter((each) => hasRoom(each) && canFinish(each, owed));
      const participant = fit[owed.attempts % fit.length];
      if (!participant) continue;
      owed.attempts++;
      sent.set(participant, (sent.get(participant) ?? 0) + 1);
      participant.channel.send({ action: "rollback", branchId: owed.branchId, abort: owed.abort });
    }
  }

  private insert(callerName: string, owed: OwedRollback): void {
    if (this.size === 0) this.retryAt = this.deps.clock.now() + RETRY_MS;
    this.owed.set(owed.branchId, callerName, owed);
  }
}
