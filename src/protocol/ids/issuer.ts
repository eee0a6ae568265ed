import { invariant } from "../../refusal";
import type { ProtocolDependencies } from "../dependencies";
import { checkTransactionId } from "../requests";
import { IdCipher } from "./cipher";
import { formatTransactionId, numberDigitsIn, type TransactionId } from "./format";

const ENCRYPTED_AT_ONCE = 128;
/** Sweeps and operators' lists ask about the same ids again and again, and each costs ten calls into AES. */
const MAX_CACHED = 32_768;

/**
 * Hands out transaction ids, and reads the sequence number back from one. Whoever knows an id can join its transaction
 * and end it, so an id shows its sequence number only encrypted. An epoch with no key, from format 1, has plain numbers.
 */
export class IdIssuer {
  private readonly ciphers = new Map<string, IdCipher>();
  private readonly decrypted = new Map<string, number>();
  private lastSequence = 0;
  /** The numbers of the next ids, last first. */
  private upcoming: number[] = [];

  constructor(
    private readonly deps: ProtocolDependencies,
    private readonly currentEpochId: string,
  ) {}

  next(): TransactionId & { id: string } {
    const { logId } = this.deps;
    const epochId = this.currentEpochId;
    const cipher = this.cipherOf(epochId);
    const sequence = ++this.lastSequence;
    invariant(cipher !== undefined, "an epoch that begins transactions has a key for their ids");
    invariant(sequence <= cipher.capacity, "an epoch does not run out of ids");
    if (this.upcoming.length === 0) this.upcoming = cipher.encrypt(sequence, ENCRYPTED_AT_ONCE).reverse();
    const id = formatTransactionId({ logId, epochId, sequence: this.upcoming.pop() as number });
    return { id, logId, epochId, sequence };
  }

  /** The parts of an id, with its true sequence number if this log has the epoch's key. */
  read(transactionId: string): TransactionId {
    const parts = checkTransactionId(transactionId);
    const cipher = parts.logId === this.deps.logId ? this.cipherOf(parts.epochId) : undefined;
    if (!cipher) return parts;
    const sequence = this.decrypted.get(transactionId) ?? cipher.decrypt(parts.sequence);
    if (this.decrypted.size >= MAX_CACHED) this.decrypted.clear();
    this.decrypted.set(transactionId, sequence);
    return { ...parts, sequence };
  }

  /** Takes the result of `read`. */
  isYetToCome({ logId, epochId, sequence }: TransactionId): boolean {
    return logId === this.deps.logId && epochId === this.currentEpochId && sequence > this.lastSequence;
  }

  private cipherOf(epochId: string): IdCipher | undefined {
    let cipher = this.ciphers.get(epochId);
    const key = cipher ? undefined : this.deps.keyOf(epochId);
    if (key) this.ciphers.set(epochId, (cipher = new IdCipher(key, numberDigitsIn(epochId))));
    return cipher;
  }
}
