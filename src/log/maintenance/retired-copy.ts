// A retired copy may be restored only once its successor is lost, and only if it holds nothing that was overruled.
import { LogError } from "../errors";
import type { Epoch } from "../format/epoch-history";
import type { CopyState, Head } from "../format/head";

/** A primary that was replaced by a promotion may hold decisions that its successor never got, and has aborted. */
function wasDeposed({ details }: CopyState, head: Head, epochs: readonly Epoch[]): boolean {
  if (details?.deposed !== undefined) return true;
  if (details?.supersededAt === undefined) return false;
  // Release 0.1.0 did not record which it was. After a migration the successor starts its epoch on this very head. A
  // deposed primary retires in the second batch of an epoch, which is too soon for a migration.
  const successor = JSON.parse(details.supersededAt) as Pick<Head, "sequence" | "epochNumber">;
  const isBeyond = successor.sequence > head.sequence && successor.epochNumber > head.epochNumber;
  return !isBeyond || head.sequence <= (epochs.at(-1) as Epoch).firstSequence + 1;
}

export function refuseDeposed(location: string, copy: CopyState, head: Head, epochs: readonly Epoch[]): void {
  if (!wasDeposed(copy, head, epochs)) return;
  throw new LogError(
    "not-servable",
    `The log in ${location} was retired when its standby was promoted. Its last decisions may be ones that nobody ` +
      "heard of, and that the standby has since aborted, so it cannot be restored. Restore a backup.",
  );
}

export function successorMayLive(location: string, movedTo: string | undefined): LogError {
  return new LogError(
    "not-servable",
    `The log in ${location} was retired when its coordinator moved${movedTo ? ` to ${movedTo}` : ""}. Use the copy ` +
      "that took over. If that one is lost for good, confirm it with --successor-lost.",
  );
}
