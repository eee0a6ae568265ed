/** Seeded randomness (the Mulberry32 generator). */
export class Chance {
  private state: number;

  constructor(seed: number) {
    // Neighbouring seeds must not start on neighbouring states.
    this.state = Math.imul(seed ^ (seed >>> 15), 0x9e3779b1);
  }

  /** From 0 up to, but not including, 1. */
  fraction(): number {
    this.state = (this.state + 0x6d2b79f5) | 0;
    let mixed = Math.imul(this.state ^ (this.state >>> 15), this.state | 1);
    mixed ^= mixed + Math.imul(mixed ^ (mixed >>> 7), mixed | 61);
    return ((mixed ^ (mixed >>> 14)) >>> 0) / 2 ** 32;
  }

  happens(probability: number): boolean {
    return this.fraction() < probability;
  }

  /** A whole number, both ends included. */
  between(least: number, most: number): number {
    return least + Math.floor(this.fraction() * (most - least + 1));
  }

  /** Each order of magnitude in the range is as likely as any other. */
  spread(least: number, most: number): number {
    return least * (most / least) ** this.fraction();
  }

  /** Undefined only if there is nothing to pick. */
  pick<Item>(items: readonly Item[]): Item {
    return items[this.between(0, items.length - 1)];
  }
}
