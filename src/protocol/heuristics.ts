import { exhausted } from "../limits";
import { transactionIdIn } from "./requests";
import type { BranchName } from "./transaction";
import { fromJsonBytes, notesUnder, toJsonBytes, type World } from "./world";

const PREFIX = "heuristic/";

/** A branch that ended against its outcome: finished by hand, lost in a failover, or wrongly resolved. */
export interface Heuristic extends BranchName {
  /** What the coordinator had asked for. */
  readonly action: "commit" | "rollback";
  readonly detail: string;
  /** On the wall clock. */
  readonly reportedAt: number;
}

/** The heuristic outcomes that no operator has dismissed. They live in the log. */
export class Heuristics {
  private readonly byTransaction = new Map<string, Heuristic[]>();
  private count = 0;

  constructor(private readonly world: World) {
    for (const [, bytes] of notesUnder(world.notes, PREFIX)) this.index(fromJsonBytes(bytes) as Heuristic);
  }

  get size(): number {
    return this.count;
  }

  *[Symbol.iterator](): Generator<Heuristic> {
    for (const heuristics of this.byTransaction.values()) yield* heuristics;
  }

  of(transactionId: string): Heuristic[] | undefined {
    return this.count === 0 ? undefined : this.byTransaction.get(transactionId);
  }

  has(branchId: string): boolean {
    return this.count > 0 && this.world.notes.notes.has(PREFIX + branchId);
  }

  record(heuristic: Heuristic): void {
    if (this.has(heuristic.branchId)) return;
    if (this.count >= this.world.limits.maxHeuristics) throw exhausted(this.world.limits, "maxHeuristics");
    this.index(heuristic);
    this.world.notes.setNote(PREFIX + heuristic.branchId, toJsonBytes(heuristic));
    this.world.observer.heuristic?.(heuristic);
  }

  /** Dismisses one branch's heuristic, or all of a transaction's, and returns them. */
  dismiss(id: string): Heuristic[] {
    const transactionId = transactionIdIn(id);
    const all = this.byTransaction.get(transactionId) ?? [];
    const dismissed = all.filter(({ branchId }) => id === transactionId || id === branchId);
    const kept = all.filter((heuristic) => !dismissed.includes(heuristic));
    if (kept.length > 0) this.byTransaction.set(transactionId, kept);
    else this.byTransaction.delete(transactionId);
    this.count -= dismissed.length;
    for (const { branchId } of dismissed) this.world.notes.deleteNote(PREFIX + branchId);
    return dismissed;
  }

  private index(heuristic: Heuristic): void {
    const transactionId = transactionIdIn(heuristic.branchId);
    this.byTransaction.set(transactionId, [...(this.byTransaction.get(transactionId) ?? []), heuristic]);
    this.count++;
  }
}
