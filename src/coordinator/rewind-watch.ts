import { descendsFrom } from "../log/format/epoch-history";
import type { Notice } from "../log/lease";
import type { OwnedLog } from "../log/owned-log";
import { Replica } from "../log/replica";
import type { LogStore } from "../log/store";

export function noticeOf(log: OwnedLog): Notice {
  const { identity, sequence, epochNumber, epochId } = log.flushedHead;
  const urls = { migratedUrl: log.getMigratedCoordinatorURL(), previousUrl: log.getPreviousCoordinatorURL() };
  return { identity, sequence, epochNumber, epochId, ...urls };
}

/**
 * Remembers how far a shared log has been seen to get. If its database fails over and loses writes, a server takes
 * over within seconds, long before an operator could mark the log incomplete, and would answer "aborted" for the
 * lost decisions. This catches that whenever the new owner saw any of what was lost.
 */
export class RewindWatch {
  private furthest: Notice | undefined;

  see(notice: Notice): void {
    const { furthest } = this;
    if (notice.identity !== furthest?.identity || notice.sequence > furthest.sequence) this.furthest = notice;
  }

  /** Forgets what was seen before: the log has been checked against that, and marked incomplete if it fell short. */
  accept(notice: Notice): void {
    this.furthest = notice;
  }

  /** The first epoch that the next open must mark incomplete, if the log has gone back and does not say so yet. */
  async firstEpochToMark(store: LogStore): Promise<number | undefined> {
    const { furthest } = this;
    if (!furthest) return undefined;
    const replica = await Replica.on(store);
    const { head } = replica;
    if (head?.identity !== furthest.identity) return undefined;
    // The usual case, which needs no scan.
    if (head.epochId === furthest.epochId && head.sequence >= furthest.sequence) return undefined;
    const { epochs } = await replica.readHistory();
    if (descendsFrom(head, epochs, furthest)) return undefined;
    const epochSurvived = epochs[furthest.epochNumber - 1]?.id === furthest.epochId;
    const first = epochSurvived ? furthest.epochNumber : Math.min(furthest.epochNumber - 1, head.epochNumber);
    return epochs[first - 1]?.incomplete === false ? first : undefined;
  }
}
