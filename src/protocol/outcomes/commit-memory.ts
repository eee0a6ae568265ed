import { invariant } from "../../refusal";
import { fromJsonBytes, type KnownEpoch, notesUnder, type ProtocolDependencies, toJsonBytes } from "../dependencies";

const PAGE_PREFIX = "committed/";
const WATERMARK_KEY = "forgotten-below";
const SEQUENCES_PER_PAGE = 4096;
/** A page starts with the wall-clock time of its latest commit; one bit for each sequence number follows. */
const TIME_BYTES = 8;

interface Watermark {
  readonly epoch: number;
  readonly sequence: number;
}

/** Which finished transactions committed, at a bit each, for the retention period. */
export class CommitMemory {
  private readonly pages = new Map<string, Buffer>();
  private watermark: Watermark;

  constructor(
    private readonly deps: ProtocolDependencies,
    private readonly epochs: ReadonlyMap<string, KnownEpoch>,
  ) {
    for (const [name, bytes] of notesUnder(deps.notes, PAGE_PREFIX)) {
      this.pages.set(PAGE_PREFIX + name, Buffer.from(bytes));
    }
    const watermark = deps.notes.notes.get(WATERMARK_KEY);
    this.watermark = watermark ? (fromJsonBytes(watermark) as Watermark) : { epoch: 0, sequence: 0 };
  }

  remember(epochId: string, sequence: number): void {
    const key = pageKey(epochId, sequence);
    let page = this.pages.get(key);
    if (!page) this.pages.set(key, (page = Buffer.alloc(TIME_BYTES + SEQUENCES_PER_PAGE / 8)));
    page.writeDoubleBE(Math.max(page.readDoubleBE(0), this.deps.clock.wallClock()), 0);
    page.writeUInt8(page.readUInt8(byteOf(sequence)) | bitOf(sequence), byteOf(sequence));
    this.deps.notes.setNote(key, page);
  }

  hasCommitted(epochId: string, sequence: number): boolean {
    const page = this.pages.get(pageKey(epochId, sequence));
    return page !== undefined && isSet(page, sequence);
  }

  mayHaveForgotten(epoch: KnownEpoch, sequence: number): boolean {
    const { watermark } = this;
    return epoch.number < watermark.epoch || (epoch.number === watermark.epoch && sequence < watermark.sequence);
  }

  prune(): void {
    const { notes, clock, limits } = this.deps;
    const expiredBefore = clock.wallClock() - limits.retentionMs;
    for (const [key, page] of this.pages) {
      if (page.readDoubleBE(0) >= expiredBefore) continue;
      const [epochId = "", pageNumber] = key.slice(PAGE_PREFIX.length).split("/");
      const epoch = this.epochs.get(epochId);
      invariant(epoch !== undefined, `the note ${key} is of a known epoch`);
      const first = Number(pageNumber) * SEQUENCES_PER_PAGE;
      let last = first + SEQUENCES_PER_PAGE - 1;
      while (last > first && !isSet(page, last)) last--;
      // The watermark is written before the page is deleted. Without it, the page's commits would read as aborts.
      if (!this.mayHaveForgotten(epoch, last)) {
        this.watermark = { epoch: epoch.number, sequence: last + 1 };
        notes.setNote(WATERMARK_KEY, toJsonBytes(this.watermark));
      }
      notes.deleteNote(key);
      this.pages.delete(key);
    }
  }
}

function pageKey(epochId: string, sequence: number): string {
  return `${PAGE_PREFIX}${epochId}/${Math.floor(sequence / SEQUENCES_PER_PAGE)}`;
}

function byteOf(sequence: number): number {
  return TIME_BYTES + ((sequence % SEQUENCES_PER_PAGE) >> 3);
}

function bitOf(sequence: number): number {
  return 1 << (sequence % 8);
}

function isSet(page: Buffer, sequence: number): boolean {
  return (page.readUInt8(byteOf(sequence)) & bitOf(sequence)) !== 0;
}
