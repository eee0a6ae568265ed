import { existsSync, readFileSync } from "node:fs";
import { isIP } from "node:net";
import type { ConnectionOptions, SecureVersion } from "node:tls";
import { userFile } from "./files";
import { type Parameters, refusedParameter } from "./keywords";

export function sslModeOf({ sslmode, requiressl, sslrootcert, sslnegotiation }: Parameters): string {
  const mustVerify = sslrootcert === "system" || sslnegotiation === "direct";
  const mode = sslmode || (mustVerify ? "verify-full" : requiressl === "1" ? "require" : "prefer");
  if (sslrootcert === "system" && mode !== "verify-full")
    throw refusedParameter("sslrootcert=system needs sslmode=verify-full");
  if (sslnegotiation === "direct" && ["disable", "allow", "prefer"].includes(mode)) {
    throw refusedParameter("sslnegotiation=direct needs sslmode=require or stronger");
  }
  return mode;
}

/** What to try for one host over TCP, in order. False is plain text. It reads the files anew. */
export function tlsChoices(
  parameters: Parameters,
  host: string,
  env: NodeJS.ProcessEnv,
  alsoNodeAuthorities: boolean,
): (ConnectionOptions | false)[] {
  const mode = sslModeOf(parameters);
  if (mode === "disable") return [false];
  const read = (given: string | undefined, name: string): string | undefined => {
    const path = given || userFile(env, `.postgresql/${name}`, name);
    return given || existsSync(path) ? readFileSync(path, "utf8") : undefined;
  };
  const { sslrootcert, sslcertmode } = parameters;
  const ca = sslrootcert === "system" || mode === "no-verify" ? undefined : read(sslrootcert, "root.crt");
  const cert = sslcertmode === "disable" ? undefined : read(parameters.sslcert, "postgresql.crt");
  const tls: ConnectionOptions = {
    host,
    servername: isIP(host) ? undefined : host,
    ca,
    crl: ca && read(parameters.sslcrl, "root.crl"),
    cert,
    key: cert && read(parameters.sslkey, "postgresql.key"),
    passphrase: parameters.sslpassword,
    minVersion: (parameters.ssl_min_protocol_version || undefined) as SecureVersion | undefined,
    maxVersion: (parameters.ssl_max_protocol_version || undefined) as SecureVersion | undefined,
    rejectUnauthorized: ca !== undefined || mode.startsWith("verify-"),
    // A public authority vouches for anyone's server, so with those the name is always checked.
    ...(ca !== undefined && mode !== "verify-full" && { checkServerIdentity: () => undefined }),
  };
  if (mode === "verify-full" && alsoNodeAuthorities && ca) return [tls, { ...tls, ca: undefined, crl: undefined }];
  if (mode === "prefer") return [tls, false];
  return mode === "allow" ? [false, tls] : [tls];
}
