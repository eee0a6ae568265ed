import type { AccessRole } from "../identity";
import type { Field } from "./fields";
import { isVariable } from "./placeholders";

const QUOTE_THE_NAME = 'put double quotes around a common name with spaces, as in "cert:Billing Service"';
const FOR_ANY = "a client with no resources listed may serve any";
const IF_A_NAME = "if it is a resource's name, put it in double quotes";

/**
 * The resources that follow a proof; undefined means any. Where a field was probably not meant as a name, the line is
 * refused: to guess what was meant instead would give rights that nobody wrote down.
 */
export function parseResources(role: AccessRole, proof: Field, fields: readonly Field[]): Set<string> | undefined {
  if (fields.some(({ text }) => /^(?:token|sha256|cert):/i.test(text))) {
    throw new Error("there are two proofs; give each a line of its own");
  }
  const named = /^sha256:/i.test(proof.text) ? withoutChecksumSource(role, fields) : fields;
  const [first] = named;
  if (!first) return undefined;
  const isBareCommonName = /^cert:[^"]+$/i.test(proof.raw);
  if (role !== "client") {
    throw new Error(`only a client can be limited to resources${isBareCommonName ? `; ${QUOTE_THE_NAME}` : ""}`);
  }
  if (isBareCommonName && continuesName(proof.text.slice("cert:".length), first)) {
    throw new Error(
      `it is unclear where the common name ends; ${QUOTE_THE_NAME}, or around a single word if resources follow`,
    );
  }
  named.forEach(checkResource);
  return new Set(named.map(({ text }) => text));
}

/** After the hash, `sha256sum` prints what it read: "-" for its standard input, or a file's name. */
function withoutChecksumSource(role: AccessRole, fields: readonly Field[]): readonly Field[] {
  const [first, ...rest] = fields;
  const isInput = first?.raw === "-" || first?.raw === "*-";
  if (isInput && (role !== "client" || rest.length > 0)) return rest;
  if (isInput) throw new Error(`remove the "-" that sha256sum prints after the hash; ${FOR_ANY}`);
  if (/^(?: \*.| {2}(?:[.~]*\/|token$|[^"]*\.(?:txt|token|secret)$))/.test(`${first?.gap}${first?.raw}`)) {
    throw new Error(`remove the file's name that sha256sum prints after the hash; ${IF_A_NAME}`);
  }
  return fields;
}

/** Two capitalised words with one space between them read as a title, and not as a name and a resource. */
function continuesName(word: string, { gap, raw }: Field): boolean {
  if (!/^,?[ \u00a0]$/.test(gap) || word.includes(".") || word.toLowerCase() === raw.toLowerCase()) return false;
  return (/^\p{Lu}/u.test(word) && /^\p{Lu}/u.test(raw)) || raw === "service";
}

function checkResource({ text, raw }: Field): void {
  if (/^\*|\*$/.test(text)) throw new Error(`there are no wildcards; list each resource, or none: ${FOR_ANY}`);
  if (isVariable(text)) throw new Error("a variable or placeholder was never replaced");
  if (raw.includes('"') && !/^\[|\]$|"[;|]/.test(raw)) return;
  if (/^(?:[-–—]+|all|any)$/i.test(raw))
    throw new Error(`"-", "all" and "any" mean nothing here: ${FOR_ANY}; ${IF_A_NAME}`);
  if (/^(?:\/[/*]|;)|#$/.test(raw)) throw new Error("a comment starts with a space and #");
  if (/[;|，、；]|^[[({'`]|['`>]$|^[\\&+]$|\\[rn]$|^resources?[=:]/i.test(raw)) {
    throw new Error(`part resources with spaces or commas, with no other marks around them; ${IF_A_NAME}`);
  }
}
