import { createHash } from "node:crypto";

const MOST_ENTRIES = 32;

/**
 * Remembers what was recently made from some texts or bytes. Reading a bundle of authorities blocks the event loop for
 * hundreds of milliseconds, which a redial cannot spare. The key is the content, so a renewed file is never missed.
 */
export class ContentCache<Value> {
  private readonly values = new Map<string, Value>();

  get(inputs: readonly unknown[], make: () => Value): Value {
    const hash = createHash("sha256");
    for (const input of inputs) {
      if (input === undefined) hash.update("none;");
      else if (typeof input !== "string" && !Buffer.isBuffer(input)) return make();
      else hash.update(`${Buffer.byteLength(input)};`).update(input);
    }
    const key = hash.digest("base64");
    const value = this.values.get(key) ?? make();
    this.values.delete(key);
    this.values.set(key, value);
    const [oldest] = this.values.keys();
    if (oldest !== undefined && this.values.size > MOST_ENTRIES) this.values.delete(oldest);
    return value;
  }
}
