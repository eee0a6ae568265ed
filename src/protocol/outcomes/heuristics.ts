import type { SharedLimit } from "../../shared-limit";
import { fromJsonBytes, notesUnder, type ProtocolDependencies, sharedByClients, toJsonBytes } from "../dependencies";
import { transactionIdIn } from "../requests";
import type { Heuristic } from "../transaction";

const PREFIX = "heuristic/";

/** The heuristic outcomes that no operator has dismissed. They live in the log. */
export class Heuristics {
  private readonly byTransaction = new Map<string, Heuristic[]>();
  private readonly listed: SharedLimit;

  constructor(private readonly deps: ProtocolDependencies) {
    this.listed = sharedByClients(deps, "maxHeuristics");
    for (const [, bytes] of notesUnder(deps.notes, PREFIX)) this.index(fromJsonBytes(bytes) as Heuristic);
  }

  get size(): number {
    return this.listed.size;
  }

  *[Symbol.iterator](): Generator<Heuristic> {
    for (const heuristics of this.byTransaction.values()) yield* heuristics;
  }

  of(transactionId: string): Heuristic[] | undefined {
    return this.size === 0 ? undefined : this.byTransaction.get(transactionId);
  }

  has(branchId: string): boolean {
    return this.size > 0 && this.deps.notes.notes.has(PREFIX + branchId);
  }

  record(heuristic: Heuristic): void {
    if (this.has(heuristic.branchId)) return;
    this.listed.check(heuristic.reportedBy ?? "");
    this.index(heuristic);
    this.deps.notes.setNote(PREFIX + heuristic.branchId, toJsonBytes(heuristic));
    this.deps.observer.heuristic?.(heuristic);
  }

  /** Dismisses one branch's heuristic, or all of a transaction's, and returns them. */
  dismiss(id: string): Heuristic[] {
    const transactionId = transactionIdIn(id);
    const all = this.byTransaction.get(transactionId) ?? [];
    const dismissed = all.filter(({ branchId }) => id === transactionId || id === branchId);
    const kept = all.filter((heuristic) => !dismissed.includes(heuristic));
    if (kept.length > 0) this.byTransaction.set(transactionId, kept);
    else this.byTransaction.delete(transactionId);
    for (const { branchId, reportedBy = "" } of dismissed) {
      this.listed.remove(reportedBy);
      this.deps.notes.deleteNote(PREFIX + branchId);
    }
    return dismissed;
  }

  private index(heuristic: Heuristic): void {
    const transactionId = transactionIdIn(heuristic.branchId);
    this.byTransaction.set(transactionId, [...(this.byTransaction.get(transactionId) ?? []), heuristic]);
    this.listed.add(heuristic.reportedBy ?? "");
  }
}
