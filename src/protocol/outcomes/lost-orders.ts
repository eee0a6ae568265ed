import type { BranchName } from "../../outcome";
import { Refusal } from "../../refusal";
import type { ProtocolDependencies } from "../dependencies";
import { FairMap } from "../fair-map";
import type { AcknowledgeRequest } from "../requests";
import type { Heuristics } from "./heuristics";
import type { OutcomeHistory, Resolution } from "./outcome-history";

const RESOLUTION_OF = { commit: "committed", rollback: "aborted" } as const;

type Order = BranchName & Pick<AcknowledgeRequest, "action"> & { readonly reportedBy: string };

/**
 * After a log is restored from a backup, participants may report commits or rollbacks that they were ordered to do
 * before it was lost. Such an order shows how an unknown transaction was really decided. It may still be on its way to
 * a database, where an operator sees the branch as prepared, so resolving the transaction the other way would split it.
 */
export class LostOrders {
  /** By transaction, oldest first. At most one of each action. */
  private readonly orders: FairMap<Order[]>;

  constructor(
    private readonly deps: ProtocolDependencies,
    private readonly history: OutcomeHistory,
    private readonly heuristics: Heuristics,
  ) {
    this.orders = new FairMap(deps.limits.maxUnknownBranches, "newest");
  }

  /** The order that settles the transaction, unless there is none or there are orders both ways. */
  of(transactionId: string): (Order & { resolution: Resolution }) | undefined {
    const [order, other] = this.orders.get(transactionId) ?? [];
    return order && !other ? { ...order, resolution: RESOLUTION_OF[order.action] } : undefined;
  }

  /** Says whether the order goes against a resolution, which makes it a heuristic outcome. */
  hear(transactionId: string, { branchId, resource, action, reportedBy }: Order): boolean {
    const order = { branchId, resource, action, reportedBy };
    const resolution = this.history.resolutionOf(transactionId);
    if (resolution) return this.reportIfAgainst(order, resolution);
    const known = this.orders.get(transactionId) ?? [];
    if (known.some((other) => other.action === action)) return false;
    this.orders.set(transactionId, reportedBy, [...known, order]);
    return false;
  }

  /**
   * Refuses a resolution that contradicts the reported order. If orders were reported both ways, every resolution
   * contradicts one, so it is accepted and the contradiction is logged as a heuristic outcome.
   */
  resolve(transactionId: string, resolution: Resolution): void {
    const order = this.of(transactionId);
    if (order && order.resolution !== resolution) {
      throw new Refusal(
        "FAILED_PRECONDITION",
        `${transactionId} cannot be resolved as ${resolution}: before this log lost it, a participant was ordered to ` +
          `${verbOf(order)} ${order.branchId}, and has done so or still may; resolve it as ${order.resolution}`,
      );
    }
    for (const each of this.orders.get(transactionId) ?? []) this.reportIfAgainst(each, resolution);
    this.orders.delete(transactionId);
  }

  private reportIfAgainst(order: Order, resolution: Resolution): boolean {
    if (RESOLUTION_OF[order.action] === resolution) return false;
    this.heuristics.record({
      branchId: order.branchId,
      resource: order.resource,
      action: resolution === "committed" ? "commit" : "rollback",
      detail: `it was resolved as ${resolution}, but its participant had been ordered to ${verbOf(order)} this branch`,
      reportedAt: this.deps.clock.wallClock(),
      reportedBy: order.reportedBy,
    });
    return true;
  }
}

function verbOf({ action }: Order): string {
  return action === "commit" ? "commit" : "roll back";
}
