// An archive forks when a log that lacks its newest batches writes to it, as one restored from a backup alone would.
// The decisions on the abandoned branch are then in no log. So a writer refuses to fork an archive unasked, and a
// roll-forward refuses to choose a branch unasked.
import { LogError } from "../errors";
import { descendsFrom, type Epoch } from "../format/epoch-history";
import type { CopyState, Head } from "../format/head";
import type { Replica } from "../replica";
import { readHeaders, readLastHead, type Segment } from "./segments";

/** The end of a branch that a log's history does not include. */
export interface AbandonedBranch {
  readonly lastSegment: number;
  readonly lastBatch: number;
}

/** The same copy, with the operator's acceptance of the loss that the epoch with this number marks. */
export function acceptingLoss(copy: CopyState, epochNumber: number): CopyState {
  return { ...copy, details: { ...copy.details, lossAcceptedIn: String(epochNumber) } };
}

/** The number of the last epoch that a log shares with the branch along which these heads lie. */
function lastSharedEpoch(branch: readonly Head[], epochs: readonly Epoch[]): number | undefined {
  return branch.findLast(({ epochNumber, epochId }) => epochs[epochNumber - 1]?.id === epochId)?.epochNumber;
}

/**
 * A replaced primary may have archived a last batch that never reached its standby. Nobody heard of that batch, unless
 * the standby may have been detached, and then the promotion marked the epoch. `branch` has heads along the branch.
 */
function wasLeftByPromotion(branch: readonly Head[], epochs: readonly Epoch[]): boolean {
  const number = lastSharedEpoch(branch, epochs);
  if (number === undefined) return false;
  const [shared, next] = epochs.slice(number - 1);
  return !!shared && !!next && !shared.incomplete && !next.maintenance && next.url !== shared.url;
}

/** Refuses a log that lacks batches which the archive in the directory holds, up to `archived`. */
export async function refuseFork(log: Replica, archived: Head, directory: string): Promise<void> {
  const { head, copy } = log;
  // A takeover is never held up.
  if (!head || copy?.kind !== "ordinary") return;
  if (head.epochId === archived.epochId && head.sequence >= archived.sequence) return;
  const { epochs } = await log.readHistory();
  if (descendsFrom(head, epochs, archived)) return;
  const branch = [...(await readHeaders(directory, head.identity)).map(({ base }) => base), archived];
  if (archived.sequence <= head.sequence && wasLeftByPromotion(branch, epochs)) return;
  // The log may have been served since it went back, so the epoch that lost its end need not be its last.
  const shared = lastSharedEpoch(branch, epochs);
  const cutShort = epochs.slice(0, shared ?? archived.epochNumber).findLast((epoch) => !epoch.maintenance);
  // The acceptance holds until the log is next served.
  const acceptedIn = copy.details?.lossAcceptedIn;
  const isAccepted = acceptedIn !== undefined && epochs.slice(Number(acceptedIn)).every((epoch) => epoch.maintenance);
  if (isAccepted && cutShort?.incomplete !== false) return;
  const { location } = log.store;
  const lacks = `The log in ${location} has gone back in time: it lacks batches that its archive holds, up to batch ${archived.sequence}.`;
  // Only a log that has written nothing of its own since can be rolled forward itself.
  const canCatchUp = head.sequence < archived.sequence && shared === head.epochNumber;
  const source = canCatchUp ? location : "BACKUP";
  const wasServedSince = cutShort && cutShort !== epochs.findLast((epoch) => !epoch.maintenance);
  const accept = cutShort?.incomplete
    ? "To do without them, keep this archive and give the server a new --archive-dir."
    : `Or accept the loss with "unanim log mark-incomplete${wasServedSince ? ` --from-epoch ${cutShort.number}` : ""}".`;
  const recover = `They may hold decisions. Recover them with "unanim restore ${source} --data NEW --roll-forward ${directory}".`;
  throw new LogError("damaged", `${lacks} ${recover} ${accept}`);
}

/** The branches that end in `segments[from]` or later, and that a log with this head and these epochs lacks. */
export async function findAbandonedBranches(
  segments: readonly Segment[],
  from: number,
  head: Head,
  epochs: readonly Epoch[],
): Promise<AbandonedBranch[]> {
  const branches: AbandonedBranch[] = [];
  for (const [index, segment] of segments.entries()) {
    // Every branch but the first begins with a snapshot.
    if (index < from || segments[index + 1]?.isSnapshot === false) continue;
    const end = (await readLastHead(segment)) ?? segment.base;
    if (descendsFrom(head, epochs, end)) continue;
    const bases = segments.slice(0, index + 1).map(({ base }) => base);
    if (wasLeftByPromotion([...bases, end], epochs)) continue;
    branches.push({ lastSegment: segment.number, lastBatch: end.sequence });
  }
  return branches;
}

export function forkedArchive(directory: string, abandoned: readonly AbandonedBranch[], newest: number): LogError {
  const earlier = abandoned.map(
    ({ lastSegment, lastBatch }) => `--to-segment ${lastSegment} (up to batch ${lastBatch})`,
  );
  return new LogError(
    "bad-archive",
    `The archive in ${directory} has forked: copies of the log went separate ways, as when a restored log is served ` +
      "with the archive of the lost one. Each branch may hold decisions that the others lack, so choose one: " +
      `${earlier.join(" or ")} for a log that came earlier, or --to-segment ${newest} for the one that wrote last.`,
  );
}
