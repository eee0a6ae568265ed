import { crc32 } from "node:zlib";
import { damaged, newerFormat } from "../errors";

/** The format in which a log is created, and the version of its SQLite tables. */
export const FORMAT_VERSION = 1;
/** The format of a log from its first epoch with a key on. A release that ignored the keys would misread ids. */
export const KEYED_FORMAT = 2;

/** Sums up the log after one batch. Every batch replaces it, and a copy that has caught up has the same head. */
export interface Head {
  readonly format: number;
  readonly identity: string;
  /** Counts batches, from 1. */
  readonly sequence: number;
  readonly epochNumber: number;
  readonly epochId: string;
  readonly nextPosition: number;
  /** With `digest`, the sum of the live rows' checksums, this shows up a row that was lost or came back. */
  readonly rowCount: number;
  readonly digest: number;
  /** Recognises the encryption key. Null when the log is not encrypted. */
  readonly keyCheck: string | null;
}

export type CopyKind = "ordinary" | "backup" | "standby" | "retired";

/** What one copy of a log knows about itself. It is never replicated or archived. */
export interface CopyState {
  readonly id: string;
  readonly kind: CopyKind;
  /** Free for whoever manages the copy, such as a standby's record that it may be promoted. */
  readonly details?: Readonly<Record<string, string>>;
}

export function asBuffer(bytes: Uint8Array): Buffer {
  return Buffer.from(bytes.buffer, bytes.byteOffset, bytes.byteLength);
}

export function sameBytes(a: Uint8Array | null, b: Uint8Array | null): boolean {
  return a === null || b === null ? a === b : Buffer.compare(a, b) === 0;
}

export function encodeChecked(value: Head | CopyState): Buffer {
  const bytes = Buffer.from(`....${JSON.stringify(value)}`);
  bytes.writeUInt32BE(crc32(bytes.subarray(4)));
  return bytes;
}

function decodeChecked(bytes: Uint8Array, what: string): unknown {
  const buffer = asBuffer(bytes);
  if (buffer.length <= 4 || buffer.readUInt32BE() !== crc32(buffer.subarray(4))) {
    throw damaged(`${what} fails its checksum`);
  }
  return parseObject(buffer.subarray(4), what);
}

export function parseObject(json: Buffer, what: string): object {
  try {
    const value: unknown = JSON.parse(json.toString());
    if (typeof value === "object" && value !== null) return value;
  } catch {
    // Reported below.
  }
  throw damaged(`${what} cannot be read`);
}

export function decodeHead(bytes: Uint8Array): Head {
  const head = decodeChecked(bytes, "its head") as Head;
  if (head.format > KEYED_FORMAT) throw newerFormat(head.format, KEYED_FORMAT);
  const numbers = [head.format, head.sequence, head.epochNumber, head.nextPosition, head.rowCount, head.digest];
  const texts = [head.identity, head.epochId, head.keyCheck === null ? "" : head.keyCheck];
  if (!numbers.every(Number.isSafeInteger) || texts.some((text) => typeof text !== "string")) {
    throw damaged("its head lacks a field");
  }
  return head;
}

export function decodeCopyState(bytes: Uint8Array): CopyState {
  return decodeChecked(bytes, "the state of this copy") as CopyState;
}
