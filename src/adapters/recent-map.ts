const MAX_ENTRIES = 10_000;

/** For what is known of each branch. Another process may finish one without telling this one, so the oldest entries are dropped. */
export class RecentMap<Key, Value> extends Map<Key, Value> {
  override set(key: Key, value: Value): this {
    this.delete(key);
    super.set(key, value);
    if (this.size > MAX_ENTRIES) for (const oldest of [...this.keys()].slice(0, MAX_ENTRIES / 2)) this.delete(oldest);
    return this;
  }
}
