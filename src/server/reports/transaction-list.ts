import type { BranchName } from "../../outcome";
import type { TransactionId } from "../../protocol/ids/format";
import { transactionIdIn } from "../../protocol/requests";
import type { Transaction } from "../../protocol/transaction";
import { Refusal } from "../../refusal";
import {
  LISTED_STATES,
  MAX_PAGE_SIZE,
  type TransactionPage,
  type TransactionQuery,
  type TransactionReport,
} from "../../rpc/admin";
import { quote } from "../../text";
import { firstReportedAt, reportOn } from "./report";
import type { ProtocolSnapshot } from "./snapshot";

const DEFAULT_PAGE_SIZE = 100;
/** With the report that crosses it, a page stays under the 4 MiB that gRPC clients accept. */
const MAX_PAGE_BYTES = 1024 * 1024;

/** Where a transaction stands in the list. It follows from the id alone, so a page can follow one that has finished. */
type Place = Pick<TransactionId, "epochId" | "sequence"> & { readonly id: string };

/** Reading an id means decrypting it, and an open console lists thousands of these every second. */
const knownPlaces = new WeakMap<BranchName, Place>();

export function listTransactions(snapshot: ProtocolSnapshot, query: Partial<TransactionQuery>): TransactionPage {
  const unlisted = query.states?.find((state) => !LISTED_STATES.includes(state));
  if (unlisted !== undefined) {
    throw new Refusal("INVALID_ARGUMENT", `${quote(unlisted)} is not one of the states ${LISTED_STATES.join(", ")}`);
  }
  const pageSize = Math.min(query.pageSize || DEFAULT_PAGE_SIZE, MAX_PAGE_SIZE);
  // One more than a page, to know whether another follows.
  const places = firstPlaces(snapshot, query, pageSize + 1);

  const transactions: TransactionReport[] = [];
  let bytes = 0;
  for (const { id } of places.slice(0, pageSize)) {
    const report = reportOn(snapshot, id);
    transactions.push(report);
    bytes += Buffer.byteLength(JSON.stringify(report));
    if (bytes > MAX_PAGE_BYTES) break;
  }
  return { transactions, next: places.length > transactions.length ? (transactions.at(-1)?.id ?? "") : "" };
}

/** The first `count` matches after `query.after`, in order. It never sorts or holds many more than that. */
function firstPlaces(snapshot: ProtocolSnapshot, query: Partial<TransactionQuery>, count: number): Place[] {
  const after = query.after ? placeOf(snapshot, query.after) : undefined;
  const follows = (place: Place): boolean => !after || compare(place, after) > 0;
  let places = reportedOnly(snapshot, query).filter(follows);
  let last: Place | undefined;
  for (const transaction of snapshot.protocol.ledger.transactions.values()) {
    if (last && compare(transaction, last) > 0) {
      // Recovered ones come first, in any order. The rest are in order, so no later one can be wanted.
      if (!transaction.recovered) break;
    } else if (follows(transaction) && matches(snapshot, transaction, query) && places.push(transaction) > count * 2) {
      places = places.sort(compare).slice(0, count);
      last = places.at(-1);
    }
  }
  return places.sort(compare).slice(0, count);
}

function matches(snapshot: ProtocolSnapshot, transaction: Transaction, query: Partial<TransactionQuery>): boolean {
  const { states, resource, minAgeMs = 0, label, onlyStuck } = query;
  if (states?.length && !states.includes(transaction.state)) {
    if (!states.includes("heuristic") || !snapshot.protocol.ledger.heuristics.of(transaction.id)) return false;
  }
  return (
    snapshot.now - transaction.begunAt >= minAgeMs &&
    (!label || transaction.label.includes(label)) &&
    (!resource || transaction.branches.some((branch) => branch.resource === resource)) &&
    (!onlyStuck || snapshot.isStuck(transaction))
  );
}

/** The matching transactions that are known only by a heuristic, an unknown branch or an owed rollback. */
function reportedOnly(snapshot: ProtocolSnapshot, query: Partial<TransactionQuery>): Place[] {
  const { states, resource, minAgeMs, label, onlyStuck } = query;
  const { ledger, unknownBranches, owedRollbacks } = snapshot.protocol;
  const wants = (state: string): boolean => !states?.length || states.includes(state);
  const branches = [
    ...(wants("heuristic") && !label ? ledger.heuristics : []),
    ...(wants("unknown") && !label ? unknownBranches : []),
    ...[...(wants("aborted") ? owedRollbacks : [])].filter(
      (owed) => owed.label.includes(label ?? "") && (!onlyStuck || snapshot.isRollbackStuck(owed)),
    ),
  ];
  const places = branches
    .filter((branch) => !resource || branch.resource === resource)
    .map((branch) => placeOfBranch(snapshot, branch));
  return [...new Map(places.map((place) => [place.id, place])).values()].filter(
    ({ id }) => !ledger.transactions.has(id) && (!minAgeMs || snapshot.now - firstReportedAt(snapshot, id) >= minAgeMs),
  );
}

function placeOfBranch(snapshot: ProtocolSnapshot, branch: BranchName): Place {
  let place = knownPlaces.get(branch);
  if (!place) knownPlaces.set(branch, (place = placeOf(snapshot, transactionIdIn(branch.branchId))));
  return place;
}

function placeOf(snapshot: ProtocolSnapshot, id: string): Place {
  return { id, ...snapshot.protocol.ledger.history.ids.read(id) };
}

/** An epoch's id starts with its number, and ends with a random part of fixed length. */
function compare(a: Place, b: Place): number {
  if (a.epochId !== b.epochId) return a.epochId.length - b.epochId.length || (a.epochId < b.epochId ? -1 : 1);
  return a.sequence - b.sequence || Number(a.id > b.id) - Number(a.id < b.id);
}
