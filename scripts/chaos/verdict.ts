import { connect } from "../../src/index";
import { adminService, type TransactionPage, type TransactionReport } from "../../src/rpc/admin";
import { callOnce } from "../../src/rpc/channel";
import type { Bank } from "../bank/bank";
import { audit, type Side, SIDES } from "../bank/books";
import { retry } from "../rig/database-process";
import { judgeLosses } from "./losses";
import { type Server, statusOf } from "./site";
import type { Stage } from "./stage";

const IDS_AT_ONCE = 500;
const REQUEST_TIMEOUT_MS = 60_000;

export interface Verdict {
  /** How many branches of committed transfers were lost in failovers with asynchronous replication. */
  readonly lost: { readonly reported: number; readonly afterCommit: number };
  /** Empty if all was well. */
  readonly findings: string[];
}

export const NOTHING_LOST: Verdict["lost"] = { reported: 0, afterCommit: 0 };

/** Asks the server that serves. */
async function listTransactions(servers: readonly Server[], state: string): Promise<TransactionReport[]> {
  const statuses = await Promise.all(servers.map(statusOf));
  const active = servers.find((_, index) => statuses[index]?.serving);
  if (!active) throw new Error("no coordinator serves");
  const listed: TransactionReport[] = [];
  let after = "";
  do {
    const query = { states: [state], after };
    const page: TransactionPage = await callOnce(
      active.process.address,
      {},
      adminService.ListTransactions,
      query,
      REQUEST_TIMEOUT_MS,
    );
    listed.push(...page.transactions);
    after = page.next;
  } while (after);
  return listed;
}

/** The coordinator must repeat what it said. Where it said nothing, the databases must bear out what it says now. */
async function askAgain({ answers }: Bank, servers: readonly Server[]): Promise<string[]> {
  const findings: string[] = [];
  const client = connect(
    servers.map(({ url }) => url),
    { requestTimeoutMs: REQUEST_TIMEOUT_MS },
  );
  const ask = async (transfer: number): Promise<void> => {
    const { told, transactionId } = answers[transfer] ?? {};
    if (transactionId === undefined) return;
    const outcome = await client.outcome(transactionId);
    if (told === "nothing" && (outcome === "committed" || outcome === "aborted")) {
      answers[transfer] = { told: outcome, transactionId };
    } else if (outcome !== told) findings.push(`transfer ${transfer} (${transactionId}): told ${told}, now ${outcome}`);
  };
  try {
    const transfers = [...answers.keys()];
    while (transfers.length > 0) await Promise.all(transfers.splice(0, IDS_AT_ONCE).map(ask));
  } finally {
    await client.close();
  }
  return findings;
}

/** All that is wrong once the load has ended. */
export async function verdict({ bank, deployment: { servers }, databases }: Stage): Promise<Verdict> {
  // What never clears is reported below.
  await retry(async () => {
    const statuses = await Promise.all(servers.map(statusOf));
    const busy = statuses.some((status) => status.openTransactions + status.committingTransactions > 0);
    const books = await bank.books();
    if (busy || SIDES.some((side) => books[side].prepared.length > 0)) throw new Error("transactions are unfinished");
  }).catch(() => undefined);

  const findings = await askAgain(bank, servers);
  for (const { id, diagnosis } of await listTransactions(servers, "committing")) {
    findings.push(`${id} is still committing: ${diagnosis}`);
  }
  const heuristics = (await listTransactions(servers, "heuristic")).flatMap(({ id, branches }) =>
    branches.filter(({ state }) => state === "heuristic").map((branch) => ({ ...branch, transactionId: id })),
  );
  const books = await bank.books();
  const lost = { ...NOTHING_LOST };
  const excused = new Map<Side, Set<number>>();
  for (const side of SIDES) {
    const own = heuristics.filter(({ resource }) => resource === side);
    const ids = own.map(({ transactionId }) => transactionId);
    const { reported, afterCommit, falseAlarms } = judgeLosses(books[side], databases.losses[side], bank.answers, ids);
    lost.reported += reported.size;
    lost.afterCommit += afterCommit.size;
    excused.set(side, new Set([...reported, ...afterCommit]));
    for (const { id, lastError } of own.filter(({ transactionId }) => falseAlarms.includes(transactionId))) {
      findings.push(`${id} has a heuristic outcome that no loss explains: ${lastError}`);
    }
  }
  findings.push(...audit(books, bank.answers, (side, transfer) => excused.get(side)?.has(transfer) ?? false));
  return { lost, findings };
}
