import { createCipheriv, createDecipheriv, createHash, createHmac, createSecretKey, type KeyObject } from "node:crypto";
import type { Runtime } from "../../runtime";
import { damaged, LogError } from "../errors";
import type { Head } from "./head";
import { type LogRow, POSITION_BYTES, type RowCipher, type RowKind } from "./rows";

export const KEY_BYTES = 32;
const SALT_BYTES = 16;
const TAG_BYTES = 16;
const MAX_CACHED_KEYS = 64;

function derive(key: Uint8Array, purpose: string): Buffer {
  return createHmac("sha256", key).update(purpose).digest();
}

export function keyCheckOf(key: Uint8Array | undefined, identity: string): string | null {
  if (key === undefined) return null;
  if (!ArrayBuffer.isView(key) || key.byteLength !== KEY_BYTES) {
    throw new LogError("bad-key", `An encryption key must be ${KEY_BYTES} bytes. readKeyFile gives one from a file.`);
  }
  return derive(key, `unanim key check ${identity}`).toString("hex", 0, 12);
}

function nonceOf(position: number, kind: RowKind): Buffer {
  const nonce = Buffer.alloc(12);
  nonce[0] = kind;
  nonce.writeUIntBE(position, nonce.length - POSITION_BYTES, POSITION_BYTES);
  return nonce;
}

/**
 * AES-256-GCM. Random nonces would wear out one key within days at full speed. So each writer derives a key of its own
 * from a random salt, and uses the row's position, which it never repeats, as the nonce.
 */
class GcmCipher implements RowCipher {
  private readonly keysBySalt = new Map<string, KeyObject>();
  private readonly salt: Buffer;
  private readonly writingKey: KeyObject;

  constructor(
    private readonly key: Uint8Array,
    private readonly identity: string,
    runtime: Runtime,
  ) {
    this.salt = createHash("sha256").update(runtime.randomToken(32)).digest().subarray(0, SALT_BYTES);
    this.writingKey = this.keyFor(this.salt.toString("hex"));
  }

  encrypt(position: number, kind: RowKind, content: Buffer): Buffer {
    const cipher = createCipheriv("aes-256-gcm", this.writingKey, nonceOf(position, kind));
    return Buffer.concat([this.salt, cipher.update(content), cipher.final(), cipher.getAuthTag()]);
  }

  decrypt({ position, kind, content }: LogRow): Buffer {
    try {
      const key = this.keyFor(content.toString("hex", 0, SALT_BYTES));
      const decipher = createDecipheriv("aes-256-gcm", key, nonceOf(position, kind), { authTagLength: TAG_BYTES });
      decipher.setAuthTag(content.subarray(-TAG_BYTES));
      const plain = decipher.update(content.subarray(SALT_BYTES, -TAG_BYTES));
      decipher.final();
      return plain;
    } catch {
      throw damaged(`the record at position ${position} was altered after it was encrypted`);
    }
  }

  private keyFor(salt: string): KeyObject {
    let key = this.keysBySalt.get(salt);
    if (!key) {
      if (this.keysBySalt.size === MAX_CACHED_KEYS) this.keysBySalt.clear();
      key = createSecretKey(derive(this.key, `unanim rows ${this.identity} ${salt}`));
      this.keysBySalt.set(salt, key);
    }
    return key;
  }
}

export function requireKey(head: Head, key: Uint8Array | undefined): void {
  if (keyCheckOf(key, head.identity) === head.keyCheck) return;
  if (key === undefined) throw new LogError("wrong-key", "The log is encrypted. Give its key (--key-file).");
  throw new LogError(
    "wrong-key",
    head.keyCheck === null
      ? 'A key was given, but the log is not encrypted. Leave the key out, or encrypt the log with "unanim log rekey".'
      : "The log is encrypted with another key. Give the key that it was last written with.",
  );
}

/** Refuses a wrong or missing key. Null means that the log is not encrypted. */
export function cipherFor(head: Head, key: Uint8Array | undefined, runtime: Runtime): RowCipher | null {
  requireKey(head, key);
  return key ? new GcmCipher(Buffer.from(key), head.identity, runtime) : null;
}
