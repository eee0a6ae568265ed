import { X509Certificate } from "node:crypto";
import type { IncomingMessage } from "node:http";
import { isIP } from "node:net";
import { TLSSocket } from "node:tls";
import type { CoordinatorObserver } from "../../coordinator/coordinator";
import { Refusal } from "../../refusal";
import { reportRefusal } from "../refusals";
import { STRANGER } from "../security/identity";
import { authorize, isOpenToEveryone } from "../security/permissions";
import type { Proofs, Security } from "../security/security";

/** Throws a `Refusal` unless the caller may read this path. */
export function admitRequest(
  security: Security,
  observer: CoordinatorObserver,
  request: IncomingMessage,
  path: string,
): void {
  if (isOpenToEveryone(`GET ${path}`)) return;
  const proofs = proofsOf(request);
  let identity = STRANGER;
  try {
    // The TLS handshake admits clients without a certificate, for the sake of probes and browsers. Without a
    // credentials file `identify` accepts anyone, so the client certificate has to be required here.
    if (security.tls?.ca !== undefined && !security.requiresCredentials && !proofs.certificate) {
      throw new Refusal("PERMISSION_DENIED", "this server needs a client certificate");
    }
    identity = security.identify(proofs);
    authorize(identity, `GET ${path}`);
  } catch (error) {
    reportRefusal(observer, identity.name, error);
    throw error;
  }
}

/** A browser sends the token as the password, under any user name. */
function proofsOf({ headers, socket }: IncomingMessage): Proofs {
  const [, scheme = "", value = ""] = /^(\w+) +(\S+)$/.exec(headers.authorization ?? "") ?? [];
  const password = (): string =>
    Buffer.from(value, "base64")
      .toString()
      .replace(/^[^:]*:/, "")
      .trim();
  return {
    token: /^bearer$/i.test(scheme) ? value : /^basic$/i.test(scheme) ? password() : undefined,
    certificate: socket instanceof TLSSocket && socket.authorized ? socket.getPeerCertificate() : undefined,
  };
}

/**
 * Guards against DNS rebinding: a hostile page can point its own host name at this server, and then read it through a
 * visitor's browser. Such a request still carries that name in its Host header. A numeric address is safe, because it
 * cannot be rebound.
 */
export function isOwnHost(hostHeader: string | undefined, ownNames: readonly string[], security: Security): boolean {
  const [, ipv6, name] = /^(?:\[([0-9a-f:.]+)\]|([\w.-]+?)\.?)(?::\d+)?$/.exec(hostHeader?.toLowerCase() ?? "") ?? [];
  const host = ipv6 ?? name;
  if (host === undefined) return false;
  if (isIP(host) !== 0 || host === "localhost" || ownNames.some((own) => own.toLowerCase() === host)) return true;
  const certificate = security.tls?.cert;
  return certificate !== undefined && new X509Certificate(certificate).checkHost(host) !== undefined;
}
