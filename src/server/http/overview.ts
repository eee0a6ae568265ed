import { unansweredCommands } from "../../protocol/transaction";
import type { TransactionPage } from "../../rpc/admin";
import type { RecentTransactions } from "../reports/recent-transactions";
import type { ProtocolSnapshot } from "../reports/snapshot";
import { countTransactions, type TransactionCounts } from "../reports/transaction-counts";
import { listTransactions } from "../reports/transaction-list";

const SHOWN_STUCK = 5;
const SHOWN_TRANSACTIONS = 20;
const SHOWN_FINISHED = 10;
const SHOWN_RESOURCES = 200;
const SHOWN_PARTICIPANTS_PER_RESOURCE = 3;

interface ResourceSummary {
  readonly resource: string;
  readonly participants: number;
  readonly someIds: string[];
  readonly working: number;
  readonly finishing: number;
}

interface FinishedSummary {
  readonly id: string;
  readonly label: string;
  readonly outcome: "committed" | "aborted";
  readonly tookMs: number;
  readonly agoMs: number;
}

interface Overview {
  readonly census: TransactionCounts;
  readonly stuck: TransactionPage;
  readonly oldest: TransactionPage;
  readonly finished: FinishedSummary[];
  readonly resources: ResourceSummary[];
  readonly resourceCount: number;
}

/** What the console shows of the transactions and participants. Its size is bounded. */
export function overviewOf(snapshot: ProtocolSnapshot, recent: RecentTransactions): Overview {
  const { roster } = snapshot.protocol;
  const counts = countTransactions(snapshot);
  const names = [...new Set([...roster].map(({ resource }) => resource))].sort();
  return {
    census: { ...counts, unserved: counts.unserved.slice(0, SHOWN_RESOURCES) },
    stuck: listTransactions(snapshot, { onlyStuck: true, pageSize: SHOWN_STUCK }),
    oldest: listTransactions(snapshot, { pageSize: SHOWN_TRANSACTIONS }),
    finished: newestFinished(snapshot, recent),
    resourceCount: names.length,
    resources: names.slice(0, SHOWN_RESOURCES).map((resource) => {
      const participants = [...roster.of(resource).values()];
      return {
        resource,
        participants: participants.length,
        someIds: participants.slice(0, SHOWN_PARTICIPANTS_PER_RESOURCE).map(({ id }) => id),
        working: participants.reduce((total, { unvoted }) => total + unvoted.size, 0),
        finishing: participants.reduce((total, one) => total + unansweredCommands(one), 0),
      };
    }),
  };
}

function newestFinished({ now, protocol }: ProtocolSnapshot, recent: RecentTransactions): FinishedSummary[] {
  const newest: FinishedSummary[] = [];
  for (const { transaction, finishedAt } of recent) {
    if (newest.length === SHOWN_FINISHED) break;
    const { id, label, abort, begunAt } = transaction;
    const outcome = abort ? "aborted" : "committed";
    newest.push({ id, label, outcome, tookMs: finishedAt - begunAt, agoMs: now - finishedAt });
  }
  // Leaves out any transaction for which the log now gives another outcome, as it can in a later epoch.
  return newest.filter(({ id, outcome }) => protocol.ledger.answer(id).outcome === outcome);
}
