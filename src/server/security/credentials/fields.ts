import { decodeTextFile, messageOf } from "../../../text";
import { hasTemplate } from "./placeholders";

export interface Field {
  /** Without its double quotes. */
  readonly text: string;
  /** As it was written. */
  readonly raw: string;
  /** The spaces and commas before it. */
  readonly gap: string;
}

/** Scripts other than Latin, and emoji, need the two joiners between their own characters. */
const INVISIBLE = /[^\P{Cf}\u200c\u200d]|[\p{Cc}\u3164\ufffd]|(?<![^ -~])[\u200c\u200d]|^ï»¿/u;

export function linesOf(bytes: Uint8Array): string[] {
  try {
    return decodeTextFile(bytes).split("\n");
  } catch (error) {
    const lines = new TextDecoder().decode(bytes).split(/\r\n?|\n/);
    const index = lines.findIndex((line) => line.includes("\ufffd"));
    throw new Error(`line ${Math.max(index, 0) + 1}: ${messageOf(error)}`, { cause: error });
  }
}

/** Fields are parted by white space or commas, which double quotes protect. A field that starts with # ends the line. */
export function splitFields(line: string): Field[] {
  if (line.includes("\0"))
    throw new Error("there are zero bytes, as in a half-written file or a mixture of encodings; save it as UTF-8");
  if (/[\u0085\u2028\u2029]\s*[^\s#]/.test(line))
    throw new Error("there is a Unicode line separator; use a plain line end");
  const fields: Field[] = [];
  for (const [, gap = "", raw = ""] of line.matchAll(/([\s,]*)((?:"[^"]*"|[^\s,])+)/gy)) {
    if (raw.startsWith("#")) break;
    if (raw.split('"').length % 2 === 0) throw new Error("a quotation mark is not closed");
    // An apostrophe inside a name is no quotation mark.
    if (/[“”„]|(?:^|:)[‘’‚«»]/.test(raw)) throw new Error("there is a curly quotation mark; use straight double ones");
    if (INVISIBLE.test(raw) || (fields.length > 0 && gap === "\ufeff"))
      throw new Error("there is an invisible character; type the line again");
    fields.push({ text: raw.replaceAll('"', ""), raw, gap });
  }
  // A template may hold spaces, and so span fields.
  if (hasTemplate(fields.map(({ text }) => text).join(" ")))
    throw new Error("a variable or template was never expanded");
  return fields;
}
