import { createHash } from "node:crypto";
import type { Field } from "./fields";
import { isPlaceholderToken, isVariable, PUBLIC_TOKENS } from "./placeholders";

const SHORTEST_TOKEN = 16;
const MAKE_ONE = "make one with `unanim token`";

/** Looking a token up by its hash tells a timing observer nothing about the tokens on file. */
export function tokenProof(token: string): string {
  return `sha256:${createHash("sha256").update(token).digest("hex")}`;
}

/**
 * The hashes under which a token may be on file. People hash a token with the line end that `echo` or an editor adds.
 * That is safe to accept, because no token holds a line end.
 */
export function* tokenProofs(token: string): Generator<string> {
  for (const lineEnd of ["", "\n", "\r\n"]) yield tokenProof(token + lineEnd);
}

export function certificateProof(commonName: string): string {
  return `cert:${commonName}`;
}

const PUBLIC_PROOFS = new Set(PUBLIC_TOKENS.flatMap((token) => [...tokenProofs(token)]));

/** The key under which the third field of a line is looked up. */
export function parseProof({ text, raw }: Field): string {
  if (/^(?:\w+:)?'.*'$|^'\w+:|^(?:cert|sha256):'/i.test(text)) {
    throw new Error("single quotes protect nothing here; leave them out, or use double quotes");
  }
  const [, kind = "", value = ""] = /^(token|sha256|cert):(.*)$/i.exec(text) ?? [];
  if (kind === "") throw new Error("the third field must start with token:, sha256: or cert:");
  if (value === "") throw new Error("nothing follows the colon: a variable was empty, or there is a space after it");
  if (isVariable(value)) throw new Error("a variable or placeholder was never replaced");
  if (kind.toLowerCase() === "cert") return parseCommonName(value);
  const proof = kind.toLowerCase() === "token" ? parseToken(value, raw) : parseHash(value);
  if (PUBLIC_PROOFS.has(proof))
    throw new Error(`anyone can guess this token: it is empty, or a sample from the manual; ${MAKE_ONE}`);
  return proof;
}

function parseToken(token: string, raw: string): string {
  if (isPlaceholderToken(token)) throw new Error(`the token is a placeholder, or a reference to a secret; ${MAKE_ONE}`);
  if (/^bearer\b(?: |$)/i.test(token)) throw new Error("leave out the word Bearer");
  if (!/^[\x21-\x7e]+$/.test(token)) throw new Error("a token is ASCII, without spaces");
  if (token.length < SHORTEST_TOKEN)
    throw new Error(`a token needs at least ${SHORTEST_TOKEN} characters, and ends at a space or comma`);
  if (!raw.includes(token)) throw new Error("a token cannot hold double quotes; give its hash with sha256:");
  if (/^[\w+/=-]+(?:;|(?:\\[rn])+)$|^[0-9a-f]{16,}[;|#]/.test(token)) {
    throw new Error("the token runs into a separator or a spelt-out line end; part the fields with spaces");
  }
  if (/^(?:token|sha256):/i.test(token)) throw new Error("the proof has two prefixes; keep one");
  return tokenProof(token);
}

function parseHash(digits: string): string {
  if (!/^[0-9a-f]{64}$/i.test(digits)) throw new Error("sha256: takes the 64 hex digits of a token's hash");
  return `sha256:${digits.toLowerCase()}`;
}

function parseCommonName(name: string): string {
  if (/^\*$|^(?:subject|\/?(?:CN|C|O|OU)) ?=|\.(?:pem|crt|cer)$/i.test(name) || name === "COMMON-NAME") {
    throw new Error("cert: takes one common name, not a subject, a file's name or a pattern");
  }
  return certificateProof(name);
}
