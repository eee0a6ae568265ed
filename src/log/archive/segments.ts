// An archive is a directory of numbered segments, and a segment is a run of checksummed frames. Its first frame holds
// the head that its batches follow. In a snapshot segment, the pages of the log at that head come before the batches.
import { open, readdir, readFile } from "node:fs/promises";
import { join } from "node:path";
import { crc32 } from "node:zlib";
import { isLogError, LogError } from "../errors";
import { type Batch, decodeBatch } from "../format/batch";
import { decodeHead, type Head } from "../format/head";

const MAGIC = Buffer.from("UNAR");
const CHECKSUM_AT = 4;
const KIND_AT = 8;
const LENGTH_AT = 9;
const PAYLOAD_AT = 13;
const LONGEST_HEADER_BYTES = 4096;
const SEGMENT_NAME = /^(\d{10})-(\w+)\.segment$/;

export const FrameKind = { continuation: 1, snapshot: 2, page: 3, batch: 4 } as const;
export type FrameKind = (typeof FrameKind)[keyof typeof FrameKind];

export interface SegmentFile {
  readonly number: number;
  readonly path: string;
}

export interface Segment extends SegmentFile {
  readonly isSnapshot: boolean;
  readonly baseBytes: Buffer;
  readonly base: Head;
}

export interface SegmentContents extends Segment {
  readonly pages: readonly Buffer[];
  readonly batches: readonly Batch[];
  /** It ends in part of a frame, as it does after a crash in the middle of a write. */
  readonly isTorn: boolean;
}

export function segmentName(number: number, identity: string): string {
  return `${String(number).padStart(10, "0")}-${identity}.segment`;
}

export function encodeFrame(kind: FrameKind, payload: Uint8Array): Buffer {
  const frame = Buffer.allocUnsafe(PAYLOAD_AT + payload.length);
  frame.set(MAGIC);
  frame[KIND_AT] = kind;
  frame.writeUInt32BE(payload.length, LENGTH_AT);
  frame.set(payload, PAYLOAD_AT);
  frame.writeUInt32BE(crc32(frame.subarray(KIND_AT)), CHECKSUM_AT);
  return frame;
}

function frameAt(bytes: Buffer, offset: number): { kind: number; payload: Buffer; end: number } | null {
  if (offset + PAYLOAD_AT > bytes.length || !bytes.subarray(offset, offset + MAGIC.length).equals(MAGIC)) return null;
  const end = offset + PAYLOAD_AT + bytes.readUInt32BE(offset + LENGTH_AT);
  if (end > bytes.length) return null;
  if (crc32(bytes.subarray(offset + KIND_AT, end)) !== bytes.readUInt32BE(offset + CHECKSUM_AT)) return null;
  return { kind: bytes.readUInt8(offset + KIND_AT), payload: bytes.subarray(offset + PAYLOAD_AT, end), end };
}

function hasFrameAfter(bytes: Buffer, offset: number): boolean {
  for (let at = bytes.indexOf(MAGIC, offset + 1); at >= 0; at = bytes.indexOf(MAGIC, at + 1)) {
    if (frameAt(bytes, at)) return true;
  }
  return false;
}

export function damagedSegment({ path }: SegmentFile, where: string): LogError {
  const advice = "Use another copy of that file or a later backup, or restore without rolling forward.";
  return new LogError("bad-archive", `The archive segment ${path} is damaged ${where}. ${advice}`);
}

function foreignSegment(path: string): LogError {
  const advice = "Check the paths: each log needs an archive directory of its own.";
  return new LogError("bad-archive", `The archive segment ${path} belongs to another log. ${advice}`);
}

export function decodeSegment(file: SegmentFile, bytes: Buffer, headerOnly = false): SegmentContents {
  const header = frameAt(bytes, 0);
  const isSnapshot = header?.kind === FrameKind.snapshot;
  if (!header || !(isSnapshot || header.kind === FrameKind.continuation)) throw damagedSegment(file, "at its start");
  const pages: Buffer[] = [];
  const batches: Batch[] = [];
  let offset = 0;
  try {
    const base = decodeHead(header.payload);
    offset = header.end;
    for (let frame; !headerOnly && (frame = frameAt(bytes, offset)); offset = frame.end) {
      if (frame.kind === FrameKind.batch) batches.push(decodeBatch(frame.payload));
      else if (frame.kind === FrameKind.page && isSnapshot) pages.push(frame.payload);
      else throw damagedSegment(file, `at byte ${offset}`);
    }
    // Each batch is synced before the next is written, so only the last frame can be torn.
    if (!headerOnly && hasFrameAfter(bytes, offset)) throw damagedSegment(file, `at byte ${offset}`);
    return { ...file, isSnapshot, baseBytes: header.payload, base, pages, batches, isTorn: offset < bytes.length };
  } catch (error) {
    throw isLogError(error, "damaged") ? damagedSegment(file, `at byte ${offset}`) : error;
  }
}

export async function readSegment(file: SegmentFile): Promise<SegmentContents> {
  return decodeSegment(file, await readFile(file.path));
}

export function lastHeadOf({ batches, base, baseBytes }: SegmentContents): { head: Head; headBytes: Buffer } {
  return batches.at(-1) ?? { head: base, headBytes: baseBytes };
}

/** How far the segment got, going by its last frame that can be read, whatever damage comes before that. */
export async function readLastHead({ path }: SegmentFile): Promise<Head | undefined> {
  const bytes = await readFile(path);
  for (let at = bytes.length; at > 0 && (at = bytes.lastIndexOf(MAGIC, at - 1)) >= 0;) {
    const frame = frameAt(bytes, at);
    try {
      if (frame?.kind === FrameKind.batch) return decodeBatch(frame.payload).head;
      if (frame && at === 0) return decodeHead(frame.payload);
    } catch (error) {
      if (!isLogError(error, "damaged")) throw error;
    }
  }
  return undefined;
}

/** Oldest first. With a null identity, which stands for a log that is yet to be created, every segment is foreign. */
export async function listSegments(directory: string, identity: string | null): Promise<SegmentFile[]> {
  return (await readdir(directory)).sort().flatMap((name) => {
    const match = SEGMENT_NAME.exec(name);
    if (!match) return [];
    if (match[2] !== identity) throw foreignSegment(join(directory, name));
    return { number: Number(match[1]), path: join(directory, name) };
  });
}

export async function readHeaders(directory: string, identity: string): Promise<Segment[]> {
  const segments: Segment[] = [];
  for (const file of await listSegments(directory, identity)) {
    const handle = await open(file.path);
    const start = await handle.read({ buffer: Buffer.alloc(LONGEST_HEADER_BYTES) }).finally(() => handle.close());
    const segment = decodeSegment(file, start.buffer.subarray(0, start.bytesRead), true);
    if (segment.base.identity !== identity) throw foreignSegment(file.path);
    segments.push(segment);
  }
  if (segments.length > 0) return segments;
  throw new LogError("bad-archive", `There are no archive segments in ${directory}. Check the path.`);
}
