import { invariant } from "../refusal";
import { IdCipher } from "./id-cipher";
import { formatTransactionId, numberDigitsIn, type TransactionId } from "./ids";
import { checkTransactionId } from "./requests";
import type { World } from "./world";

const ENCRYPTED_AT_ONCE = 128;

/**
 * Hands out transaction ids, and reads the sequence number back from one. Whoever knows an id can join its transaction
 * and end it, so an id shows its sequence number only encrypted. An epoch with no key, from format 1, has plain numbers.
 */
export class IdIssuer {
  private readonly ciphers = new Map<string, IdCipher>();
  private lastSequence = 0;
  /** The numbers of the next ids, last first. */
  private upcoming: number[] = [];

  constructor(
    private readonly world: World,
    private readonly currentEpochId: string,
  ) {}

  next(): TransactionId & { id: string } {
    const { logId } = this.world;
    const epochId = this.currentEpochId;
    const cipher = this.cipherOf(epochId);
    const sequence = ++this.lastSequence;
    if (!cipher) return { id: formatTransactionId({ logId, epochId, sequence }), logId, epochId, sequence };
    invariant(sequence <= cipher.capacity, "an epoch does not run out of ids");
    if (this.upcoming.length === 0) this.upcoming = cipher.encrypt(sequence, ENCRYPTED_AT_ONCE).reverse();
    const id = formatTransactionId({ logId, epochId, sequence: this.upcoming.pop() as number });
    return { id, logId, epochId, sequence };
  }

  /** The parts of an id, with its true sequence number if this log has the epoch's key. */
  read(transactionId: string): TransactionId {
    const parts = checkTransactionId(transactionId);
    const cipher = parts.logId === this.world.logId ? this.cipherOf(parts.epochId) : undefined;
    return cipher ? { ...parts, sequence: cipher.decrypt(parts.sequence) } : parts;
  }

  /** For parts that `read` gave. */
  isYetToCome({ logId, epochId, sequence }: TransactionId): boolean {
    return logId === this.world.logId && epochId === this.currentEpochId && sequence > this.lastSequence;
  }

  private cipherOf(epochId: string): IdCipher | undefined {
    let cipher = this.ciphers.get(epochId);
    const key = cipher ? undefined : this.world.keyOf(epochId);
    if (key) this.ciphers.set(epochId, (cipher = new IdCipher(key, numberDigitsIn(epochId))));
    return cipher;
  }
}
