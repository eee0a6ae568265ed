import { status } from "@grpc/grpc-js";
import type { Ending } from "../rpc/ending";
import type { Command__Output, Operation, Result__Output } from "../rpc/messages";
import type { Transport } from "../rpc/transport";
import { every, type Timer } from "../runtime";
import { AddressBook } from "./address-book";
import { runWithId } from "./ambient";
import { BusyMap } from "./busy-map";
import { UnanimError } from "./errors";
import { closedError, fromGrpc } from "./failures";
import { Pacer } from "./pacer";
import type { Settings } from "./settings";
import { Stream, TICK_MS } from "./stream";

const LAST_CALL_ID = 2 ** 30;

export interface ConnectionListener {
  /** What it sends now goes before the calls that are repeated. */
  connected(): void;
  disconnected(): void;
  command(command: Command__Output): void;
  /** Called every `TICK_MS`, connected or not. */
  tick(now: number): void;
}

interface Call {
  readonly id: number;
  readonly operation: Operation;
  readonly giveUpAt: number;
  resolve(result: Result__Output): void;
  reject(error: UnanimError): void;
}

/** Keeps a stream open to whichever coordinator serves. Every operation is safe to repeat, so a new stream repeats them. */
export class Connection {
  private readonly addresses: AddressBook;
  private readonly calls = new BusyMap<number, Call>();
  private readonly pacer: Pacer<Result__Output | Command__Output>;
  private lastCallId = 0;
  private stream: Stream | undefined;
  private ticker: Timer | undefined;
  private redial: Timer | undefined;
  private closed = false;
  /** Why each server of the latest round did not serve. */
  private readonly problems = new Map<string, Ending>();

  constructor(
    addresses: readonly string[],
    private readonly transport: Transport,
    private readonly settings: Settings,
    private readonly listener?: ConnectionListener,
  ) {
    this.addresses = new AddressBook(addresses);
    this.pacer = new Pacer(settings.runtime, (item) => this.receive(item));
  }

  get isUp(): boolean {
    return this.stream?.isWelcomed === true;
  }

  get awaitsOutcome(): boolean {
    return this.calls.values().some(({ operation }) => operation.commit ?? operation.rollback);
  }

  call(operation: Operation, timeoutMs = this.settings.requestTimeoutMs): Promise<Result__Output> {
    if (this.closed) return Promise.reject(closedError("client"));
    // The timers and sockets outlive this call, and must not inherit its transaction.
    if (!this.ticker) runWithId(undefined, () => this.start());
    const id = (operation.id = this.lastCallId = (this.lastCallId % LAST_CALL_ID) + 1);
    const giveUpAt = this.settings.runtime.now() + timeoutMs;
    this.stream?.send(operation);
    return new Promise((resolve, reject) => this.calls.set(id, { id, operation, giveUpAt, resolve, reject }));
  }

  /** Sent once at most, with no answer. For what the coordinator can do without if the stream breaks. */
  notify(operation: Operation): void {
    this.stream?.send(operation);
  }

  /** A separate connection, which starts from what this one has learnt of where the coordinator is. */
  another(): Connection {
    return new Connection(this.addresses.likeliestFirst(), this.transport, this.settings);
  }

  close(): void {
    this.closed = true;
    this.ticker?.cancel();
    this.redial?.cancel();
    this.stream?.close();
    this.stream = undefined;
    this.rejectAll(closedError("client"));
  }

  private start(): void {
    this.ticker = every(this.settings.runtime, TICK_MS, () => this.tick());
    this.dialNext();
  }

  private dialNext(movedTo?: string): void {
    const { runtime, silenceTimeoutMs } = this.settings;
    const url = this.addresses.next(movedTo);
    if (url === undefined) return this.endRound();
    const stream: Stream = (this.stream = new Stream({
      runtime,
      url,
      silenceTimeoutMs,
      transport: this.transport,
      welcomeTimeoutMs: this.addresses.patienceMs(url),
      welcomed: () => this.welcomed(url),
      received: ({ results, commands }) => this.pacer.add([...results, ...commands]),
      tooLarge: ({ id = 0 }, problem) => {
        if (id === 0) this.settings.report("INVALID_ARGUMENT", problem);
        this.take(id)?.reject(new UnanimError("INVALID_ARGUMENT", problem));
      },
      ended: (ending) => this.lost(url, stream.isWelcomed, ending),
    }));
  }

  private endRound(): void {
    // Waiting does not mend credentials, so the callers hear at once.
    const denial = [...this.problems.values()].find(
      ({ code }) => code === status.UNAUTHENTICATED || code === status.PERMISSION_DENIED,
    );
    if (denial) this.rejectAll(fromGrpc(denial));
    this.redial = this.settings.runtime.after(this.addresses.newRound(), () => this.dialNext());
  }

  private welcomed(url: string): void {
    this.addresses.connected(url);
    this.problems.clear();
    const unanswered = this.calls.values();
    this.listener?.connected();
    for (const { operation } of unanswered) this.stream?.send(operation);
  }

  private lost(url: string, wasUp: boolean, ending: Ending): void {
    this.stream = undefined;
    // An answer must not count once its stream is gone: a branch would believe that it is still registered.
    for (const item of this.pacer.takeWaiting()) if ("action" in item) this.listener?.command(item);
    const isNews = this.problems.get(url)?.code !== ending.code && (wasUp || ending.movedTo === undefined);
    this.problems.set(url, ending);
    if (ending.code === status.DEADLINE_EXCEEDED) this.addresses.wasSilent(url);
    if (wasUp) this.listener?.disconnected();
    if (isNews) this.settings.report(fromGrpc(ending).code, `no connection to ${url}: ${ending.message}`);
    if (!this.closed) this.dialNext(ending.movedTo);
  }

  private receive(item: Result__Output | Command__Output): void {
    if ("action" in item) return this.listener?.command(item);
    const call = this.take(item.id);
    if (item.failure) call?.reject(fromGrpc(item.failure));
    else call?.resolve(item);
  }

  private tick(): void {
    this.stream?.tick();
    const now = this.settings.runtime.now();
    for (const { id, giveUpAt } of this.calls.values()) if (now >= giveUpAt) this.take(id)?.reject(this.timedOut());
    this.listener?.tick(now);
  }

  private timedOut(): UnanimError {
    const problems = [...this.problems].map(([url, { message }]) => `; ${url}: ${message}`).join("");
    return new UnanimError("UNAVAILABLE", `no coordinator answered in time${problems}`);
  }

  private take(id: number): Call | undefined {
    const call = this.calls.get(id);
    this.calls.delete(id);
    return call;
  }

  private rejectAll(error: UnanimError): void {
    for (const { id } of this.calls.values()) this.take(id)?.reject(error);
  }
}
