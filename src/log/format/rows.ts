// A log is a set of rows, each at a position that is never used again. Rows travel in pages: runs of
// (position, length, body). A store keeps the bodies and never looks inside them.
import { crc32 } from "node:zlib";
import { damaged } from "../errors";
import { asBuffer } from "./head";

export const POSITION_BYTES = 6;
const FRAME_BYTES = POSITION_BYTES + 4;
const CHECKSUM_BYTES = 4;

export const RowKind = { record: 1, note: 2, history: 3 } as const;
export type RowKind = (typeof RowKind)[keyof typeof RowKind];

export interface StoredRow {
  readonly position: number;
  readonly body: Buffer;
}

/** All that is needed to remove a row. */
export interface RowReference {
  readonly position: number;
  readonly checksum: number;
}

/** A row whose checksum was right. Its content may still be encrypted. */
export interface LogRow extends RowReference {
  readonly kind: RowKind;
  readonly content: Buffer;
}

export interface RowCipher {
  encrypt(position: number, kind: RowKind, content: Buffer): Buffer;
  decrypt(row: LogRow): Buffer;
}

/** Starting from the position makes a row that turns up in the wrong place fail its checksum. */
function checksumOf(position: number, kindAndContent: Buffer): number {
  return crc32(kindAndContent, position >>> 0);
}

export class PageBuilder {
  private buffer = Buffer.allocUnsafe(1024);
  length = 0;

  addStored(position: number, body: Uint8Array): void {
    const start = this.frame(position, body.length);
    this.buffer.set(body, start);
  }

  /** Adds a row, encrypted if there is a cipher, and returns its checksum. */
  add(position: number, kind: RowKind, name: string, value: Uint8Array, cipher: RowCipher | null): number {
    const nameBytes = Buffer.byteLength(name);
    const contentBytes = 2 + nameBytes + value.length;
    const writeContent = (target: Buffer, offset: number): void => {
      target.writeUInt16BE(nameBytes, offset);
      target.write(name, offset + 2);
      target.set(value, offset + 2 + nameBytes);
    };
    let encrypted: Buffer | undefined;
    if (cipher && kind !== RowKind.history) {
      const content = Buffer.allocUnsafe(contentBytes);
      writeContent(content, 0);
      encrypted = cipher.encrypt(position, kind, content);
    }
    const start = this.frame(position, CHECKSUM_BYTES + 1 + (encrypted?.length ?? contentBytes));
    const kindAt = start + CHECKSUM_BYTES;
    this.buffer[kindAt] = kind;
    if (encrypted) this.buffer.set(encrypted, kindAt + 1);
    else writeContent(this.buffer, kindAt + 1);
    const checksum = checksumOf(position, this.buffer.subarray(kindAt, this.length));
    this.buffer.writeUInt32BE(checksum, start);
    return checksum;
  }

  bytes(): Buffer {
    return this.buffer.subarray(0, this.length);
  }

  /** Makes room for a row, and returns where its body starts. */
  private frame(position: number, bodyBytes: number): number {
    const start = this.length + FRAME_BYTES;
    if (start + bodyBytes > this.buffer.length) {
      const larger = Buffer.allocUnsafe(Math.max(start + bodyBytes, this.buffer.length * 4));
      this.buffer.copy(larger, 0, 0, this.length);
      this.buffer = larger;
    }
    this.buffer.writeUIntBE(position, this.length, POSITION_BYTES);
    this.buffer.writeUInt32BE(bodyBytes, this.length + POSITION_BYTES);
    this.length = start + bodyBytes;
    return start;
  }
}

export function splitPage(page: Uint8Array): StoredRow[] {
  const buffer = asBuffer(page);
  const rows: StoredRow[] = [];
  for (let offset = 0; offset < buffer.length;) {
    const start = offset + FRAME_BYTES;
    const end = start > buffer.length ? Infinity : start + buffer.readUInt32BE(offset + POSITION_BYTES);
    if (end > buffer.length) throw damaged("a page of rows is cut short");
    rows.push({ position: buffer.readUIntBE(offset, POSITION_BYTES), body: buffer.subarray(start, end) });
    offset = end;
  }
  return rows;
}

export function checkRow({ position, body }: StoredRow): LogRow {
  const checksum = checksumOf(position, body.subarray(CHECKSUM_BYTES));
  if (body.length <= CHECKSUM_BYTES || body.readUInt32BE() !== checksum) {
    throw damaged(`the record at position ${position} fails its checksum`);
  }
  const kind = body[CHECKSUM_BYTES];
  if (kind !== RowKind.record && kind !== RowKind.note && kind !== RowKind.history) {
    throw damaged(`the record at position ${position} is of no known kind`);
  }
  return { position, checksum, kind, content: body.subarray(CHECKSUM_BYTES + 1) };
}

/** The name is a record's type or a note's key. */
export function openRow(row: LogRow, cipher: RowCipher | null): { name: string; value: Buffer } {
  const content = cipher && row.kind !== RowKind.history ? cipher.decrypt(row) : row.content;
  const nameEnd = content.length < 2 ? Infinity : 2 + content.readUInt16BE();
  if (nameEnd > content.length) throw damaged(`the record at position ${row.position} is cut short`);
  return { name: content.toString("utf8", 2, nameEnd), value: content.subarray(nameEnd) };
}
