import { existsSync } from "node:fs";
import { isIP } from "node:net";
import { type Parameters, refusedParameter } from "./keywords";

const DEFAULT_PORT = 5432;
/** libpq's default is fixed when it is built: the first in Linux distributions, and the second elsewhere. */
const DEFAULT_SOCKET_FOLDER = existsSync("/var/run/postgresql") ? "/var/run/postgresql" : "/tmp";

export interface Host {
  /** What is dialled: a name, an address or the folder of a socket. Empty for the default. */
  readonly address: string;
  /** What the certificate and the password file call it. */
  readonly name: string;
  readonly port: number;
}

export function hostsOf({ host, hostaddr, port }: Parameters): Host[] {
  const [names, addresses, ports] = [listOf(host), listOf(hostaddr), listOf(port)];
  const count = Math.max(1, names.length, addresses.length);
  if (host && hostaddr && names.length !== addresses.length)
    throw refusedParameter("host and hostaddr must list equally many");
  if (ports.length > 1 && ports.length !== count)
    throw refusedParameter("port must list one port, or one for each host");
  if (addresses.some((address) => address && !isIP(address)))
    throw refusedParameter("hostaddr must be a numeric address");
  if (names.some((name) => name.startsWith("@")))
    throw refusedParameter('a host that begins with "@" is not supported');
  return Array.from({ length: count }, (_, index) => {
    const address = addresses[index] || names[index] || "";
    const name = names[index] || address;
    return {
      address,
      name: name === "" || name === DEFAULT_SOCKET_FOLDER ? "localhost" : name,
      port: portOf(ports[ports.length > 1 ? index : 0]),
    };
  });
}

/** With no host, libpq dials its default socket and the pg driver dials localhost. So both are tried, in that order. */
export function addressesOf({ address, port }: Host): string[] {
  if (address !== "") return [address];
  return existsSync(`${DEFAULT_SOCKET_FOLDER}/.s.PGSQL.${port}`) ? [DEFAULT_SOCKET_FOLDER, "localhost"] : ["localhost"];
}

/** A URL with only the parameters that say where the database is. */
export function showPlace({ user, host = "", hostaddr, port = "", dbname, service }: Parameters): string {
  const [names, ports] = [listOf(host), listOf(port)];
  const fitsInFront = names.length > 0 && ports.length <= names.length && !/[/@\s]/.test(host);
  const addresses = names.map((name, index) => {
    const shownPort = ports[ports.length > 1 ? index : 0];
    return (name.includes(":") ? `[${name}]` : encodeURIComponent(name)) + (shownPort ? `:${shownPort}` : "");
  });
  const others = Object.entries({ ...(!fitsInFront && { host, port }), hostaddr, service });
  const query = others.flatMap(([name, value]) => (value ? [`${name}=${encodeURIComponent(value)}`] : [])).join("&");
  const front = (user ? `${encodeURIComponent(user)}@` : "") + (fitsInFront ? addresses.join() : "");
  return `postgres://${front}${dbname ? `/${encodeURIComponent(dbname)}` : ""}${query && `?${query}`}`;
}

function listOf(text: string | undefined): string[] {
  return text ? text.split(",") : [];
}

function portOf(text: string | undefined): number {
  if (!text) return DEFAULT_PORT;
  const port = /^\s*\d+\s*$/.test(text) ? Number(text) : 0;
  if (port >= 1 && port <= 65_535) return port;
  throw refusedParameter('a port must be a number from 1 to 65535. In a URL, percent-encode any "/" of the password');
}
