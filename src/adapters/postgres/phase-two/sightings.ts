import type { RecentMap } from "../../recent-map";

/**
 * What a sweep saw of a prepared branch. If the branch is gone when it is to be finished, this helps to tell how it
 * ended.
 */
export interface Sighting {
  readonly xid: string;
  /** When the server that listed it started. On that server the xid is this branch's, whatever failovers came before. */
  readonly boot: string;
  /** A branch that votes read-only is prepared too, for a moment, and is then rolled back whatever the outcome. */
  readonly mayBeReadOnly: boolean;
}

/** By branch id. They outlast the next sweep, since a commit or rollback may be retried after it. */
export type Sightings = RecentMap<string, Sighting>;
