import { status } from "@grpc/grpc-js";
import { type CallStatus, callStatusOf } from "../../rpc/call-status";
import { coordinatorService } from "../../rpc/definitions";
import type { Results__Output, SessionReply__Output, SessionRequest, Welcome__Output } from "../../rpc/messages";
import type { Link, Transport } from "../../rpc/transport";
import type { Runtime } from "../../runtime";
import { messageOf } from "../../text";
import type { ExpectedLog } from "./expected-log";

export const CLIENT_TICK_MS = 250;
export const LAST_CALL_ID = 2 ** 30;
const STATUS_CALL_ID = LAST_CALL_ID + 1;

const { requestSerialize, responseDeserialize } = coordinatorService.Exchange;

export interface Handshake {
  readonly link: Link;
  readonly welcome: Welcome__Output;
  /** Undefined if the server offers no sessions. */
  readonly session: SessionReply__Output | undefined;
}

interface StreamDependencies {
  readonly runtime: Runtime;
  readonly transport: Transport;
  readonly url: string;
  readonly log: ExpectedLog;
  readonly handshakeTimeoutMs: number;
  readonly silenceTimeoutMs: number;
  sessionRequest(): SessionRequest;
  established(handshake: Handshake): void;
  /** These three come only after `established`. */
  received(results: Results__Output): void;
  drain(): void;
  ping(): void;
  /** Never called from the constructor or after `close`. Silence ends the stream with DEADLINE_EXCEEDED. */
  ended(callStatus: CallStatus): void;
}

/** The client's end of one Exchange stream: its handshake, and the watch for silence. */
export class Stream {
  private link: Link | undefined;
  private welcome: Welcome__Output | undefined;
  private awaited: "welcome" | "status" | "session" | undefined = "welcome";
  /** Counted in ticks rather than read from a clock, so that a stall of this process is not blamed on the server. */
  private silentMs = 0;
  private open = true;

  constructor(private readonly deps: StreamDependencies) {
    try {
      this.link = deps.transport.dial(deps.url, {
        message: (message) => this.receive(message),
        drain: () => this.open && this.isEstablished && deps.drain(),
        closed: (callStatus) => this.end(callStatus),
      });
    } catch (error) {
      deps.runtime.defer(() => this.end(callStatusOf(error, status.UNAVAILABLE)));
    }
  }

  get isEstablished(): boolean {
    return this.awaited === undefined;
  }

  get isOpen(): boolean {
    return this.open;
  }

  /** To be called every `CLIENT_TICK_MS`. */
  tick(): void {
    const { handshakeTimeoutMs, silenceTimeoutMs } = this.deps;
    const limitMs = this.isEstablished ? silenceTimeoutMs : handshakeTimeoutMs;
    this.silentMs += CLIENT_TICK_MS;
    if (this.silentMs > Math.max(limitMs, CLIENT_TICK_MS))
      this.end({ code: status.DEADLINE_EXCEEDED, message: `it was silent for ${limitMs} ms` });
    else if (this.isEstablished && this.silentMs >= limitMs / 4) this.deps.ping();
  }

  close(): void {
    this.open = false;
    this.link?.close();
  }

  end(callStatus: CallStatus): void {
    if (!this.open) return;
    this.close();
    this.deps.ended(callStatus);
  }

  private receive(message: Buffer): void {
    if (!this.open) return;
    let results: Results__Output;
    try {
      results = responseDeserialize(message);
    } catch (error) {
      return this.end({ code: status.INTERNAL, message: `it sent a garbled message: ${messageOf(error)}` });
    }
    this.silentMs = 0;
    if (this.isEstablished) this.deps.received(results);
    else this.shakeHands(results);
  }

  private shakeHands({ welcome, results: [result], session }: Results__Output): void {
    if (this.awaited === "welcome" && welcome) {
      this.welcome = welcome;
      if (welcome.logId !== "") return this.meet(welcome.logId);
      // Release 0.1.0 names its log only when asked.
      this.awaited = "status";
      this.link?.send(requestSerialize({ operations: [{ id: STATUS_CALL_ID, getStatus: {} }] }));
    } else if (this.awaited === "status" && result) {
      this.meet(result.status?.logId ?? "");
    } else if (this.awaited === "session" && session) {
      this.establish(session);
    }
  }

  private meet(logId: string): void {
    const problem = this.deps.log.meet(logId);
    if (problem !== undefined) return this.end({ code: status.FAILED_PRECONDITION, message: problem });
    if (!this.welcome?.sessionGraceMs) return this.establish(undefined);
    this.awaited = "session";
    this.link?.send(requestSerialize({ session: this.deps.sessionRequest() }));
  }

  private establish(session: SessionReply__Output | undefined): void {
    this.awaited = undefined;
    this.deps.established({ link: this.link as Link, welcome: this.welcome as Welcome__Output, session });
  }
}
