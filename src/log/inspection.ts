import { OptionNames } from "../input/option-names";
import { systemRuntime } from "../runtime";
import { LogError } from "./errors";
import { cipherFor } from "./format/cipher";
import { readContents, readPages, withView } from "./format/contents";
import type { Epoch } from "./format/epoch-history";
import { type CopyKind, decodeCopyState, decodeHead } from "./format/head";
import { openRow, type RowCipher, RowKind } from "./format/rows";
import type { LogStore, Space } from "./store";

export interface LogInfo extends Space {
  readonly identity: string;
  readonly format: number;
  /** Only an "ordinary" copy can be opened for writing. */
  readonly kind: CopyKind;
  readonly encrypted: boolean;
  /** Oldest first. */
  readonly epochs: readonly Epoch[];
  readonly liveRecordCount: number;
  /** The number of batches ever written. */
  readonly batchCount: number;
  readonly nextPosition: number;
  readonly migratedCoordinatorUrl: string | null;
}

export interface ScanOptions {
  /** The first position to give. */
  readonly from?: number;
  /** The last position to give. */
  readonly to?: number;
  readonly types?: readonly string[];
}

const SCAN_OPTIONS = new OptionNames<ScanOptions>("scan()", { from: true, to: true, types: true });

export interface LogRecord {
  readonly position: number;
  readonly type: string;
  readonly bytes: Buffer;
}

/** Reads the whole log and checks every checksum. Given the key, it also authenticates every encrypted row. */
export function inspectLog(store: LogStore, key?: Uint8Array): Promise<LogInfo> {
  return withView(store, async (view) => {
    const head = decodeHead(view.head);
    const needsKey = head.keyCheck !== null && key === undefined;
    const { history, recordCount } = await readContents(
      view,
      needsKey ? "no-key" : cipherFor(head, key, systemRuntime),
    );
    return {
      identity: head.identity,
      format: head.format,
      kind: decodeCopyState(view.copy).kind,
      encrypted: head.keyCheck !== null,
      epochs: history.epochs,
      liveRecordCount: recordCount,
      batchCount: head.sequence,
      nextPosition: head.nextPosition,
      migratedCoordinatorUrl: history.migratedUrl,
      ...(await store.measureSpace()),
    };
  });
}

export function requirePosition(name: string, position: number | undefined): void {
  if (position === undefined || (Number.isSafeInteger(position) && position >= 0)) return;
  throw new LogError("misuse", `"${name}" must be a position, which is a whole number, not ${String(position)}.`);
}

/** The live records before a position, as they stood when the first was asked for. It holds one page at a time. */
export async function* scanRecords(
  store: LogStore,
  cipher: RowCipher | null,
  options: ScanOptions,
  endPosition = Infinity,
): AsyncGenerator<LogRecord, void> {
  SCAN_OPTIONS.check(options);
  const { from, to, types } = options;
  requirePosition("from", from);
  requirePosition("to", to);
  const wanted = types && new Set([types].flat());
  const view = await store.openView();
  try {
    for await (const { rows } of readPages(view, from)) {
      for (const row of rows) {
        if (row.position >= endPosition || row.position > (to ?? Infinity)) return;
        if (row.kind !== RowKind.record) continue;
        const { name, value } = openRow(row, cipher);
        if (!wanted || wanted.has(name)) yield { position: row.position, type: name, bytes: Buffer.from(value) };
      }
    }
  } finally {
    await view.close();
  }
}
