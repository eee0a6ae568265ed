// SQLite takes damage to its write-ahead file for a torn tail, and silently drops everything after it. The write
// counter file reveals such a loss. It holds the number of writes, noted after each has been synced. It is not synced
// itself, so after a power cut it may be behind the database or unreadable, but it is never ahead.
import { closeSync, readFileSync, writeSync } from "node:fs";
import { join } from "node:path";
import { crc32 } from "node:zlib";
import { exists, openForWriting } from "../files/permissions";
import { WRITE_COUNTER_FILE } from "./files";

const COUNT_BYTES = 6;
const COUNTER_FILE_BYTES = COUNT_BYTES + 4;

export function readWriteCounter(directory: string): number {
  const path = join(directory, WRITE_COUNTER_FILE);
  const bytes = exists(path) ? readFileSync(path) : Buffer.alloc(0);
  const sound =
    bytes.length >= COUNTER_FILE_BYTES && bytes.readUInt32BE(COUNT_BYTES) === crc32(bytes.subarray(0, COUNT_BYTES));
  return sound ? bytes.readUIntBE(0, COUNT_BYTES) : 0;
}

export class WriteCounter {
  private readonly descriptor: number;
  private readonly bytes = Buffer.alloc(COUNTER_FILE_BYTES);

  constructor(directory: string) {
    this.descriptor = openForWriting(join(directory, WRITE_COUNTER_FILE));
  }

  note(writeCount: number): void {
    this.bytes.writeUIntBE(writeCount, 0, COUNT_BYTES);
    this.bytes.writeUInt32BE(crc32(this.bytes.subarray(0, COUNT_BYTES)), COUNT_BYTES);
    writeSync(this.descriptor, this.bytes, 0, COUNTER_FILE_BYTES, 0);
  }

  close(): void {
    closeSync(this.descriptor);
  }
}
