// Who has owned the log, and where. These rows are never removed and never encrypted, so a copy can be compared,
// restored and marked without its key.
import { damaged } from "../errors";
import type { BatchBuilder } from "./batch";
import { type Head, parseObject } from "./head";
import { type LogRow, openRow, RowKind } from "./rows";

/** One period in which one process owned the log. */
export interface Epoch {
  /** Rises by one, from 1. */
  readonly number: number;
  /** Has a random part, so that even a restored copy never repeats it. */
  readonly id: string;
  /** The log may lack records that were written in this epoch. */
  readonly incomplete: boolean;
  readonly url: string | null;
  readonly startedAtMs: number;
  /** The sequence number of the batch that started it. */
  readonly firstSequence: number;
  /** Started by a tool such as restore, which stores no records. */
  readonly maintenance: boolean;
}

export interface HandOver {
  readonly url: string;
  /** The id of the copy that takes over. */
  readonly successor: string;
}

type HistoryEvent =
  | ({ event: "epoch" } & Omit<Epoch, "incomplete">)
  | { event: "incomplete"; fromEpoch: number; toEpoch: number }
  | ({ event: "hand-over" } & HandOver);

export function addEvent(builder: BatchBuilder, { event, ...fields }: HistoryEvent): void {
  builder.add(RowKind.history, event, Buffer.from(JSON.stringify(fields)));
}

export function eventOf(row: LogRow): HistoryEvent {
  const { name, value } = openRow(row, null);
  const what = `the history record at position ${row.position}`;
  if (name !== "epoch" && name !== "incomplete" && name !== "hand-over") throw damaged(`${what} is of no known kind`);
  return { ...parseObject(value, what), event: name } as HistoryEvent;
}

type Moment = Pick<Head, "identity" | "sequence" | "epochNumber" | "epochId">;

/**
 * Whether the log with this head and these epochs once stood at `earlier`, or stands there now. Sequence numbers alone
 * cannot tell: after a restore or a promotion, two copies use the same numbers for different batches.
 */
export function descendsFrom(head: Moment, epochs: readonly Epoch[], earlier: Moment): boolean {
  const epoch = epochs[earlier.epochNumber - 1];
  const nextEpoch = epochs[earlier.epochNumber];
  const lastSequence = nextEpoch ? nextEpoch.firstSequence - 1 : head.sequence;
  return head.identity === earlier.identity && epoch?.id === earlier.epochId && earlier.sequence <= lastSequence;
}

export class EpochHistory {
  readonly epochs: Epoch[] = [];
  /** Set from a hand-over until the next epoch. */
  handOver: HandOver | null = null;
  previousUrl: string | null = null;
  private url: string | null = null;

  get migratedUrl(): string | null {
    return this.previousUrl === null ? null : this.url;
  }

  apply(entry: HistoryEvent): void {
    switch (entry.event) {
      case "epoch": {
        const { number, id, url, startedAtMs, firstSequence, maintenance } = entry;
        this.epochs.push({ number, id, incomplete: false, url, startedAtMs, firstSequence, maintenance });
        if (!maintenance) this.handOver = null;
        return this.moveTo(url);
      }
      case "incomplete":
        return this.epochs.forEach((epoch, index) => {
          const marked = epoch.number >= entry.fromEpoch && epoch.number <= entry.toEpoch;
          if (marked) this.epochs[index] = { ...epoch, incomplete: true };
        });
      case "hand-over":
        this.handOver = { url: entry.url, successor: entry.successor };
        return this.moveTo(entry.url);
    }
  }

  private moveTo(url: string | null): void {
    if (url === null || url === this.url) return;
    this.previousUrl = this.url;
    this.url = url;
  }
}
