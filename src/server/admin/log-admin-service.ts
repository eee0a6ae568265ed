import { once } from "node:events";
import type { ServerUnaryCall, ServerWritableStream } from "@grpc/grpc-js";
import type { Logger } from "pino";
import type { ServingState } from "../../coordinator/serving-state";
import type { Limits } from "../../limits";
import { isLogError, type LogErrorCode } from "../../log/errors";
import { readPages } from "../../log/format/contents";
import type { OwnedLog } from "../../log/owned-log";
import { DEFAULT_THAW_AFTER_MS } from "../../log/writer/freezer";
import { Refusal, type RefusalCode } from "../../refusal";
import {
  type BackupPart,
  type CheckpointReply,
  type CheckpointRequest,
  type FreezeRequest,
  logAdminService,
  USE_POSTGRES_TOOLS,
} from "../../rpc/log-admin";
import type { Status } from "../../rpc/messages";
import { type Runtime, within } from "../../runtime";
import { type Callers, SharedLimit } from "../../shared-limit";
import { messageOf } from "../../text";
import type { GrpcServer, Handler } from "../grpc/grpc-server";
import type { Identity } from "../security/identity";

/** The log cannot give space back while a backup reads it. */
const BACKUP_STALL_MS = 60_000;
const REFUSAL_CODES: Partial<Record<LogErrorCode, RefusalCode>> = { misuse: "INVALID_ARGUMENT", closed: "UNAVAILABLE" };

interface LogAdminDependencies {
  readonly servingState: ServingState;
  readonly limits: Limits;
  readonly callers: Readonly<Callers>;
  readonly runtime: Runtime;
  readonly logger: Logger;
  readonly status: () => Status;
}

type Call<Request> = ServerUnaryCall<Request, unknown>;
type BackupCall = ServerWritableStream<object, BackupPart>;

export function addLogAdminService(server: GrpcServer, deps: LogAdminDependencies): void {
  const backups = new SharedLimit(deps.limits, "maxBackups", () => deps.callers.admins);
  server.addService(logAdminService, {
    Checkpoint: onLog(deps, "checkpoint", checkpoint),
    Backup: onLog(deps, "backup", async (log, call: BackupCall, by) => {
      // A primary that waits for its standby may have been replaced by it, and hold decisions that it has since aborted.
      deps.servingState.serving();
      await backups.hold(by.name, () => sendBackup(log, call, deps.runtime));
    }),
    Freeze: onLog(deps, "freeze", async (log, { request }: Call<FreezeRequest>) => {
      const thawAfterMs = request.thawAfterMs || DEFAULT_THAW_AFTER_MS;
      await log.freeze({ thawAfterMs });
      return { thawAfterMs };
    }),
    Unfreeze: onLog(deps, "unfreeze", (log) => ({ wasFrozen: log.unfreeze() })),
  });
}

function ownLog({ servingState, status }: LogAdminDependencies): OwnedLog {
  if (servingState.role === "read-only") {
    throw new Refusal("FAILED_PRECONDITION", 'this server is read-only; "unanim backup --from DIR" can copy its log');
  }
  if (status().cluster) throw new Refusal("FAILED_PRECONDITION", USE_POSTGRES_TOOLS);
  return (servingState.coordinator ?? servingState.serving()).log;
}

function onLog<C extends { request: object }>(
  deps: LogAdminDependencies,
  action: string,
  perform: (log: OwnedLog, call: C, by: Identity) => unknown,
): Handler {
  return async (call: C, by) => {
    const entry = { action, by: by.name, ...call.request };
    try {
      const log = ownLog(deps);
      deps.logger.warn(entry, "admin action");
      return await perform(log, call, by);
    } catch (error) {
      deps.logger.warn({ ...entry, problem: messageOf(error) }, "admin action refused");
      throw isLogError(error) ? new Refusal(REFUSAL_CODES[error.code] ?? "FAILED_PRECONDITION", error.message) : error;
    }
  };
}

async function checkpoint(log: OwnedLog, { request }: Call<CheckpointRequest>): Promise<CheckpointReply> {
  const finished = log.checkpoint();
  if (request.noWait) {
    // A failed checkpoint fails the log, and the server reports that.
    finished.catch(() => undefined);
    return { finished: false };
  }
  await finished;
  return { finished: true, ...(await log.measureSpace()) };
}

async function sendBackup(log: OwnedLog, call: BackupCall, runtime: Runtime): Promise<void> {
  const controller = new AbortController();
  const { signal } = controller;
  for (const event of ["cancelled", "error"]) call.once(event, () => controller.abort());
  const send = async (part: BackupPart): Promise<void> => {
    if (!signal.aborted && call.write(part)) return;
    const drained = once(call, "drain", { signal });
    if (await within(runtime, BACKUP_STALL_MS, drained).catch(() => false)) return;
    throw new Refusal("FAILED_PRECONDITION", "the backup was cancelled, or its caller stopped reading");
  };
  await log.withFlushedView(signal, async (view) => {
    await send({ head: view.head, copyState: view.copy });
    for await (const { bytes } of readPages(view)) await send({ page: bytes });
  });
  call.end();
}
