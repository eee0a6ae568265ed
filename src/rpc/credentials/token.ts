import { lineAt, unwrapSecret } from "../../input/pasted-text";
import { Refusal } from "../../refusal";
import { messageOf } from "../../text";

/** What comes along when a token is copied from an environment file, a header or the credentials file. */
const PREFIX = /^(?:(?:export +)?UNANIM_TOKEN *= *|authorization: *|bearer\s+|token: *(?=\S{16}))/i;

/** The token in a pasted text. `source` says where the text is from, since an error never repeats it. */
export function parseToken(source: string, text: unknown): string {
  try {
    if (typeof text !== "string") throw new Error("it is not a string");
    return tokenIn(text);
  } catch (error) {
    throw new Refusal("UNAUTHENTICATED", `${source} cannot be used: ${messageOf(error)}`);
  }
}

function tokenIn(text: string): string {
  const [first, second] = text.matchAll(/[^\s\p{Cf}][^\r\n]*/gu);
  if (!first) throw new Error("it is empty");
  if (second) throw new Error(`line ${lineAt(text, second.index)}: there is more than one line; keep only the token`);
  const token = withoutWrapping(first[0]);
  if (/^[\x21-\x7e]+$/.test(token)) return token;
  const problem = /\s/.test(token) ? "a space" : "a character that is invisible or not ASCII";
  throw new Error(`line ${lineAt(text, first.index)}: it has ${problem}, which no token has`);
}

function withoutWrapping(line: string): string {
  const unquoted = unwrapSecret(line).replace(/^["'‘“]((?:authorization:|bearer\s|token:).+)["'’”]$/i, "$1");
  return PREFIX.test(unquoted) ? withoutWrapping(unquoted.replace(PREFIX, "")) : unquoted;
}
