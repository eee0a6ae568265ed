import { type Cipher, createCipheriv } from "node:crypto";

/** As many as NIST's FF1 has. */
const ROUNDS = 10;
const BLOCK_BYTES = 16;
const BASE = 36;

/**
 * A keyed permutation from the sequence numbers 1, 2, 3, ... onto all the numbers that have exactly `digits` digits in
 * base 36. It is a Feistel network on a number's leading and trailing digits, with AES-256 as its round function.
 */
export class IdCipher {
  /** How many sequence numbers there are. */
  readonly capacity: number;
  private readonly aes: Cipher;
  private readonly smallest: number;
  /** How many values the leading and the trailing digits can take. */
  private readonly sizes: readonly [number, number];

  constructor(key: Uint8Array, digits: number) {
    // ECB only to apply the block cipher to many independent blocks in one call.
    this.aes = createCipheriv("aes-256-ecb", key, null).setAutoPadding(false);
    this.smallest = BASE ** (digits - 1);
    this.capacity = (BASE - 1) * this.smallest;
    const trailing = BASE ** Math.floor(digits / 2);
    this.sizes = [this.capacity / trailing, trailing];
  }

  /** The numbers for `count` sequence numbers from `first` on. A call into AES costs far more than a block does. */
  encrypt(first: number, count: number): number[] {
    const indexes = Array.from({ length: count }, (_, offset) => first + offset - 1);
    return this.permute(indexes, 1).map((index) => index + this.smallest);
  }

  /** Infinity for a number of another length, which no sequence number ever gives. */
  decrypt(number: number): number {
    const index = number - this.smallest;
    return index < 0 || index >= this.capacity ? Infinity : (this.permute([index], -1)[0] as number) + 1;
  }

  /** Each round adds to one half a value that depends on the other. The way back subtracts them in reverse order. */
  private permute(indexes: number[], direction: 1 | -1): number[] {
    const [, trailing] = this.sizes;
    const halves = indexes.map((index): [number, number] => [Math.floor(index / trailing), index % trailing]);
    const blocks = Buffer.alloc(indexes.length * BLOCK_BYTES);
    for (let step = 0; step < ROUNDS; step++) {
      const round = direction === 1 ? step : ROUNDS - 1 - step;
      const [changed, other] = round % 2 === 0 ? ([0, 1] as const) : ([1, 0] as const);
      const size = this.sizes[changed];
      halves.forEach((pair, at) => {
        blocks[at * BLOCK_BYTES] = round;
        blocks.writeUInt32BE(pair[other], at * BLOCK_BYTES + 1);
      });
      const output = this.aes.update(blocks);
      halves.forEach((pair, at) => {
        pair[changed] = (pair[changed] + size + direction * (output.readUIntBE(at * BLOCK_BYTES, 6) % size)) % size;
      });
    }
    return halves.map(([leading, rest]) => leading * trailing + rest);
  }
}
