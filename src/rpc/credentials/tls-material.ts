import { createPrivateKey, type KeyObject, X509Certificate } from "node:crypto";
import { ContentCache } from "./content-cache";
import { decodeBase64, type PemBlock, pemBlocks, toPem } from "./pem";

const CERTIFICATE = /^(?:X509 |TRUSTED )?CERTIFICATE$/;
const KEY_LABELS = ["PRIVATE KEY", "RSA PRIVATE KEY", "EC PRIVATE KEY"];
const DER_SEQUENCE = 0x30;

/** Binary formats that Node cannot take apart, by their first bytes in hexadecimal. */
const CONTAINERS = [
  [/^30(?:80|82.{4}|83.{6})02010330/, "PKCS#12; convert it with `openssl pkcs12 -in FILE -nodes`"],
  [
    /^30(?:80|82.{4}|83.{6})06092a864886f70d010702/,
    "PKCS#7; convert it with `openssl pkcs7 -inform DER -in FILE -print_certs`",
  ],
  [/^30(?:.{2}){2,5}06092a864886f70d0105/, "a key with a passphrase; remove it with `openssl pkey -in FILE`"],
  [/^(?:feedfeed|cececece)/, "a Java key store; export it with `keytool`"],
] as const;

interface Certificate {
  readonly x509: X509Certificate;
  /** With the trust settings that OpenSSL may have added, which `x509.toString()` drops. */
  readonly pem: string;
}

/** Thrown for input that is in no known format, such as a file's name. */
export class NotPemError extends Error {}

const parsed = new ContentCache<readonly Certificate[]>();

/** At least one, in the order given. */
export function parseCertificates(input: string | Uint8Array): readonly Certificate[] {
  return parsed.get([input], () => readCertificates(input));
}

function readCertificates(input: string | Uint8Array): Certificate[] {
  const blocks = blocksOf(input);
  const certificates = blocks.filter(({ label }) => CERTIFICATE.test(label));
  if (blocks.some(({ label }) => label === "PKCS7") && certificates.length === 0) {
    throw new Error("it is PKCS#7; convert it with `openssl pkcs7 -in FILE -print_certs`");
  }
  if (certificates.length === 0) throw missing("certificate", blocks);
  return certificates.map((block) => ({ x509: decode(block, (pem) => new X509Certificate(pem)), pem: block.pem }));
}

/** The first key, as OpenSSL would take it. */
export function parsePrivateKey(input: string | Uint8Array): KeyObject {
  const blocks = blocksOf(input);
  const block = blocks.find(({ label }) => label.endsWith("PRIVATE KEY") && !label.startsWith("OPENSSH"));
  if (!block) throw missing("private key", blocks);
  if (block.label.startsWith("ENCRYPTED")) {
    throw new Error(`line ${block.line}: the key has a passphrase; remove it with \`openssl pkey -in FILE\``);
  }
  return decode(block, createPrivateKey);
}

/** A chain and its key as TLS needs them: the key's own certificate first, wherever it stood, and then its issuers. */
export function keyPair(certificates: readonly Certificate[], key: KeyObject): { cert: string; key: string } {
  const own = certificates.find(({ x509 }) => x509.checkPrivateKey(key));
  if (!own) throw new Error("the certificate and the key do not match");
  const chain = new Set(own === certificates[0] ? certificates : [own]);
  for (const { x509 } of chain) {
    const issuer = certificates.find((other) => x509.checkIssued(other.x509));
    if (issuer) chain.add(issuer);
  }
  const cert = joinPem([...new Set([...chain, ...certificates])]);
  return { cert, key: key.export({ type: "pkcs8", format: "pem" }).toString() };
}

export function joinPem(certificates: readonly Certificate[]): string {
  return certificates.map(({ pem }) => pem).join("");
}

/** PEM, DER, or base64 of either, which is how Kubernetes shows a secret. */
function blocksOf(input: string | Uint8Array): PemBlock[] {
  if (typeof input !== "string" && !ArrayBuffer.isView(input)) throw new Error("it is neither a string nor a Buffer");
  const bytes = Buffer.from(input);
  const start = bytes.toString("hex", 0, 24);
  const container = CONTAINERS.find(([signature]) => signature.test(start));
  if (container) throw new Error(`it is ${container[1]}`);
  // PEM is ASCII, so without its zero bytes and marks it reads the same in every encoding, even in a mixture of them.
  const text = Buffer.from(bytes.filter((byte) => byte !== 0))
    .toString()
    .replace(/[\p{Cf}\ufffd]|[^\P{Cc}\s\u0085]/gu, "");
  const blocks = pemBlocks(text);
  if (blocks.length > 0) return blocks;
  if (/BEGIN [A-Z]/.test(text)) throw new Error("its BEGIN lines are commented out or damaged");
  if (bytes[0] === DER_SEQUENCE && /[^\P{Cc}\s]/u.test(bytes.toString("latin1", 0, 8))) return derBlocks(bytes);
  if (text.trim() === "") throw new NotPemError("it is empty");
  const value = text.trim().replace(/^[\w.-]+(?:: +|=(?=[^=\s]))/, "");
  const decoded = decodeBase64(value.replace(/^["'‘“]|["'’”]$/g, ""));
  if (decoded) return blocksOf(decoded);
  throw new NotPemError("it is not PEM or DER");
}

function derBlocks(bytes: Buffer): PemBlock[] {
  const certificates: PemBlock[] = [];
  for (let rest = bytes; rest.length > 0;) {
    const certificate = attempt(() => new X509Certificate(toPem("CERTIFICATE", firstElement(rest))));
    if (!certificate) {
      const keys = KEY_LABELS.map((label) => ({ label, line: 1, pem: toPem(label, rest) }));
      const key = keys.find(({ pem }) => attempt(() => createPrivateKey(pem)));
      if (key && rest === bytes) return [key];
      throw new Error(`it is DER, but from byte ${bytes.length - rest.length} on it is no whole certificate or key`);
    }
    certificates.push({ label: "CERTIFICATE", line: 1, pem: certificate.toString() });
    rest = rest.subarray(certificate.raw.length);
  }
  return certificates;
}

/** A DER element says in its second byte how many further bytes give its length. */
function firstElement(der: Buffer): Buffer {
  const lengthBytes = der.readUInt8(1) & 0x7f;
  return der.subarray(0, 2 + lengthBytes + der.readUIntBE(2, lengthBytes));
}

function decode<Value>({ label, pem, line }: PemBlock, parse: (pem: string) => Value): Value {
  const value = attempt(() => parse(pem));
  if (value === undefined) throw new Error(`line ${line}: the ${label} that begins here is damaged or lacks a part`);
  return value;
}

function missing(what: string, blocks: readonly PemBlock[]): Error {
  return new Error(`it holds no PEM ${what}, only: ${[...new Set(blocks.map(({ label }) => label))].join(", ")}`);
}

/** OpenSSL's own errors, such as "wrong tag", tell a person nothing. */
function attempt<Value>(action: () => Value): Value | undefined {
  try {
    return action();
  } catch {
    return undefined;
  }
}
