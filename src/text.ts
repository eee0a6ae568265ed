export function messageOf(error: unknown): string {
  if (typeof error !== "object" || error === null) return String(error);
  // A refused dual-stack connection is an AggregateError with no message of its own.
  if ("message" in error && typeof error.message === "string" && error.message !== "") return error.message;
  if ("errors" in error && Array.isArray(error.errors)) return error.errors.map(messageOf).join("; ");
  return "code" in error ? String(error.code) : "an error with no message";
}

export function toError(thrown: unknown): Error {
  return thrown instanceof Error ? thrown : new Error(messageOf(thrown), { cause: thrown });
}

/** Cuts text to at most `maxBytes` of UTF-8, between characters. */
export function truncate(text: string, maxBytes: number): string {
  if (Buffer.byteLength(text) <= maxBytes) return text;
  const bytes = Buffer.alloc(maxBytes);
  const { written } = new TextEncoder().encodeInto(text, bytes);
  // A copy, since a slice would keep the whole text in memory for as long as the result is kept.
  return bytes.toString("utf8", 0, written);
}

/** Spells out the characters that could steer a terminal or reorder its text. */
export function printable(text: string): string {
  return text.replace(
    /[\p{Cc}\u2028-\u202e\u2066-\u2069]/gu,
    (character) => `\\u${character.charCodeAt(0).toString(16).padStart(4, "0")}`,
  );
}

/** Joins the lines of a message, such as a library's, so that text inside it cannot pass for another line of output. */
export function oneLine(text: string): string {
  const lines = text.split(/[\r\n]+/).map((line) => line.trim());
  return printable(lines.filter((line) => line !== "").join(" "));
}

/** A variable's value without the spaces, line end and pair of quotes that an environment file may leave around it. */
export function unquote(text: string): string {
  return text.trim().replace(/^(["'])(.*)\1$/s, "$2");
}

/** Quotes a caller's text for an error message: shortened, and with control characters escaped. */
export function quote(text: string): string {
  const shown = truncate(text, 80);
  return `"${printable(shown)}${shown === text ? "" : "..."}"`;
}

/** For a text that may quote a connection string, such as a usage error. */
export function hideConnectionStrings(text: string): string {
  return text
    .replace(/((?:postgres(?:ql)?|mysql|mariadb):\/\/)(?:[^\n]*?@)?\S*/gi, "$1...")
    .replace(/(password\s*=\s*)(?:'(?:\\.|[^\\'\n])*'?|(?:\\.|\S)+)/gi, "$1...");
}

/** Decodes a file that a person saved with any editor: UTF-8 or UTF-16, with or without a byte-order mark. */
export function decodeTextFile(bytes: Uint8Array): string {
  const [first, second] = bytes;
  const bigEndian = (first === 0xfe && second === 0xff) || (first === 0 && second !== 0);
  const littleEndian = (first === 0xff && second === 0xfe) || (first !== 0 && second === 0);
  const encoding = bigEndian ? "utf-16be" : littleEndian ? "utf-16le" : "utf-8";
  try {
    return new TextDecoder(encoding, { fatal: true }).decode(bytes).replace(/\r\n?/g, "\n");
  } catch {
    throw new Error("it is neither UTF-8 nor UTF-16 text; save it as UTF-8");
  }
}
