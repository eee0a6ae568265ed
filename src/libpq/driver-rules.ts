// Where libpq and the pg driver read a URL differently, the driver's reading holds. URLs were written for it, and libpq's
// reading would refuse some of them and check the server's certificate less for others.
import type { Parameters } from "./keywords";

const VERIFYING_IN_VARIABLE = ["prefer", "require", "verify-ca"];

/** What the URL's own parameters, or else PGSSLMODE, mean to the driver. Undefined if libpq's reading holds. */
export function driverSslMode(given: Parameters, env: NodeJS.ProcessEnv): string | undefined {
  const { sslmode, ssl, sslcert, sslkey, sslrootcert } = given;
  if (sslmode === "disable") return sslmode;
  if (given.uselibpqcompat === "true") {
    if (sslmode === "prefer" || (sslmode === "require" && !sslrootcert)) return "no-verify";
    if (sslmode === "require" || sslmode === "verify-ca") return "verify-ca";
  } else if (sslmode === "no-verify") return sslmode;
  if (sslmode || sslcert || sslkey || sslrootcert) return "verify-full";
  if (ssl === "no-verify") return ssl;
  if (ssl) return ssl === "0" || ssl === "false" ? "disable" : "verify-full";
  return given.sslnegotiation === "direct" || VERIFYING_IN_VARIABLE.includes(env.PGSSLMODE ?? "")
    ? "verify-full"
    : undefined;
}
