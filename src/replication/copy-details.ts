import type { CopyState } from "../log/format/head";

/** What replication keeps, durably, in one copy of a log. A restored copy has none of it. */
export interface CopyDetails {
  /** On a primary: the id of the copy that every batch must reach, and where its server was last seen. */
  readonly standbyId?: string;
  readonly standbyUrl?: string;
  /** On a standby: its primary has said that it waits for this copy. */
  readonly promotable?: "yes";
  /** On a former standby: the URL under which it became active. */
  readonly tookOverAt?: string;
  /** On a former standby: the server that has yet to hear of that. */
  readonly formerPrimary?: string;
  /** On a retired copy: a position of its successor, as JSON. Whatever this copy holds beyond that was never announced. */
  readonly supersededAt?: string;
  /** On a retired copy: it gave way to a promotion, and did not hand the log over itself. */
  readonly deposed?: "yes";
}

export function detailsOf(copy: CopyState | null): CopyDetails {
  return copy?.details ?? {};
}

/** An undefined value removes its detail. */
export function withDetails(copy: CopyState, changes: CopyDetails): CopyState {
  const entries = Object.entries<string | undefined>({ ...copy.details, ...changes });
  const kept = entries.filter((entry): entry is [string, string] => entry[1] !== undefined);
  return { ...copy, details: Object.fromEntries(kept) };
}
