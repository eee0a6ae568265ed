import { status as grpcStatus } from "@grpc/grpc-js";
import type { ServingState } from "../../coordinator/serving-state";
import { exhausted, type Limits } from "../../limits";
import { Refusal } from "../../refusal";
import { callStatusOf } from "../../rpc/call-status";
import { coordinatorService } from "../../rpc/definitions";
import type {
  Command,
  Operation__Output,
  Operations__Output,
  Result,
  SessionRequest__Output,
  Status,
} from "../../rpc/messages";
import { Outbox } from "../../rpc/outbox";
import { ResumableLink } from "../../rpc/resumable-link";
import type { Link } from "../../rpc/transport";
import type { Runtime } from "../../runtime";
import { reportRefusal } from "../refusals";
import type { Identity } from "../security/identity";
import { CallerSession } from "./caller-session";
import { perform } from "./operations";
import type { SessionTable } from "./session-table";

/** Under the 4 MiB that gRPC clients accept by default. */
const MAX_RESULTS_BYTES = 3 * 1024 * 1024;

export interface CoordinatorServiceDependencies {
  readonly servingState: ServingState;
  readonly limits: Limits;
  readonly runtime: Runtime;
  readonly sessions: SessionTable<ExchangeSession>;
  readonly status: () => Status;
}

const { responseSerialize } = coordinatorService.Exchange;

function encode(items: (Result | Command)[]): Buffer {
  const results: Result[] = [];
  const commands: Command[] = [];
  for (const item of items) {
    if ("action" in item) commands.push(item);
    else results.push(item as Result);
  }
  return responseSerialize({ results, commands });
}

/** Performs a client's operations, and sends it results and commands. It ends with its stream, unless it is resumable. */
export class ExchangeSession {
  private readonly session: CallerSession;
  private readonly outbox: Outbox<Result | Command>;
  private resumable: { readonly id: string; readonly link: ResumableLink; attempt: number } | undefined;
  private open = true;

  /** `stream` is undefined while the session is suspended, and once it has ended. */
  constructor(
    private readonly deps: CoordinatorServiceDependencies,
    identity: Identity,
    private stream: Link | undefined,
  ) {
    const { servingState, limits, runtime } = deps;
    this.session = new CallerSession(servingState, identity, {
      command: (command) => this.outbox.push(command),
      ended: (refusal) => this.end(refusal),
    });
    this.outbox = new Outbox({
      runtime,
      link: { send: (message) => (this.resumable?.link ?? this.stream)?.send(message) ?? false },
      encode,
      maxMessageBytes: MAX_RESULTS_BYTES,
      maxQueuedBytes: limits.maxQueuedBytes,
      tooLarge: (_item, bytes) =>
        this.end(new Refusal("RESOURCE_EXHAUSTED", `a result of ${bytes} bytes fits no message`)),
      overflowed: () => this.end(exhausted(limits, "maxQueuedBytes")),
    });
  }

  get callerName(): string {
    return this.session.identity.name;
  }

  isOn(stream: Link): boolean {
    return this.stream === stream;
  }

  receive(message: Operations__Output): void {
    const verdict = this.resumable?.link.accept(message) ?? "new";
    if (verdict === "gap") return this.end(new Refusal("INVALID_ARGUMENT", "a message of the session is missing"));
    if (verdict === "repeated") return;
    for (const operation of message.operations) if (this.open) this.handle(operation);
    if (message.goodbye) this.end(undefined);
    else if (message.operations.length === 0) this.outbox.ping();
  }

  drain(): void {
    this.outbox.drain();
  }

  makeResumable(): void {
    const { sessions, limits } = this.deps;
    const id = sessions.add(this);
    this.resumable = { id, link: new ResumableLink(this.stream, limits.maxQueuedBytes, responseSerialize), attempt: 0 };
    this.stream?.send(responseSerialize({ session: { id } }));
  }

  streamEnded(): void {
    this.stream = undefined;
    if (!this.resumable) return this.close();
    this.resumable.link.suspend();
    this.deps.sessions.suspended(this);
  }

  /** Whether this request to resume has arrived late: the client has given it up, and a later attempt has succeeded. */
  isStale({ attempt }: SessionRequest__Output): boolean {
    return attempt <= (this.resumable?.attempt ?? 0);
  }

  canResume({ received }: SessionRequest__Output, identity: Identity): boolean {
    return this.resumable?.link.canResume(received) === true && this.session.mayContinueAs(identity);
  }

  /**
   * Moves the session to a new stream. It closes the old one, since the server may not have noticed that it was cut.
   */
  resume({ attempt, received }: SessionRequest__Output, identity: Identity, stream: Link): void {
    const { resumable } = this;
    if (!resumable) return;
    this.stream?.close(callStatusOf(new Refusal("UNAVAILABLE", "the session has moved to another stream")));
    this.stream = stream;
    this.session.identity = identity;
    resumable.attempt = attempt;
    this.deps.sessions.resumed(this);
    stream.send(responseSerialize({ session: { id: resumable.id, resumed: true, received: resumable.link.received } }));
    resumable.link.resume(stream, received);
    this.outbox.drain();
  }

  /** With no cause, the stream ends without an error. */
  end(cause: unknown): void {
    if (!this.open) return;
    const { stream } = this;
    this.open = false;
    reportRefusal(this.session.coordinator.observer, this.callerName, cause);
    this.outbox.flush();
    if (this.resumable) stream?.send(responseSerialize({ goodbye: true }));
    this.close();
    stream?.close(cause === undefined ? undefined : callStatusOf(cause));
  }

  /** Detaches the participants, and leaves the stream as it is. */
  close(): void {
    this.open = false;
    this.stream = undefined;
    this.outbox.close();
    if (this.resumable) this.deps.sessions.remove(this.resumable.id);
    this.session.close();
  }

  private handle(operation: Operation__Output): void {
    const { id, kind } = operation;
    try {
      const request = kind && operation[kind];
      if (!kind || !request)
        throw new Refusal("INVALID_ARGUMENT", "the operation is of no kind that this server knows");
      const result = perform(this.session, kind, request, this.deps.status);
      if (!("then" in result)) return this.reply(id, result);
      result.then(
        (value) => this.reply(id, value),
        (error: unknown) => this.refuse(id, error),
      );
    } catch (error) {
      this.refuse(id, error);
    }
  }

  private reply(id: number, result: Result): void {
    if (id === 0) return;
    result.id = id;
    this.outbox.push(result);
  }

  private refuse(id: number, error: unknown): void {
    const { code, message } = callStatusOf(error);
    // UNAVAILABLE ends the whole session. The client then opens a new one and repeats its unanswered calls, this one
    // included.
    if (code === grpcStatus.UNAVAILABLE) this.end(this.deps.servingState.refusal ?? error);
    else this.reply(id, { failure: { code, message } });
  }
}
