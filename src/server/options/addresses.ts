import { OptionError, type Warn } from "../../input/option-names";
import {
  type Address,
  advertisedAddress,
  DEFAULT_HTTP_PORT,
  dialledAddress,
  formatAddress,
  isWildcard,
  normalizeAddress,
  parseAddress,
} from "../../rpc/address";
import { messageOf, quote } from "../../text";
import type { CoordinatorOptions } from "./options";

type Addresses = Pick<CoordinatorOptions, "listen" | "http" | "advertise" | "standbyOf">;

const GIVE_CERTIFICATE = "give --tls-cert and --tls-key, or leave out the scheme to serve plain text";

/** A server's addresses in their normal form. Refuses those that promise TLS which the server would not give. */
export function readAddresses(options: CoordinatorOptions, warn: Warn): Addresses {
  const listen = read("--listen", options.listen, normalizeAddress);
  const http = read("--http", options.http, httpAddress);
  const standbyOf = read("--standby-of", options.standbyOf, dialledAddress);
  const listenOn = listen === undefined ? undefined : parseAddress(listen);
  const advertise = read("--advertise", options.advertise, (text) => advertisedAddress(text, listenOn?.port ?? 0));
  // Not refused: a server whose clients all run on its own host works this way.
  if (advertise !== undefined && isWildcard(parseAddress(advertise).host)) {
    warn(`--advertise ${advertise} names no host that others can dial; give this host's name or address`);
  }

  const hasTls = (options.tlsCertFile ?? options.tlsKeyFile) !== undefined;
  for (const [flag, url] of Object.entries({ "--listen": listen, "--http": http, "--advertise": advertise })) {
    if (!url?.includes("://")) continue;
    const address = parseAddress(url);
    if (address.wantsTls === hasTls) continue;
    if (hasTls) warn(`${flag} ${url} names plain text, but this server has a certificate and speaks only TLS`);
    else if (flag === "--advertise" && !isSame(address, listenOn)) {
      warn(`${flag} ${url} asks for TLS, and this server has no certificate, so a proxy there must provide it`);
    } else throw new OptionError(`${flag} ${url} asks for TLS, but there is no certificate; ${GIVE_CERTIFICATE}`);
  }
  return { listen, http, advertise, standbyOf };
}

function httpAddress(text: string): string {
  if (/^\s*off\s*$/i.test(text)) return "off";
  if (/^\s*(0|false|no|none|disabled?)\s*$/i.test(text))
    throw new RangeError(`write "off", not ${quote(String(text))}`);
  return normalizeAddress(text, DEFAULT_HTTP_PORT);
}

function read(flag: string, text: string | undefined, parse: (text: string) => string): string | undefined {
  try {
    return text === undefined || text === null ? undefined : parse(text);
  } catch (error) {
    throw new OptionError(`${flag}: ${messageOf(error)}`);
  }
}

function isSame(address: Address, other: Address | undefined): boolean {
  return other !== undefined && formatAddress(address) === formatAddress(other);
}
