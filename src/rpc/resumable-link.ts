import type { Link } from "./transport";

/** Room to leave in each message for its `SequenceNumbers`. */
export const SEQUENCE_NUMBERS_BYTES = 24;

interface SequenceNumbers {
  /** This message's number, or 0 for a ping. */
  readonly sequence: number;
  /** The number of the last message that the sender has received. */
  readonly received: number;
}

/**
 * One side of a session: a link that outlives its stream. Messages are numbered, and kept until the peer confirms them, so
 * that on the next stream each arrives exactly once and in order. To the code on both sides a cut is then only a delay.
 */
export class ResumableLink {
  private lastReceived = 0;
  private lastConfirmed = 0;
  private lastSent = 0;
  /** The latest messages, up to `lastSent`. */
  private readonly kept: Buffer[] = [];
  private keptBytes = 0;

  constructor(
    private link: Pick<Link, "send"> | undefined,
    private readonly maxKeptBytes: number,
    private readonly encode: (numbers: SequenceNumbers) => Buffer,
  ) {}

  get received(): number {
    return this.lastReceived;
  }

  get sent(): number {
    return this.lastSent;
  }

  /** The peer is keeping messages that it could drop. Any message tells it so, even a ping. */
  get owesConfirmation(): boolean {
    return this.lastConfirmed < this.lastReceived;
  }

  /** As `Link.send`. An empty message is a ping, and is not kept. */
  send(message: Buffer): boolean {
    if (message.length === 0) return this.write(message, 0);
    this.kept.push(message);
    this.lastSent++;
    this.keptBytes += message.length;
    // Dropping a message here does not end a slow stream. The session just cannot be resumed until the peer has
    // received that message.
    while (this.keptBytes > this.maxKeptBytes) this.dropOldest(1);
    return this.write(message, this.lastSent);
  }

  /** Says whether to handle a message from the peer. After a gap the session cannot go on. */
  accept({ sequence, received }: SequenceNumbers): "new" | "repeated" | "gap" {
    if (received > this.lastSent || sequence > this.lastReceived + 1) return "gap";
    this.dropOldest(received - this.lastDropped);
    if (sequence === 0) return "new";
    if (sequence <= this.lastReceived) return "repeated";
    this.lastReceived = sequence;
    return "new";
  }

  suspend(): void {
    this.link = undefined;
  }

  /** Whether all that follows the peer's last received message is still here. */
  canResume(peerReceived: number): boolean {
    return peerReceived >= this.lastDropped && peerReceived <= this.lastSent;
  }

  resume(link: Pick<Link, "send">, peerReceived: number): void {
    this.link = link;
    this.dropOldest(peerReceived - this.lastDropped);
    this.kept.forEach((message, index) => this.write(message, peerReceived + 1 + index));
  }

  private get lastDropped(): number {
    return this.lastSent - this.kept.length;
  }

  private dropOldest(count: number): void {
    if (count > 0) for (const { length } of this.kept.splice(0, count)) this.keptBytes -= length;
  }

  private write(message: Buffer, sequence: number): boolean {
    if (!this.link) return false;
    this.lastConfirmed = this.lastReceived;
    // Two protobuf messages, one after the other, read as one that has the fields of both.
    return this.link.send(Buffer.concat([message, this.encode({ sequence, received: this.lastReceived })]));
  }
}
