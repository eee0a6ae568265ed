import type { ServerDuplexStream, ServerUnaryCall, ServerWritableStream } from "@grpc/grpc-js";
import { exhausted } from "../../limits";
import type { Refusal } from "../../refusal";
import { callStatusOf, toGrpcStatus } from "../../rpc/call-status";
import { coordinatorService, undecoded } from "../../rpc/definitions";
import type { AttachRequest__Output, Command } from "../../rpc/messages";
import { reportRefusal } from "../refusals";
import type { Identity } from "../security/identity";
import { CallerSession } from "./caller-session";
import { Exchange } from "./exchange";
import type { CoordinatorServiceDependencies } from "./exchange-session";
import type { GrpcServer, Handler } from "./grpc-server";
import { type OperationKind, perform } from "./operations";
import { acceptLink } from "./server-link";

const { Commands } = coordinatorService;

export function addCoordinatorService(server: GrpcServer, deps: CoordinatorServiceDependencies): void {
  const definition = {
    ...coordinatorService,
    Commands: { ...Commands, responseSerialize: undecoded(Commands).responseSerialize },
    Exchange: undecoded(coordinatorService.Exchange),
  };
  server.addService(definition, {
    Begin: unary(deps, "begin"),
    Register: unary(deps, "register"),
    Vote: unary(deps, "vote"),
    Commit: unary(deps, "commit"),
    Rollback: unary(deps, "rollback"),
    Acknowledge: unary(deps, "acknowledge"),
    GetOutcome: unary(deps, "getOutcome"),
    GetStatus: deps.status,
    Commands: (call: ServerWritableStream<AttachRequest__Output, Buffer>, identity) =>
      streamCommands(deps, call, identity),
    Exchange: (call: ServerDuplexStream<Buffer, Buffer>, identity) =>
      acceptLink(call, (link) => new Exchange(deps, identity, link)),
  });
}

function unary({ servingState, status }: CoordinatorServiceDependencies, kind: OperationKind): Handler {
  return async ({ request }: ServerUnaryCall<never, unknown>, identity) => {
    let ended: (refusal: Refusal) => void;
    const evicted = new Promise<never>((_resolve, reject) => (ended = reject));
    const session = new CallerSession(servingState, identity, {
      command: () => undefined,
      ended: (refusal) => ended(refusal),
    });
    try {
      const result = await Promise.race([evicted, (async () => perform(session, kind, request, status))()]);
      return result.begin ?? result.register ?? result.outcome;
    } finally {
      session.close();
    }
  };
}

function streamCommands(
  { servingState, limits, status }: CoordinatorServiceDependencies,
  call: ServerWritableStream<AttachRequest__Output, Buffer>,
  identity: Identity,
): void {
  let open = true;
  let queuedBytes = 0;
  const end = (cause: unknown): void => {
    if (!open) return;
    reportRefusal(session.coordinator.observer, identity.name, cause);
    call.emit("error", toGrpcStatus(callStatusOf(cause)));
  };
  const write = (command: Command): void => {
    if (!open) return;
    const message = Commands.responseSerialize(command);
    queuedBytes += message.length;
    if (queuedBytes > limits.maxQueuedBytes) end(exhausted(limits, "maxQueuedBytes"));
    else call.write(message, () => (queuedBytes -= message.length));
  };
  // Attaching can send commands at once, and they must follow ACTION_ATTACHED.
  let early: Command[] | undefined = [{ action: "ACTION_ATTACHED" }];
  const session = new CallerSession(servingState, identity, {
    command: (command) => (early ? early.push(command) : write(command)),
    ended: end,
  });
  for (const event of ["error", "cancelled"]) {
    call.once(event, () => {
      open = false;
      // Deferred, because `end` can emit this event from inside the protocol, which must not be re-entered.
      queueMicrotask(() => session.close());
    });
  }
  void perform(session, "attach", call.request, status);
  const first = early;
  early = undefined;
  first.forEach(write);
}
