import { invariant } from "../refusal";
import { CommitMemory } from "./commit-memory";
import { formatTransactionId, type TransactionId } from "./ids";
import { checkTransactionId } from "./requests";
import type { Abort, Answer, Transaction } from "./transaction";
import { type Epoch, fromJsonBytes, toJsonBytes, type World } from "./world";

const RESOLVED_PREFIX = "resolved/";
const KEPT_PREFIX = "kept/";
const LONGEST_PRUNE_INTERVAL_MS = 60_000;
const PRESUMED_ABORT: Abort = {
  reason: "the coordinator holds no decision for it: it was rolled back, or was undecided when its coordinator stopped",
};
const RESOLVED_ABORT: Abort = { reason: "an operator resolved it as aborted" };

export type Resolution = "committed" | "aborted";

/** Hands out transaction ids, and answers for every transaction that is not in progress. */
export class History {
  private readonly epochs: ReadonlyMap<string, Epoch>;
  private readonly currentEpochId: string;
  private readonly commits: CommitMemory;
  private lastSequence = 0;
  private pruneAt = -Infinity;
  // Two generations make a bounded memory of recent reasons with no bookkeeping.
  private newerAborts = new Map<string, Abort>();
  private olderAborts = new Map<string, Abort>();
  private readonly unwrittenResolutions = new Set<string>();

  constructor(private readonly world: World) {
    const current = world.epochs.at(-1);
    invariant(current !== undefined, "the log has an epoch");
    this.currentEpochId = current.id;
    this.epochs = new Map(world.epochs.map((epoch) => [epoch.id, epoch]));
    this.commits = new CommitMemory(world, this.epochs);
  }

  nextId(): TransactionId & { id: string } {
    const parts = { logId: this.world.logId, epochId: this.currentEpochId, sequence: ++this.lastSequence };
    return { id: formatTransactionId(parts), logId: parts.logId, epochId: parts.epochId, sequence: parts.sequence };
  }

  /** Must come before the decision's release, so that no crash can leave the log with neither. */
  remember({ id, epochId, sequence, abort }: Transaction): void {
    if (!abort) return this.commits.remember(epochId, sequence);
    if (this.newerAborts.size >= this.world.limits.maxAbortReasons / 2) {
      this.olderAborts = this.newerAborts;
      this.newerAborts = new Map();
    }
    this.newerAborts.set(id, abort);
  }

  /** Remembers a commit past the retention period, for a branch that may still be prepared somewhere. */
  keepCommit(transactionId: string): void {
    this.world.notes.setNote(KEPT_PREFIX + transactionId, new Uint8Array());
  }

  answer(transactionId: string): Answer {
    const { logId, epochId, sequence } = checkTransactionId(transactionId);
    const epoch = logId === this.world.logId ? this.epochs.get(epochId) : undefined;
    if (epoch && this.commits.hasCommitted(epochId, sequence)) return { outcome: "committed" };
    if (this.world.notes.notes.has(KEPT_PREFIX + transactionId)) return { outcome: "committed" };
    if (!epoch || epoch.incomplete) return this.operatorsAnswer(transactionId);
    // An id that is yet to be handed out could still commit.
    if (this.isYetToCome(transactionId)) return { outcome: "unknown" };
    if (this.commits.mayHaveForgotten(epoch, sequence)) return { outcome: "forgotten" };
    const abort = this.newerAborts.get(transactionId) ?? this.olderAborts.get(transactionId) ?? PRESUMED_ABORT;
    return { outcome: "aborted", abort };
  }

  isYetToCome(transactionId: string): boolean {
    const { logId, epochId, sequence } = checkTransactionId(transactionId);
    return logId === this.world.logId && epochId === this.currentEpochId && sequence > this.lastSequence;
  }

  resolutionOf(transactionId: string): Resolution | undefined {
    const note = this.world.notes.notes.get(RESOLVED_PREFIX + transactionId);
    return note && (fromJsonBytes(note) as { outcome: Resolution }).outcome;
  }

  /** Like a decision, a resolution is told to nobody until `resolutionOnDisk`. */
  resolve(transactionId: string, outcome: Resolution): void {
    this.unwrittenResolutions.add(transactionId);
    this.world.notes.setNote(RESOLVED_PREFIX + transactionId, toJsonBytes({ outcome }));
  }

  resolutionOnDisk(transactionId: string): void {
    this.unwrittenResolutions.delete(transactionId);
  }

  tick(): void {
    const now = this.world.clock.now();
    if (now < this.pruneAt) return;
    this.pruneAt = now + Math.min(this.world.limits.retentionMs / 4, LONGEST_PRUNE_INTERVAL_MS);
    this.commits.prune();
  }

  private operatorsAnswer(transactionId: string): Answer {
    const outcome = this.unwrittenResolutions.has(transactionId) ? undefined : this.resolutionOf(transactionId);
    return outcome === "aborted" ? { outcome, abort: RESOLVED_ABORT } : { outcome: outcome ?? "unknown" };
  }
}
