// The two spellings of a libpq connection string. `URL` and pg-connection-string refuse several hosts, or a user with
// no host, and end the text at a "#".
import { isKeyword, type Parameters, refusedParameter } from "./keywords";

const SCHEME = /^postgres(?:ql)?:\/\//i;
const SHAPE =
  'it must look like postgres://USER:PASSWORD@HOST:PORT/DATABASE or "host=HOST dbname=DATABASE". ' +
  'In a URL, percent-encode any "@", "/", "?" or "&" of a name or password; otherwise quote a value that has spaces';
/** These are shown, by us or in the server's errors. */
const PUBLIC = ["host", "hostaddr", "dbname", "user", "service"] as const;

type Pair = [name: string, value: string];

interface ParsedString {
  readonly isUrl: boolean;
  /** The parameters that the string itself gives. */
  readonly parameters: Parameters;
  /** A phrase for each parameter that has no known name. */
  readonly unknown: string[];
}

export function parseString(text: string): ParsedString {
  const isUrl = SCHEME.test(text);
  const [place, pairs] = isUrl ? parseUrl(text.replace(SCHEME, "")) : [{}, keywordPairs(text)];
  const parameters: Parameters = { ...place, ...Object.fromEntries(pairs.filter(([name]) => isKeyword(name))) };
  for (const name of PUBLIC) {
    const runsOn = /(?:password|pwd)\s*=|:\/\//i.test(parameters[name] ?? "");
    if (runsOn) throw refusedParameter(`the value of ${name} runs into another parameter; ${SHAPE}`);
  }
  return { isUrl, parameters, unknown: describeUnknown(pairs) };
}

function keywordPairs(text: string): Pair[] {
  const pair = /([^\s=]+)\s*=\s*(?:'((?:\\.|[^\\'])*)'|(?!')((?:\\.|[^\\\s])*)(?=\s|$))\s*/sy;
  const pairs: Pair[] = [];
  do {
    const [, name, quoted, bare = ""] = pair.exec(text) ?? [];
    if (name === undefined) throw refusedParameter(SHAPE);
    pairs.push([name, (quoted ?? bare).replace(/\\(.)/gs, "$1")]);
  } while (pair.lastIndex < text.length);
  return pairs;
}

function parseUrl(text: string): [Parameters, Pair[]] {
  // A password may hold a bare "?" and a parameter a bare "@", so only a known name shows where the parameters begin.
  const queryAt = [...text.matchAll(/\?(\w+)=/g)].find(([, name = ""]) => isKeyword(name))?.index;
  const [authority] = splitAt(text.slice(0, queryAt), "/");
  const hostsAt = authority.lastIndexOf("@") + 1;
  const [user, password] = splitAt(authority.slice(0, Math.max(0, hostsAt - 1)), ":");
  const [place, query] = splitAt(text.slice(hostsAt), "?");
  const [hostList, dbname] = splitAt(place, "/");
  // A bare "/" in a password, or one too many after the scheme, leaves the password's closing "@" behind the hosts.
  const lastAt = text.lastIndexOf("@", queryAt);
  if (lastAt >= hostsAt && text.slice(0, lastAt).includes(":")) throw refusedParameter(SHAPE);

  const addresses = hostList.split(",").map((address) => {
    const [, bracketed, name, port = ""] = /^(?:\[([^\]]+)\]|([^:[]*))(?::(.*))?$/s.exec(address) ?? [];
    if (bracketed === undefined && name === undefined)
      throw refusedParameter("an IPv6 address must stand in square brackets");
    return { host: bracketed ?? name, port };
  });
  const [host, port] = [addresses.map(({ host }) => host).join(), addresses.map(({ port }) => port).join()];
  const given = Object.entries({ user, password, host, port, dbname }).filter(([, value]) => value !== "");
  const pairs = query.split("&").filter(Boolean).map(queryPair);
  return [
    Object.fromEntries(given.map(([name, value]) => [name, decode(value)])),
    pairs.filter(([, value]) => value !== ""),
  ];
}

/** A "+" is a space, as it is for the pg driver. */
function queryPair(text: string): Pair {
  const [name, value] = splitAt(text.replaceAll("+", " "), "=");
  return [decode(name), decode(value)];
}

function describeUnknown(pairs: Pair[]): string[] {
  const passwordAt = pairs.findIndex(([name]) => name.endsWith("password"));
  return pairs.flatMap(([name], index) => {
    if (isKeyword(name)) return [];
    const mayBeSecret = (passwordAt >= 0 && index > passwordAt) || !/^\w{1,40}$/.test(name);
    return mayBeSecret
      ? `parameter number ${index + 1} is unknown, or is part of the password; ${SHAPE}`
      : `there is no parameter "${name}"`;
  });
}

function splitAt(text: string, separator: string): [string, string] {
  const at = text.indexOf(separator);
  return at < 0 ? [text, ""] : [text.slice(0, at), text.slice(at + 1)];
}

/** A "%" that begins no escape stands for itself, as it does for the pg driver. */
function decode(text: string): string {
  try {
    if (!text.includes("%00")) return text.replace(/(%[0-9a-f]{2})+/gi, decodeURIComponent);
  } catch {
    // Reported below.
  }
  throw refusedParameter('a percent-encoded value is not text; write a "%" of its own as %25');
}
