import type { Heuristic } from "../../protocol/outcomes/heuristics";
import type { OwedRollback } from "../../protocol/delivery/owed-rollbacks";
import { transactionIdIn } from "../../protocol/requests";
import type { Branch } from "../../protocol/transaction";
import type { BranchReport, TransactionReport } from "../../rpc/admin";
import { diagnose } from "./diagnosis";
import type { Scene } from "./snapshot";
import { waitingFor } from "./waiting-for";

/** Keeps a report within one message, however many heuristic or unknown branches have been reported for it. */
export const MAX_REPORTED_BRANCHES = 1000;

const BLANK_BRANCH = {
  participantId: "",
  vote: "",
  attempts: 0,
  lastError: "",
  registeredAt: "",
  votedAt: "",
  finishedAt: "",
  rollbackOwedSince: "",
};

/** Where a transaction stands, named by its id or a branch's. The timeline is left empty. */
export function reportOn(scene: Scene, askedId: string): TransactionReport {
  const { ledger } = scene.protocol;
  const id = transactionIdIn(askedId);
  const { outcome, abort } = ledger.answer(id);
  const live = ledger.transactions.get(id);
  const heuristics = ledger.heuristics.of(id) ?? [];
  const unknown = outcome === "unknown" ? (scene.unknownBranches.get(id) ?? []) : [];
  const owed = scene.owedRollbacks.get(id) ?? [];

  const branches = new Map<string, BranchReport>();
  for (const branch of live?.branches ?? []) branches.set(branch.id, reportOnBranch(scene, branch));
  for (const rollback of owed) {
    branches.set(rollback.branchId, asOwedRollback(scene, rollback, branches.get(rollback.branchId)));
  }
  for (const heuristic of heuristics) {
    branches.set(heuristic.branchId, asHeuristic(heuristic, branches.get(heuristic.branchId)));
  }
  for (const { branchId, resource } of unknown) {
    branches.set(branchId, { id: branchId, resource, state: "unknown", ...BLANK_BRANCH });
  }

  const facts = {
    id,
    state: live?.state ?? (heuristics.length > 0 ? "heuristic" : outcome),
    outcome,
    label: live?.label ?? labelOf(owed),
    initiator: live?.initiator ?? "",
    recovered: live?.recovered ?? false,
    ageMs: Math.round(scene.now - (live?.begunAt ?? firstReportedAt(scene, id))),
    begunAt: scene.timestamp(live?.begunAt),
    decidedAt: scene.timestamp(live?.decidedAt),
    abortReason: (owed[0]?.abort ?? abort)?.reason ?? "",
    branches: [...branches.values()].slice(0, MAX_REPORTED_BRANCHES),
    stuck: live
      ? scene.isStuck(live)
      : heuristics.length + unknown.length > 0 || owed.some((each) => scene.isRollbackStuck(each)),
  };
  return { ...facts, ...diagnose(scene, facts), waitingFor: waitingFor(scene, facts), timeline: [] };
}

/** A branch that only a sweep has found comes with no label. */
export function labelOf(owed: readonly OwedRollback[]): string {
  return owed.find(({ label }) => label !== "")?.label ?? "";
}

/** When a heuristic, an unknown branch or an owed rollback of the transaction was first heard of. */
export function firstReportedAt(scene: Scene, transactionId: string): number {
  const heuristics = scene.protocol.ledger.heuristics.of(transactionId) ?? [];
  const times = [
    ...heuristics.map(({ reportedAt }) => scene.fromWallClock(reportedAt)),
    ...(scene.unknownBranches.get(transactionId) ?? []).map(({ firstSeenAt }) => firstSeenAt),
    ...(scene.owedRollbacks.get(transactionId) ?? []).map(({ owedSince }) => owedSince),
  ];
  return times.reduce((earliest, time) => Math.min(earliest, time), scene.now);
}

function reportOnBranch(scene: Scene, branch: Branch): BranchReport {
  return {
    id: branch.id,
    resource: branch.resource,
    participantId: branch.participantId,
    state: stateOf(branch),
    vote: branch.vote ?? "",
    attempts: branch.attempts,
    lastError: branch.lastError,
    registeredAt: scene.timestamp(branch.registeredAt),
    votedAt: scene.timestamp(branch.votedAt),
    finishedAt: scene.timestamp(branch.finishedAt),
    rollbackOwedSince: "",
  };
}

function asOwedRollback(scene: Scene, owed: OwedRollback, known?: BranchReport): BranchReport {
  const { branchId: id, resource, isPrepared, attempts, lastError, owedSince } = owed;
  const rollback = { state: "rolling-back", attempts, lastError, rollbackOwedSince: scene.timestamp(owedSince) };
  return { id, resource, ...BLANK_BRANCH, vote: isPrepared ? "yes" : "", ...known, ...rollback };
}

function asHeuristic({ branchId: id, resource, detail, reportedAt }: Heuristic, known?: BranchReport): BranchReport {
  const finishedAt = new Date(reportedAt).toISOString();
  return { id, resource, ...BLANK_BRANCH, ...known, state: "heuristic", lastError: detail, finishedAt };
}

function stateOf({ progress, vote, transaction, lastError, rolledBackLateAt }: Branch): string {
  const isAborting = transaction.state === "aborting";
  if (progress === "abandoned" || progress === "heuristic") return progress;
  if (vote === "no") return "failed";
  if (vote === "read-only") return vote;
  if (rolledBackLateAt !== undefined) return "rolled-back";
  // A rollback that nobody could do is left to the participants' sweeps.
  if (isAborting) return progress === "done" && lastError === "" ? "rolled-back" : "rolling-back";
  if (progress === "none") return vote === "yes" ? "prepared" : "working";
  return progress === "done" ? "committed" : "committing";
}
