import type { X509Certificate } from "node:crypto";
import { isIP } from "node:net";
import { checkServerIdentity } from "node:tls";
import { certificateName, dateProblem, subjectOf } from "../../rpc/credentials/certificate-text";
import { quote } from "../../text";
import { certificatesIn } from "./files";

const SERVER_AUTHENTICATION = "1.3.6.1.5.5.7.3.1";

/** Why clients would reject this chain now, if they would. */
export function chainProblem(pem: string): string | undefined {
  const [own, ...others] = certificatesIn(pem);
  if (!own) return undefined;
  const purposes = own.keyUsage as string[] | undefined;
  if (purposes?.includes(SERVER_AUTHENTICATION) === false) {
    return `${certificateName(own)} is not for servers: its extended key usage lacks serverAuth`;
  }
  // Further up, a chain may carry an expired cross-signature that clients do without.
  const issuers = others.filter((other) => own.checkIssued(other)).map(dateProblem);
  return dateProblem(own) ?? (issuers.includes(undefined) ? undefined : issuers[0]);
}

/** Why these authorities would admit no client now, if so. */
export function authoritiesProblem(pem: string): string | undefined {
  const roots = certificatesIn(pem).filter(isRoot).map(dateProblem);
  if (roots.length === 0) return "it holds no root certificate, and a client's chain must end in one";
  return roots.includes(undefined) ? undefined : `no authority in it is valid: ${roots[0]}`;
}

/**
 * Why clients that accept the chain in use would reject the new one, if they would. Only the operator's own settings
 * say which names are needed: if the names that callers dial counted, any caller could hold up a renewal.
 */
export function chainRegression(inUse: string, next: string, ownHost: string | undefined): string | undefined {
  const [[old, ...oldIssuers], [own, ...issuers]] = [certificatesIn(inUse), certificatesIn(next)];
  if (!old || !own || chainProblem(inUse) !== undefined) return undefined;
  const problem = chainProblem(next);
  if (problem !== undefined) return problem;

  const ownNames = ownHost === undefined ? [] : [ownHost];
  const isRelated =
    [...ownNames, ...namesIn(old)].some((name) => covers(own, name)) || namesIn(own).some((name) => covers(old, name));
  const lost = isRelated
    ? ownNames.filter((name) => covers(old, name) && !covers(own, name))
    : droppedNames(inUse, next);
  if (lost.length > 0) return `it does not cover ${lost.map(quote).join(", ")}, as the one in use does`;

  // Such as the stand-in that cert-manager writes while the real one is being issued.
  if (isRoot(own) && !isRoot(old)) return "it is self-signed, and the one in use was issued by an authority";

  const intermediate = oldIssuers.find((issuer) => !isRoot(issuer) && own.checkIssued(issuer));
  if (intermediate && !issuers.some((issuer) => own.checkIssued(issuer))) {
    return `it lacks the intermediate certificate ${certificateName(intermediate)}; give the full chain`;
  }
  return undefined;
}

/** The names that the first chain is good for, and the second is not. */
export function droppedNames(earlier: string, next: string): string[] {
  const [[old], [own]] = [certificatesIn(earlier), certificatesIn(next)];
  return old && own ? [...new Set(namesIn(old))].filter((name) => !covers(own, name)) : [];
}

/** Whether the certificate is valid for this name, by the same check that the SDK makes when it dials. */
function covers(certificate: X509Certificate, name: string): boolean {
  if (isIP(name) !== 0) return certificate.checkIP(name) !== undefined;
  return checkServerIdentity(name, certificate.toLegacyObject()) === undefined;
}

function namesIn(certificate: X509Certificate): string[] {
  const names = `${certificate.subjectAltName ?? ""}, ${subjectOf(certificate)}`;
  return [...names.matchAll(/(?:DNS:|IP Address:|CN=)([^,]+)/g)]
    .map(([, name = ""]) => name)
    .filter((name) => covers(certificate, name));
}

function isRoot({ subject, issuer }: X509Certificate): boolean {
  return subject === issuer;
}
