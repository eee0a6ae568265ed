import { existsSync } from "node:fs";
import { homedir } from "node:os";
import { isAbsolute, join, resolve } from "node:path";
import { quote, unquote } from "../text";
import { OptionError, type Warn } from "./option-names";

const HOME = /^~(?=$|[/\\])/;

/** Signs that a path was written for a shell, and that no shell has expanded it. */
const LEFTOVERS: readonly (readonly [RegExp, string])[] = [
  [/\$[{(]|\$[A-Za-z_]{2}|(^|\/)\$[A-Za-z]|%[A-Z_]{2,}%|^%[A-Za-z](\/|$)|\{\{/, "a variable that nothing has expanded"],
  [/(^|\/)undefined(\/|$)/, '"undefined", from a variable that is not set'],
  [/^~/, "a ~ that cannot be expanded"],
  [/^["'`\u2018\u201c]|["\u201d]$/, "a stray quotation mark"],
  [/[\u200b\u200e\u200f\u2060\ufeff]/, "an invisible character"],
  // The log itself says where a PostgreSQL URL belongs.
  [/^(?!postgres)[a-z][a-z\d+]+:\/\//i, "a URL, where only a path on this host will do"],
];
const COMMENT = [/\s#(?!\d)/, "a comment, which an environment file allows only on a line of its own"] as const;

interface PathSource {
  /** The flag, variable or option, for messages. */
  readonly name: string;
  /** Environment files pass on quotes, spaces and comments. On a command line those are meant. */
  readonly isVariable?: boolean;
}

/**
 * Cleans up a path that no shell may have read, by expanding `~` and removing what an environment file leaves around
 * it. A path that exists exactly as typed is kept, since a server may have put its log there. Messages repeat only such
 * a path, because any other text may be a pasted secret.
 */
export function readPath(typed: string, { name, isVariable }: PathSource, warn: Warn): string {
  const meant = expandHome(isVariable ? unquote(typed) : typed.replace(/[\r\n]+$/, ""));
  const leftovers = isVariable ? [...LEFTOVERS, COMMENT] : LEFTOVERS;
  const leftoverIn = (path: string): string | undefined => leftovers.find(([sign]) => sign.test(path))?.[1];

  if (meant !== typed && existsSync(typed)) {
    const [literal, other] = [quote(resolve(typed)), quote(resolve(meant))];
    if (existsSync(meant)) {
      throw new OptionError(`${name} could mean ${literal} or ${other}, and both exist; give the full path of one`);
    }
    warn(`${name} is taken as it is written, because ${literal} exists; if ${other} was meant, move it there`);
    return resolve(typed);
  }
  if (meant === "") throw new OptionError(`${name} is empty; give a path`);
  const leftover = leftoverIn(missingPartOf(meant));
  if (leftover === undefined) return meant;
  throw new OptionError(`${name} holds ${leftover}; write the full path or, if that is its real name, create it first`);
}

function expandHome(path: string): string {
  return HOME.test(path) && isAbsolute(homedir()) ? join(homedir(), path.slice(1)) : path;
}

/** What follows the longest beginning of the path that exists. */
function missingPartOf(path: string): string {
  const ends = [...path.matchAll(/[/\\]|$/g)].map(({ index }) => index);
  return path.slice(ends.findLast((end) => existsSync(path.slice(0, end))) ?? 0);
}
