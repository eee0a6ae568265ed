import { createHash } from "node:crypto";

/** A short stand-in for an identity, since a receipt is logged with every decision. */
export function fingerprint(identity: string): string {
  return createHash("sha256").update(identity).digest("base64url").slice(0, 8);
}
