import { messageOf } from "../../../text";
import { ACCESS_ROLES, type Identity } from "../identity";
import { type Field, linesOf, splitFields } from "./fields";
import { isVariable } from "./placeholders";
import { parseProof } from "./proofs";
import { parseResources } from "./resources";

const SYNTAX = "NAME ROLE token:SECRET|sha256:HEX|cert:COMMON-NAME [RESOURCE...]";
/** An empty file is more often an accident than a wish, so admitting nobody has to be spelt out. */
const DENY_ALL = "deny all";

/** Identities by proof: `tokenProof` or `certificateProof`. */
export type Credentials = ReadonlyMap<string, Identity>;

/** Errors give the line's number and never its text, since any field of a mistyped line may be a secret. */
export function parseCredentials(bytes: Uint8Array): Credentials {
  const credentials = new Map<string, Identity>();
  let deniesAll = false;
  for (const [index, line] of linesOf(bytes).entries()) {
    try {
      const fields = splitFields(line);
      if (fields.length === 0) continue;
      if (textOf(fields).toLowerCase() === DENY_ALL) {
        deniesAll = true;
      } else {
        const { proof, identity } = parseEntry(fields);
        if (credentials.has(proof)) throw new Error("an earlier line has the same token or certificate name");
        credentials.set(proof, identity);
      }
      if (deniesAll && credentials.size > 0) throw new Error(`"${DENY_ALL}" must be the only entry`);
    } catch (error) {
      throw new Error(`line ${index + 1}: ${messageOf(error)}`, { cause: error });
    }
  }
  if (credentials.size === 0 && !deniesAll) {
    throw new Error(`it has no entry; each line is ${SYNTAX}, or write "${DENY_ALL}" to admit nobody`);
  }
  return credentials;
}

export function parseEntry(fields: readonly Field[]): { proof: string; identity: Identity } {
  const [nameField, roleField, proofField, ...rest] = fields;
  const name = nameField?.text ?? "";
  // Such a line was meant to be switched off, and would otherwise still admit its token.
  if (/^(?:\/[/*]|--|<!--|[;＃])/.test(nameField?.raw ?? "")) throw new Error("only # starts a comment");
  if (!roleField || !proofField || name === "") throw new Error(`expected ${SYNTAX}`);
  if (name.startsWith("'")) throw new Error("single quotes protect nothing here; leave them out, or use double quotes");
  if (isVariable(name)) throw new Error("a variable or placeholder was never replaced");
  const role = ACCESS_ROLES.find((known) => known === roleField.text.toLowerCase());
  if (!role) throw new Error(`the second field must be the role: ${ACCESS_ROLES.join(", ")}`);
  if (/^token:/i.test(name)) throw new Error("the first field is a name, which is logged, so it cannot be a token");
  const proof = parseProof(proofField);
  const resources = parseResources(role, proofField, rest);
  return { proof, identity: { name, isAdmin: role === "admin", roles: [role], resources } };
}

/**
 * Throws if the file stops in the middle of a line that the one in use has whole. What is left may well parse: as a
 * shorter token, or as a client that has lost its list of resources and so may serve any.
 */
export function checkNotCutShort(inUse: Uint8Array, next: Uint8Array): void {
  const lines = linesOf(next);
  const fields = splitFields(lines.at(-1) ?? "");
  const [last, earlierLines] = [textOf(fields), linesOf(inUse)];
  const earlier = earlierLines.map((line) => textOf(splitFields(line)));
  if (last === "" || earlier.includes(last)) return;
  // If the file in use has no final line end either, a missing one is no sign of a half-written file. A shorter list of
  // resources then counts as a deliberate revocation.
  const mayNarrow = fields.length > 3 && earlierLines.at(-1) !== "";
  if (earlier.some((line) => line.startsWith(last) && !(mayNarrow && line.startsWith(`${last} `)))) {
    throw new Error(`line ${lines.length}: it looks half-written; if the line is whole, put a line end after it`);
  }
}

function textOf(fields: readonly Field[]): string {
  return fields.map(({ text }) => text).join(" ");
}
