// A batch is one atomic change. Its bytes are the same for the store, the archive and a standby. It names the head
// that it follows, so it applies to a copy with exactly that head and to no other.
import { crc32 } from "node:zlib";
import { damaged, LogError } from "../errors";
import { asBuffer, decodeHead, encodeChecked, type Head, sameBytes } from "./head";
import { PageBuilder, POSITION_BYTES, type RowCipher, type RowKind, type RowReference } from "./rows";

const HEADER_BYTES = 16;

interface BatchSections {
  /** Null in the batch that creates the log. */
  readonly previousHeadBytes: Buffer | null;
  readonly headBytes: Buffer;
  /** A page of new rows. They are added first: a batch may remove a row of its own. */
  readonly added: Buffer;
  readonly removed: readonly number[];
}

export interface Batch extends BatchSections {
  /** The whole batch, checksummed. */
  readonly bytes: Buffer;
  readonly head: Head;
}

function encodeBatch({ previousHeadBytes, headBytes, added, removed }: BatchSections): Buffer {
  const sections = [previousHeadBytes ?? Buffer.alloc(0), headBytes, added];
  const sectionBytes = sections.reduce((sum, section) => sum + section.length, 0);
  // Not from the shared pool: a message to a worker copies all the memory behind a buffer.
  const bytes = Buffer.allocUnsafeSlow(HEADER_BYTES + sectionBytes + removed.length * POSITION_BYTES);
  let offset = HEADER_BYTES;
  sections.forEach((section, index) => {
    bytes.writeUInt32BE(section.length, 4 + 4 * index);
    offset += section.copy(bytes, offset);
  });
  for (const position of removed) offset = bytes.writeUIntBE(position, offset, POSITION_BYTES);
  bytes.writeUInt32BE(crc32(bytes.subarray(4)));
  return bytes;
}

export function splitBatch(encoded: Uint8Array): BatchSections {
  const bytes = asBuffer(encoded);
  if (bytes.length < HEADER_BYTES || bytes.readUInt32BE() !== crc32(bytes.subarray(4))) {
    throw damaged("a batch fails its checksum");
  }
  const headAt = HEADER_BYTES + bytes.readUInt32BE(4);
  const addedAt = headAt + bytes.readUInt32BE(8);
  const removedAt = addedAt + bytes.readUInt32BE(12);
  if (removedAt > bytes.length || (bytes.length - removedAt) % POSITION_BYTES !== 0) {
    throw damaged("a batch has the wrong length");
  }
  const removed: number[] = [];
  for (let at = removedAt; at < bytes.length; at += POSITION_BYTES) removed.push(bytes.readUIntBE(at, POSITION_BYTES));
  return {
    previousHeadBytes: headAt === HEADER_BYTES ? null : bytes.subarray(HEADER_BYTES, headAt),
    headBytes: bytes.subarray(headAt, addedAt),
    added: bytes.subarray(addedAt, removedAt),
    removed,
  };
}

export function decodeBatch(bytes: Uint8Array): Batch {
  const parts = splitBatch(bytes);
  return { ...parts, bytes: asBuffer(bytes), head: decodeHead(parts.headBytes) };
}

/** One batch with the effect of several consecutive ones, so that a copy that is behind catches up in few writes. */
export function mergeBatches(batches: readonly Batch[]): Batch {
  const [first, ...rest] = batches;
  if (!first) throw new LogError("misuse", "There are no batches to merge.");
  let last = first;
  for (const batch of rest) {
    if (!sameBytes(batch.previousHeadBytes, last.headBytes)) {
      throw new LogError("misuse", `Batch ${batch.head.sequence} does not follow batch ${last.head.sequence}.`);
    }
    last = batch;
  }
  if (last === first) return first;
  const parts = {
    previousHeadBytes: first.previousHeadBytes,
    headBytes: last.headBytes,
    added: Buffer.concat(batches.map((batch) => batch.added)),
    removed: batches.flatMap((batch) => batch.removed),
  };
  return { ...parts, head: last.head, bytes: encodeBatch(parts) };
}

/** Collects the changes that follow one head. */
export class BatchBuilder {
  private readonly added = new PageBuilder();
  private readonly removed: number[] = [];
  private rowCount: number;
  private digest: number;
  nextPosition: number;

  constructor(
    private readonly base: Head,
    private readonly baseBytes: Buffer | null,
    private readonly cipher: RowCipher | null,
  ) {
    this.rowCount = base.rowCount;
    this.digest = base.digest;
    this.nextPosition = base.nextPosition;
  }

  get byteLength(): number {
    return this.added.length + this.removed.length * POSITION_BYTES;
  }

  add(kind: RowKind, name: string, value: Uint8Array): RowReference {
    const position = this.nextPosition++;
    const checksum = this.added.add(position, kind, name, value, this.cipher);
    this.rowCount++;
    this.digest = (this.digest + checksum) >>> 0;
    return { position, checksum };
  }

  remove({ position, checksum }: RowReference): void {
    this.removed.push(position);
    this.rowCount--;
    this.digest = (this.digest - checksum) >>> 0;
  }

  /** An empty builder that follows the same head. */
  sibling(): BatchBuilder {
    return new BatchBuilder(this.base, this.baseBytes, this.cipher);
  }

  seal(): Batch {
    const { base, nextPosition, rowCount, digest, removed } = this;
    const head = { ...base, sequence: base.sequence + 1, nextPosition, rowCount, digest };
    const added = this.added.bytes();
    const parts = { previousHeadBytes: this.baseBytes, headBytes: encodeChecked(head), added, removed };
    return { ...parts, head, bytes: encodeBatch(parts) };
  }
}
