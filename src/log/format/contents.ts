import { damaged } from "../errors";
import type { LogStore, Snapshot, StoreView } from "../store";
import { EpochHistory, eventOf } from "./epoch-history";
import { decodeHead, type Head } from "./head";
import { Notes } from "./notes";
import { checkRow, type LogRow, openRow, type RowCipher, RowKind, splitPage } from "./rows";

export interface CheckedPage {
  readonly bytes: Uint8Array;
  readonly rows: readonly LogRow[];
}

/** Checks that a run of pages is exactly the log that a head describes. */
export class Audit {
  digest = 0;
  private rowCount = 0;
  private lastPosition = 0;

  check(page: Uint8Array): LogRow[] {
    const rows = splitPage(page).map(checkRow);
    for (const { position, checksum } of rows) {
      if (position <= this.lastPosition) throw damaged(`the record at position ${position} is out of order`);
      this.lastPosition = position;
      this.rowCount++;
      this.digest = (this.digest + checksum) >>> 0;
    }
    return rows;
  }

  finish(head: Head): void {
    if (this.rowCount !== head.rowCount) throw damaged(`it has ${this.rowCount} rows and should have ${head.rowCount}`);
    if (this.digest !== head.digest) throw damaged("its rows are not the ones that were written");
  }
}

/** Reads to the end. When that is the whole log, it throws after the last page if a row was missing. */
export async function* readPages(view: Snapshot, fromPosition = 0): AsyncGenerator<CheckedPage> {
  const audit = new Audit();
  for (let reading = view.readPage(fromPosition); ;) {
    const bytes = await reading;
    const rows = audit.check(bytes);
    const last = rows.at(-1);
    if (!last) break;
    // The store reads on while the caller works. A caller that stops early never hears how that went.
    reading = view.readPage(last.position + 1);
    reading.catch(() => undefined);
    yield { bytes, rows };
  }
  if (fromPosition <= 1) audit.finish(decodeHead(view.head));
}

export async function* pageBytes(view: Snapshot): AsyncGenerator<Uint8Array> {
  for await (const { bytes } of readPages(view)) yield bytes;
}

export async function withView<T>(store: LogStore, use: (view: StoreView) => Promise<T>): Promise<T> {
  const view = await store.openView();
  try {
    return await use(view);
  } finally {
    await view.close();
  }
}

export interface Contents {
  readonly history: EpochHistory;
  readonly notes: Notes;
  readonly recordCount: number;
}

/** Reads and checks the whole log. With "no-key" in place of the cipher it skips notes and only counts records. */
export async function readContents(
  view: StoreView,
  cipher: RowCipher | null | "no-key",
  onRecord?: (type: string, bytes: Buffer, row: LogRow) => void,
): Promise<Contents> {
  const history = new EpochHistory();
  const notes = new Notes();
  let recordCount = 0;
  for await (const { rows } of readPages(view)) {
    for (const row of rows) {
      if (row.kind === RowKind.record) recordCount++;
      if (row.kind === RowKind.history) history.apply(eventOf(row));
      else if (cipher !== "no-key") {
        const { name, value } = openRow(row, cipher);
        if (row.kind === RowKind.note) notes.load(name, value, row);
        else onRecord?.(name, value, row);
      }
    }
  }
  return { history, notes, recordCount };
}
