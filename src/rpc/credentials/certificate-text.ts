import type { X509Certificate } from "node:crypto";
import { quote } from "../../text";

export function subjectOf(certificate: X509Certificate): string {
  // Node gives none for a certificate that has only alternative names.
  return ((certificate.subject as string | undefined) ?? "").replaceAll("\n", ", ");
}

export function certificateName(certificate: X509Certificate): string {
  return quote(subjectOf(certificate) || (certificate.subjectAltName ?? ""));
}

/** Why it is not valid now, if it is not. */
export function dateProblem(certificate: X509Certificate): string | undefined {
  const [from, to] = [new Date(certificate.validFrom), new Date(certificate.validTo)];
  if (Date.now() > to.getTime()) return `${certificateName(certificate)} expired at ${to.toISOString()}`;
  if (Date.now() < from.getTime()) return `${certificateName(certificate)} is not valid until ${from.toISOString()}`;
  return undefined;
}
