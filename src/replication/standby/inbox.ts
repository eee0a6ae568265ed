import type { CallStatus } from "../../rpc/call-status";
import type { PeerListener } from "../peer";
import type { PrimaryMessage__Output as Message } from "../wire";

export class StreamEnded extends Error {
  constructor(readonly status: CallStatus) {
    super(status.message);
  }
}

/** The primary's messages, with their parts joined, for a standby that takes them one by one. */
export class Inbox implements PeerListener<Message> {
  /** The primary's newest batch, as of its last heartbeat. */
  primarySequence = 0;
  private readonly queue: Message[] = [];
  private parts: Buffer[] = [];
  private status: CallStatus | undefined;
  private wake = (): void => undefined;

  message(message: Message): void {
    const { kind, part } = message;
    if (kind === undefined) return void (this.primarySequence = message.sequence);
    if (part) return void this.parts.push(part);
    if (this.parts.length > 0 && (kind === "page" || kind === "batch")) {
      message[kind] = Buffer.concat([...this.parts, message[kind] as Buffer]);
      this.parts = [];
    }
    this.queue.push(message);
    this.wake();
  }

  ended(status: CallStatus): void {
    this.status = status;
    this.wake();
  }

  /** Throws `StreamEnded` when there will be no more. */
  async next(): Promise<Message> {
    for (;;) {
      const message = this.queue.shift();
      if (message) return message;
      if (this.status) throw new StreamEnded(this.status);
      await new Promise<void>((resolve) => (this.wake = resolve));
    }
  }

  /** The batches that wait at the front of the queue. */
  takeBatches(): Buffer[] {
    const end = this.queue.findIndex(({ kind }) => kind !== "batch");
    return this.queue.splice(0, end < 0 ? this.queue.length : end).map(({ batch }) => batch as Buffer);
  }
}
