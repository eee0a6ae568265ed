import type { Credentials } from "./credentials-file";
import { isPlaceholderToken } from "./placeholders";
import { certificateProof, tokenProof } from "./proofs";

/** Unauthenticated callers choose the text that these patterns run on, so its length is limited. */
const LONGEST_EXAMINED = 256;

/** What is probably wrong with a token that is not on file, to follow the refusal. It never repeats the token. */
export function tokenHint(credentials: Credentials, token: string): string {
  if (token.length > LONGEST_EXAMINED) return "";
  if (isPlaceholderToken(token)) return ", which is a placeholder or a variable that was never expanded";
  if (/^sha256:/i.test(token)) return "; send the token, not its hash";
  if (/^(?:["']|bearer |token:)/i.test(token)) return "; send it without quotation marks or a prefix";
  const decoded = Buffer.from(token, "base64").toString().trim();
  return credentials.has(tokenProof(decoded)) ? "; decode it from base64 first" : "";
}

/** Only the certificate can show that `cert:night shift` was one name, and not a name and a resource. */
export function commonNameHint(credentials: Credentials, commonName: string): string {
  const [first = "", second = ""] = commonName.split(/[\s,]+/);
  const isSplit = second !== "" && credentials.get(certificateProof(first))?.resources?.has(second) === true;
  return isSplit ? "; its line in the credentials file needs double quotes around the whole name" : "";
}
