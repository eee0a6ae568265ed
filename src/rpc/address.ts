import { BlockList, isIP, isIPv6 } from "node:net";
import { hideConnectionStrings, quote } from "../text";

export interface Address {
  readonly host: string;
  readonly port: number;
  /** It was written with grpcs://. */
  readonly wantsTls: boolean;
}

const DEFAULT_HOST = "127.0.0.1";
const DEFAULT_PORT = 7420;
export const DEFAULT_HTTP_PORT = 7421;
export const DEFAULT_ADDRESS = `${DEFAULT_HOST}:${DEFAULT_PORT}`;

const ADDRESS = /^(?:(grpcs?|https?):\/\/)?(?:\[([0-9A-Fa-f:.]+)\]|([A-Za-z0-9_][A-Za-z0-9._-]{0,252})):(\d{1,5})\/?$/;

const loopback = new BlockList();
loopback.addSubnet("127.0.0.0", 8);
loopback.addAddress("::1", "ipv6");

const wildcard = new BlockList();
wildcard.addAddress("0.0.0.0");
wildcard.addAddress("::", "ipv6");

/** What a missing variable or a mistaken switch leaves, and numbers that the resolver would turn into some address. */
const NOT_A_HOST = /^(undefined|null|none|nan|true|false|yes|no|on|off|[\d.]+)$/i;

/** Reads the normal form, which every release understands. What people type goes through `normalizeAddress` first. */
export function parseAddress(text: string): Address {
  const [, scheme, ipv6, name, port] = ADDRESS.exec(text.trim()) ?? [];
  const host = ipv6 ?? name;
  if (host === undefined || Number(port) > 65_535 || (ipv6 !== undefined && !isIPv6(ipv6))) {
    throw notAnAddress(text);
  }
  return { host, port: Number(port), wantsTls: scheme === "grpcs" || scheme === "https" };
}

function notAnAddress(text: string): RangeError {
  const shown = hideConnectionStrings(text.replace(/^(\s*\w+:\/\/)?.*@/s, "$1...@"));
  return new RangeError(`${quote(shown)} is not an address; write HOST:PORT, such as localhost:7420 or [::1]:7420`);
}

/**
 * Fills in a missing host or port, and lowers the scheme. An address that is already in the normal form comes back
 * letter for letter, because a log whose URL changes counts as migrated.
 */
export function normalizeAddress(typed: string, defaultPort = DEFAULT_PORT): string {
  if (typeof typed !== "string" || typed.includes("@")) throw notAnAddress(String(typed));
  const [, scheme = "", rest = "", slash = ""] = /^([a-z]+:\/\/)?(.*?)(\/?)$/is.exec(typed.trim()) ?? [];
  const port = (): number => {
    // In a URL these schemes mean 80 and 443, and a server's own default is neither.
    if (!/^http/i.test(scheme)) return defaultPort;
    throw new RangeError(`${quote(typed)} needs a port, such as ${/s:/i.test(scheme) ? 443 : 80} or ${DEFAULT_PORT}`);
  };
  let hostAndPort = rest;
  if (/^(:\d|[1-9])\d*$/.test(rest)) hostAndPort = `${DEFAULT_HOST}:${rest.replace(":", "")}`;
  else if (isIPv6(rest)) {
    if (isIPv6(rest.replace(/:\d+$/, "")) && /:\d+$/.test(rest)) {
      throw new RangeError(`${quote(typed)} may or may not end in a port; put the host in brackets, as in [::1]:7420`);
    }
    hostAndPort = `[${rest}]:${port()}`;
  } else if (isIP(rest) || (/^(\[.*\]|[^:]+)$/.test(rest) && !NOT_A_HOST.test(rest))) hostAndPort = `${rest}:${port()}`;

  const url = scheme.toLowerCase() + hostAndPort + slash;
  try {
    parseAddress(url);
  } catch {
    throw notAnAddress(typed);
  }
  return url;
}

/** The normal form of an address to dial. */
export function dialledAddress(typed: string, defaultPort = DEFAULT_PORT): string {
  const url = normalizeAddress(typed, defaultPort);
  if (parseAddress(url).port !== 0) return url;
  throw new RangeError(`${quote(url)} cannot be dialled, since no server has port 0; give the port that it listens on`);
}

/** The normal form of an address that other hosts are told to dial. */
export function advertisedAddress(typed: string, defaultPort = DEFAULT_PORT): string {
  const url = dialledAddress(typed, defaultPort);
  const { host } = parseAddress(url);
  if (typed.includes(host)) return url;
  throw new RangeError(`${quote(typed)} names no host that others can dial; give this host's name or address`);
}

/** Whether it stands for every interface of a host. */
export function isWildcard(host: string): boolean {
  return isIP(host) ? wildcard.check(host, isIPv6(host) ? "ipv6" : "ipv4") : /^0[0.]*$/.test(host);
}

export function formatAddress({ host, port }: Pick<Address, "host" | "port">): string {
  return isIPv6(host) ? `[${host}]:${port}` : `${host}:${port}`;
}

export function isLoopback(host: string): boolean {
  if (isIP(host)) return loopback.check(host, isIPv6(host) ? "ipv6" : "ipv4");
  return host.toLowerCase() === "localhost";
}

/** A list, or a text of addresses parted by commas. Gives their normal forms. */
export function parseAddressList(addresses: string | readonly string[]): string[] {
  const texts: unknown[] = Array.isArray(addresses) ? addresses : [addresses];
  const list = texts.flatMap((text) => {
    if (typeof text !== "string") throw notAnAddress(String(text));
    return text.split(",");
  });
  const urls = list.map((url) => url.trim()).filter((url) => url !== "");
  if (urls.length === 0) throw new RangeError("no address is given; write HOST:PORT, such as localhost:7420");
  // Otherwise "db1,7500" would be two servers, neither of them the one that was meant.
  const port = urls.find(
    (url, at) => /^\d+$/.test(url) && /^[^:]*[^:\d][^:]*$/.test(urls[at - 1]?.replace(/^\w+:\/\//, "") ?? ""),
  );
  if (port !== undefined) throw new RangeError(`a comma parts the port ${port} from its host; write HOST:PORT`);
  return [...new Set(urls.map((url) => dialledAddress(url)))];
}

/** Once any address asks for TLS, all get it, and so does every address that a redirect names. */
export function wantsTls(urls: readonly string[]): boolean {
  return urls.some((url) => parseAddress(url).wantsTls);
}
