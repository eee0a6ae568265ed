import { Refusal } from "../refusal";
import { type CallStatus, callStatusOf } from "../rpc/call-status";
import type { Link, LinkListener } from "../rpc/transport";
import { every, type Runtime, type Timer } from "../runtime";
import { messageOf } from "../text";
import {
  type PrimaryMessage,
  type PrimaryMessage__Output,
  replicationService,
  type StandbyMessage,
  type StandbyMessage__Output,
} from "./wire";

const HEARTBEAT_MS = 500;
/** Beats are counted, not timed, so that a process that was itself paused does not blame its peer. */
const SILENT_BEATS = 5;

export interface PeerListener<Incoming> {
  /** If this throws, the connection ends with that error. */
  message(message: Incoming): void;
  /** Called once, whichever side ended it. */
  ended(status: CallStatus): void;
}

export type Dial = (url: string, listener: LinkListener) => Link;
export type PrimaryPeer = Peer<PrimaryMessage__Output, StandbyMessage>;
export type StandbyPeer = Peer<StandbyMessage__Output, PrimaryMessage>;

/** The other end of a replication stream: its messages decoded, and its silence noticed. */
class Peer<Incoming, Outgoing> implements LinkListener {
  heartbeat = (): Outgoing => ({}) as Outgoing;
  private link: Link | undefined;
  private timer: Timer | undefined;
  private silentBeats = 0;
  private hasSaidAll = false;
  private hasHeardAll = false;

  constructor(
    private readonly runtime: Runtime,
    private readonly decode: (bytes: Buffer) => Incoming,
    private readonly encode: (message: Outgoing) => Buffer,
    public listener: PeerListener<Incoming>,
  ) {}

  get isOpen(): boolean {
    return this.link !== undefined;
  }

  open(link: Link): this {
    this.link = link;
    this.timer = every(this.runtime, HEARTBEAT_MS, () => {
      if (this.hasHeardAll || ++this.silentBeats < SILENT_BEATS) this.send(this.heartbeat());
      else this.close(new Refusal("UNAVAILABLE", `nothing was heard for ${SILENT_BEATS * HEARTBEAT_MS} ms`));
    });
    return this;
  }

  /** The link's back-pressure is not needed: acknowledgements bound what is under way. */
  send(message: Outgoing): void {
    if (!this.hasSaidAll) this.link?.send(this.encode(message));
  }

  /** Sends no heartbeat after it, so that the other side ends the stream one way or the other. */
  sendLast(message: Outgoing): void {
    this.send(message);
    this.hasSaidAll = true;
  }

  /** The other side has sent its last message, so its silence is no fault. It is for this side to end the stream. */
  heardLast(): void {
    this.hasHeardAll = true;
  }

  close(cause: unknown): void {
    const status = callStatusOf(cause);
    this.link?.close(status);
    this.closed(status);
  }

  message(bytes: Buffer): void {
    if (!this.link) return;
    this.silentBeats = 0;
    try {
      this.listener.message(this.read(bytes));
    } catch (error) {
      this.close(error);
    }
  }

  drain(): void {}

  closed(status: CallStatus): void {
    if (!this.link) return;
    this.link = undefined;
    this.timer?.cancel();
    this.listener.ended(status);
  }

  private read(bytes: Buffer): Incoming {
    try {
      return this.decode(bytes);
    } catch (error) {
      throw new Refusal("INVALID_ARGUMENT", `a replication message is garbled: ${messageOf(error)}`);
    }
  }
}

const { Follow } = replicationService;

/** May throw, as `dial` may. */
export function dialPrimary(
  { runtime, dial, url }: { runtime: Runtime; dial: Dial; url: string },
  listener: PeerListener<PrimaryMessage__Output>,
): PrimaryPeer {
  const peer: PrimaryPeer = new Peer(runtime, Follow.responseDeserialize, Follow.requestSerialize, listener);
  return peer.open(dial(url, peer));
}

export function acceptStandby(
  runtime: Runtime,
  link: Link,
  listener: PeerListener<StandbyMessage__Output>,
): StandbyPeer {
  const peer: StandbyPeer = new Peer(runtime, Follow.requestDeserialize, Follow.responseSerialize, listener);
  return peer.open(link);
}
