import { lineAt } from "../../input/pasted-text";

export interface PemBlock {
  /** Such as CERTIFICATE. */
  readonly label: string;
  /** The block as OpenSSL would write it. */
  readonly pem: string;
  /** Where it begins in the text that was given. */
  readonly line: number;
}

// Word processors turn hyphens into dashes, and YAML may fold a line in the middle of a label.
const BOUNDARY = /[-\u2010-\u2015]{2,5}(BEGIN|END)\s+([A-Z0-9][A-Z0-9\s]{0,80})[-\u2010-\u2015]{2,5}/g;
const LINE_END = /[\r\n\u0085\u2028\u2029]|\\[rn]/;
/** In a quoted string with spelt-out line ends, YAML wraps anywhere, even within a BEGIN line. */
const CONTINUATION = /\\\r?\n\s*(?:\\(?= ))?/g;
const COMMENT = /^\s*(?:#|;|\/\/)/;
/** What may stand before a block on its line: punctuation, or the name of a variable or a YAML key. */
const LEAD_IN = /^(?:.*[=:])?[\s"'`‘’“”$,[|>\\-]*$/;
/** White space, and line ends that a shell, JSON or YAML has spelt out or escaped. */
const SPACING = /\\{1,2}[rnt]|\\(?=[\s/])|[\s\u0085]/g;

/**
 * The blocks of a text, however it was indented, folded or escaped. OpenSSL passes over what it cannot read, which
 * loses authorities in silence; this throws, with the line. Only a block that is commented out is passed over.
 */
export function pemBlocks(given: string): PemBlock[] {
  const text = given.includes("-\\n") ? given.replace(CONTINUATION, "") : given;
  const blocks: PemBlock[] = [];
  const isFolded = !/[\r\n]/.test(text.trim());
  let open: { label: string; line: number; isComment: boolean } | undefined;
  let [line, position] = [1, 0];
  for (const { 0: boundary, 1: edge, 2: words = "", index } of text.matchAll(BOUNDARY)) {
    const before = text.slice(position, index);
    line += lineAt(before, before.length) - 1;
    const label = words.trim().replace(/\s+/g, " ");
    const leadIn = before.split(LINE_END).at(-1) ?? "";
    if (edge === "BEGIN") {
      if (open && !open.isComment) throw cutShort(open);
      const isComment = COMMENT.test(leadIn) || (open !== undefined && leadIn === before);
      if (!isComment && !isFolded && !LEAD_IN.test(leadIn)) throw new Error(`line ${line}: there is text before BEGIN`);
      open = { label, line, isComment };
    } else if (open) {
      if (!open.isComment) {
        if (label !== open.label) throw cutShort(open);
        blocks.push(blockOf(label, before, open.line));
      }
      open = undefined;
    } else if (!COMMENT.test(leadIn)) {
      throw new Error(`line ${line}: the ${label} that ends here has no BEGIN line`);
    }
    line += lineAt(boundary, boundary.length) - 1;
    position = index + boundary.length;
  }
  if (open && !open.isComment) throw cutShort(open);
  const stump = /^[ \t]*(?:-----B[A-Z -]*$|-{1,5}(?![^]))/m.exec(text.slice(position));
  if (stump) throw new Error(`line ${lineAt(text, position + stump.index)}: the BEGIN line is cut short`);
  return blocks;
}

export function toPem(label: string, der: Buffer): string {
  return `-----BEGIN ${label}-----\n${der.toString("base64").replace(/.{1,64}/g, "$&\n")}-----END ${label}-----\n`;
}

/** The bytes of a text that is all base64, if it is. */
export function decodeBase64(text: string): Buffer | undefined {
  const digits = text.replace(SPACING, "");
  return /^[A-Za-z0-9+/]+={0,2}$/.test(digits) ? Buffer.from(digits, "base64") : undefined;
}

function blockOf(label: string, body: string, line: number): PemBlock {
  // The older kind of encrypted key says so in a header, and not in its label.
  if (/Proc-Type:\s*4,ENCRYPTED/.test(body)) return { label: "ENCRYPTED PRIVATE KEY", line, pem: "" };
  return { label, line, pem: toPem(label, decodeBody(body, line)) };
}

function decodeBody(body: string, line: number): Buffer {
  const bytes = decodeBase64(body);
  if (bytes) return bytes;
  const stray = body.replace(SPACING, (spacing) => " ".repeat(spacing.length)).search(/[^A-Za-z0-9+/= ]/);
  if (stray < 0) throw new Error(`line ${line}: the block that begins here is empty or damaged`);
  throw new Error(`line ${line + lineAt(body, stray) - 1}: there is a character that is not base64`);
}

function cutShort({ label, line }: { label: string; line: number }): Error {
  return new Error(`line ${line}: the ${label} that begins here has no END line; it may be cut short`);
}
