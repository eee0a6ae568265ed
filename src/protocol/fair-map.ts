/** Finding a Set's first key is slow after many deletions, so entries are evicted some at a time. */
const EVICTED_FRACTION = 1 / 64;

/**
 * A bounded map that callers share, oldest entry first. When it is full, room is taken from the caller that has most
 * entries, so a flood from one pushes out only its own.
 */
export class FairMap<Value> {
  private readonly entries = new Map<string, { readonly owner: string; readonly value: Value }>();
  private readonly keysByOwner = new Map<string, Set<string>>();

  /** `keep` says which entries of the largest owner stay when it adds one more to a full map. */
  constructor(
    private readonly capacity: number,
    private readonly keep: "oldest" | "newest",
  ) {}

  get size(): number {
    return this.entries.size;
  }

  *values(): Generator<Value> {
    for (const { value } of this.entries.values()) yield value;
  }

  get(key: string): Value | undefined {
    return this.entries.get(key)?.value;
  }

  /** A key that is set again becomes the newest, and keeps its first owner. */
  set(key: string, caller: string, value: Value): void {
    const owner = this.entries.get(key)?.owner ?? caller;
    this.delete(key);
    if (this.entries.size >= this.capacity && !this.makeRoomFor(owner)) return;
    this.entries.set(key, { owner, value });
    this.keysByOwner.set(owner, (this.keysByOwner.get(owner) ?? new Set<string>()).add(key));
  }

  delete(key: string): void {
    const entry = this.entries.get(key);
    if (!entry) return;
    this.entries.delete(key);
    const keys = this.keysByOwner.get(entry.owner);
    keys?.delete(key);
    if (keys?.size === 0) this.keysByOwner.delete(entry.owner);
  }

  private makeRoomFor(owner: string): boolean {
    const own = this.keysByOwner.get(owner) ?? new Set<string>();
    let largest = own;
    for (const keys of this.keysByOwner.values()) if (keys.size > largest.size) largest = keys;
    if (this.keep === "oldest" && largest.size <= own.size + 1) return false;
    let remaining = Math.ceil(largest.size * EVICTED_FRACTION);
    for (const key of largest) {
      this.delete(key);
      if (--remaining === 0) break;
    }
    return true;
  }
}
