import { OptionError, OptionNames, processWarning } from "../../input/option-names";
import { readPath } from "../../input/paths";
import { LIMITS } from "../../limits";
import type { ClientSecurity } from "../../rpc/channel";
import { quote } from "../../text";
import { readAddresses } from "./addresses";
import type { CoordinatorOptions } from "./options";

const PATHS = [
  "data",
  "archiveDir",
  "keyFile",
  "credentialsFile",
  "tlsCertFile",
  "tlsKeyFile",
  "tlsClientCaFile",
] as const;

export const SERVER_OPTIONS = new OptionNames<CoordinatorOptions>(
  "startCoordinator()",
  {
    data: true,
    expectLog: true,
    logUrl: true,
    logName: true,
    logDurableWithoutFsync: true,
    leaseMs: true,
    listen: true,
    http: true,
    httpHosts: true,
    advertise: true,
    drainMs: true,
    limits: true,
    logger: true,
    standbyOf: true,
    peer: true,
    keyFile: true,
    archiveDir: true,
    archiveSegmentBytes: true,
    checkpointBytes: true,
    readOnly: true,
    credentialsFile: true,
    insecure: true,
    tlsCertFile: true,
    tlsKeyFile: true,
    tlsClientCaFile: true,
  },
  Object.keys(LIMITS).map((name) => `limits.${name}`),
);

const PEER_OPTIONS = new OptionNames<ClientSecurity>("peer", { tls: true, token: true, insecure: true });

/** Checks what a server was given before it opens anything, and gives its paths and addresses their normal form. */
export function readOptions(given: CoordinatorOptions): CoordinatorOptions {
  const { logger, drainMs } = given;
  const warn = logger ? (message: string) => logger.warn(message) : processWarning;
  SERVER_OPTIONS.check(given, warn);
  PEER_OPTIONS.check(given.peer, warn);
  if (drainMs !== undefined && !(Number(drainMs) >= 0)) {
    throw new OptionError(`drainMs must be a number of milliseconds, not ${quote(String(drainMs))}`);
  }
  for (const name of ["readOnly", "logDurableWithoutFsync"] as const) {
    // A text that comes straight from a variable would count as true.
    const value: unknown = given[name];
    if (typeof value === "string" && /^\s*(false|0|no|off)\s*$/i.test(value)) {
      throw new OptionError(`${name} must be true or false, not the text ${quote(value)}`);
    }
  }
  if (typeof given.httpHosts === "string") warn("httpHosts takes an array of names, and ignores a string");
  const options = { ...given, ...readAddresses(given, warn) };
  for (const name of PATHS) {
    const typed = given[name];
    if (typeof typed === "string" && typed !== "") options[name] = readPath(typed, { name }, warn);
  }
  return options;
}
