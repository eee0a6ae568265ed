import { type AbandonedBranch, findAbandonedBranches, forkedArchive } from "../archive/forks";
import {
  damagedSegment,
  lastHeadOf,
  readHeaders,
  readSegment,
  type Segment,
  type SegmentContents,
} from "../archive/segments";
import { isLogError, LogError } from "../errors";
import { descendsFrom, type Epoch } from "../format/epoch-history";
import { type CopyState, type Head, sameBytes } from "../format/head";
import type { Replica } from "../replica";

export interface RollForwardReport {
  /** How many batches the log has advanced from the backup. */
  readonly batchCount: number;
  /** The archive ended in part of a batch, which was left out. */
  readonly tornTail: boolean;
  /** With `toSegment`, the parts of the archive that the log lacks. */
  readonly leftOut?: readonly AbandonedBranch[];
}

interface RollForwardOptions {
  readonly toSegment?: number;
  readonly archiveIsComplete?: boolean;
}

/** The index of the segment in which the backup falls, or -1 if the archive begins after it. */
export function indexOfBackup(segments: readonly Segment[], backup: Head, epochs: readonly Epoch[]): number {
  return segments.findLastIndex((segment) => descendsFrom(backup, epochs, segment.base));
}

function gap(after: number, before: string): LogError {
  const advice = "Put the missing segments back, use a later backup, or restore without rolling forward.";
  return new LogError("bad-archive", `The archive has a gap after batch ${after}, before ${before}. ${advice}`);
}

function otherHistory(directory: string): LogError {
  const cause = "they come from copies of the log that went separate ways";
  return new LogError("bad-archive", `The archive in ${directory} does not continue this backup: ${cause}.`);
}

async function applySnapshot(replica: Replica, segment: SegmentContents, copy: CopyState): Promise<void> {
  try {
    await replica.applySnapshot(segment.baseBytes, segment.pages, copy);
  } catch (error) {
    throw isLogError(error, "damaged") ? damagedSegment(segment, "in its snapshot") : error;
  }
}

async function applyBatches(replica: Replica, segment: SegmentContents): Promise<void> {
  let last = { head: replica.head as Head, headBytes: replica.headBytes };
  if (segment.base.sequence > last.head.sequence) throw gap(last.head.sequence, segment.path);
  const batches = segment.batches.filter((batch) => batch.head.sequence > last.head.sequence);
  for (const batch of batches) {
    if (!sameBytes(batch.previousHeadBytes, last.headBytes)) throw otherHistory(segment.path);
    last = batch;
  }
  if (batches.length > 0) await replica.apply(batches);
}

function segmentsUpTo(all: readonly Segment[], { toSegment, archiveIsComplete }: RollForwardOptions): Segment[] {
  if (toSegment === undefined) return [...all];
  const index = all.findIndex(({ number }) => number === toSegment);
  if (index < 0) {
    const range = `${all[0]?.number} to ${all.at(-1)?.number}`;
    throw new LogError("misuse", `The archive has no segment ${String(toSegment)}. Its segments run from ${range}.`);
  }
  if (archiveIsComplete && index < all.length - 1) {
    throw new LogError(
      "misuse",
      `An archive is not complete without its segments after ${toSegment}. Leave out --archive-complete.`,
    );
  }
  return all.slice(0, index + 1);
}

/** Brings a copy of a backup up to the end of the archive. It reads one segment at a time. */
export async function rollForward(
  replica: Replica,
  directory: string,
  options: RollForwardOptions,
): Promise<RollForwardReport> {
  const backup = replica.head as Head;
  const { epochs } = await replica.readHistory();
  const all = await readHeaders(directory, backup.identity);
  const segments = segmentsUpTo(all, options);
  const backupIndex = indexOfBackup(segments, backup, epochs);
  // A later snapshot holds all that came before it.
  const snapshotIndex = segments.findLastIndex((segment, index) => segment.isSnapshot && index > backupIndex);
  const checkBranches = async (head: Head): Promise<AbandonedBranch[]> => {
    const abandoned = await findAbandonedBranches(all, backupIndex, head, (await replica.readHistory()).epochs);
    if (abandoned.length === 0 || options.toSegment !== undefined) return abandoned;
    throw forkedArchive(directory, abandoned, (all.at(-1) as Segment).number);
  };
  let last: SegmentContents | undefined;
  for (const file of segments.slice(Math.max(0, backupIndex, snapshotIndex))) {
    const segment = await readSegment(file);
    if (last?.isTorn && !sameBytes(segment.baseBytes, lastHeadOf(last).headBytes)) {
      throw damagedSegment(last, "at its end");
    }
    if (file === segments[snapshotIndex]) {
      await applySnapshot(replica, segment, replica.copy as CopyState);
      if (!descendsFrom(segment.base, (await replica.readHistory()).epochs, backup)) {
        await checkBranches(segment.base);
        throw otherHistory(directory);
      }
    }
    await applyBatches(replica, segment);
    last = segment;
  }
  const end = lastHeadOf(last as SegmentContents).head;
  const reached = replica.head as Head;
  if (!descendsFrom(reached, (await replica.readHistory()).epochs, end)) throw otherHistory(directory);
  // A backup can hold the one batch that was on its way to the archive.
  if (end.sequence < backup.sequence - 1) throw gap(end.sequence, "the backup was taken");
  const leftOut = await checkBranches(reached);
  const report = { batchCount: reached.sequence - backup.sequence, tornTail: last?.isTorn ?? false };
  return leftOut.length > 0 ? { ...report, leftOut } : report;
}
