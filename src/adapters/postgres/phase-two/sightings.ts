/** What a sweep saw of a prepared branch. It helps to tell how the branch ended, if it is gone when its order comes. */
export interface Sighting {
  readonly xid: string;
  /** When the server that listed it started. On that server the xid is this branch's, whatever failovers came before. */
  readonly boot: string;
  /** A branch that votes read-only is prepared too, for a moment, and is then rolled back whatever the outcome. */
  readonly mayBeReadOnly: boolean;
}

const MAX_SIGHTINGS = 10_000;

/** By branch. They outlast the next sweep, since an order may be retried after it. */
export class Sightings {
  private readonly latest = new Map<string, Sighting>();

  of(branchId: string): Sighting | undefined {
    return this.latest.get(branchId);
  }

  add(branchId: string, sighting: Sighting): void {
    this.latest.delete(branchId);
    this.latest.set(branchId, sighting);
    if (this.latest.size <= MAX_SIGHTINGS) return;
    for (const oldest of [...this.latest.keys()].slice(0, MAX_SIGHTINGS / 2)) this.latest.delete(oldest);
  }
}
