import type { ServerUnaryCall } from "@grpc/grpc-js";
import type { Logger } from "pino";
import type { Seat } from "../../coordinator/serving-state";
import { transactionIdIn } from "../../protocol/requests";
import { Refusal } from "../../refusal";
import {
  type AbandonRequest,
  type AbortRequest,
  adminService,
  type ParticipantQuery,
  type RepairReply,
  type ResolveRequest,
  type TransactionQuery,
  type TransactionReport,
} from "../../rpc/admin";
import type { Runtime } from "../../runtime";
import { messageOf, quote, truncate } from "../../text";
import type { GrpcServer, Handler } from "../grpc/grpc-server";
import type { Identity } from "../security/identity";
import type { Activity } from "../metrics/activity";
import { confirm } from "./confirm";
import { listParticipants } from "./participant-list";
import { reportOn } from "./report";
import { look, type Scene } from "./snapshot";
import { withTimeline } from "./timeline";
import { listTransactions } from "./transaction-list";

const MAX_LOGGED_BYTES = 256;

export interface AdminContext {
  readonly activity: Activity;
  readonly seat: Seat;
  readonly runtime: Runtime;
  readonly logger: Logger;
}

type Call<Request> = ServerUnaryCall<Request, unknown>;
type Named = { id: string };

/** Makes a change, and returns the branches that it applies to. */
type Change<Request> = (scene: Scene, request: Request, by: Identity) => string[];

export function addAdminService(server: GrpcServer, context: AdminContext): void {
  const { seat, runtime } = context;
  server.addService(adminService, {
    ListTransactions: ({ request }: Call<TransactionQuery>) =>
      look(seat.looking(), runtime, (scene) => listTransactions(scene, request)),
    ListParticipants: ({ request }: Call<ParticipantQuery>) =>
      look(seat.looking(), runtime, (scene) => listParticipants(scene, request)),
    ShowTransaction: ({ request }: Call<Named>) => showTransaction(context, request.id),

    AbortTransaction: repair<AbortRequest>(context, "abort", ({ protocol }, { id, reason }, by) => {
      const branches = protocol.ledger.transactions.get(transactionIdIn(id))?.branches ?? [];
      protocol.repairs.abort(id, `the operator ${quote(by.name)} aborted it${reason && `: ${reason}`}`);
      return branches.map((branch) => branch.id);
    }),
    RetryTransaction: repair<Named>(context, "retry", ({ protocol }, { id }) =>
      protocol.repairs.retry(id).map((branch) => branch.id),
    ),
    AbandonResource: repair<AbandonRequest>(context, "abandon", ({ protocol }, { id, resource }) =>
      protocol.repairs.abandon(id, resource).map((branch) => branch.id),
    ),
    DismissHeuristic: repair<Named>(context, "dismiss", ({ protocol }, { id }) =>
      protocol.repairs.dismiss(id).map(({ branchId }) => branchId),
    ),
    ResolveTransaction: repair<ResolveRequest>(context, "resolve", ({ protocol, unknownBranches }, { id, outcome }) => {
      if (outcome !== "committed" && outcome !== "aborted") {
        throw new Refusal("INVALID_ARGUMENT", `the outcome must be committed or aborted, not ${quote(outcome)}`);
      }
      protocol.repairs.resolve(id, outcome);
      return unknownBranches.get(transactionIdIn(id))?.map(({ branchId }) => branchId) ?? [];
    }),
  });
}

export async function showTransaction(
  { seat, runtime, activity }: AdminContext,
  id: string,
): Promise<TransactionReport> {
  const report = look(seat.looking(), runtime, (scene) => withTimeline(scene, reportOn(scene, id), activity.recent));
  // A deposed owner would call its successor's transactions unknown.
  if (report.outcome === "unknown" && seat.role !== "read-only") await confirm(seat);
  return report;
}

function repair<Request extends Named>(context: AdminContext, action: string, change: Change<Request>): Handler {
  const { seat, runtime, logger } = context;
  return async ({ request }: Call<Request>, by): Promise<RepairReply> => {
    const coordinator = seat.serving();
    const fields = Object.entries(request).map(([name, text]) => [name, truncate(String(text), MAX_LOGGED_BYTES)]);
    const entry = { action, by: by.name, ...(Object.fromEntries(fields) as Named) };
    let branchIds: string[];
    try {
      branchIds = look(coordinator, runtime, (scene) => change(scene, request, by));
    } catch (error) {
      logger.warn({ ...entry, problem: messageOf(error) }, "admin action refused");
      throw error;
    }
    // Logged before the write, which may land even if this server never learns that it did.
    logger.warn(entry, "admin action");
    await confirm(seat);
    return coordinator.run((protocol) => {
      if (action === "resolve") protocol.repairs.resolutionOnDisk(request.id);
      return { transactionId: transactionIdIn(request.id), outcome: protocol.outcome(request.id).outcome, branchIds };
    });
  };
}
