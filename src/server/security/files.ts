import type { X509Certificate } from "node:crypto";
import { readFileSync } from "node:fs";
import { createSecureContext } from "node:tls";
import { looksLikeSecret } from "../../input/pasted-text";
import { joinPem, keyPair, parseCertificates, parsePrivateKey } from "../../rpc/credentials/tls-material";
import { messageOf } from "../../text";

export interface TlsFiles {
  /** Files with the server's certificate chain and its key. One file may be given for both. */
  readonly tlsCertFile?: string;
  readonly tlsKeyFile?: string;
  /** A file with the authorities of client certificates. With it, gRPC callers must show one: mutual TLS. */
  readonly tlsClientCaFile?: string;
}

/** As PEM. */
interface KeyPair {
  readonly cert: string;
  readonly key: string;
}

export interface ServerTls extends KeyPair {
  readonly ca: string | undefined;
  readonly minVersion: "TLSv1.2";
}

/**
 * Also checks that the key matches the certificate: OpenSSL accepts a key of the wrong kind, and then fails every
 * handshake.
 */
export function readKeyPair(certFile: string, keyFile: string): KeyPair {
  const certificates = readSetting("certificate", certFile, parseCertificates);
  const key = readSetting("key", keyFile, parsePrivateKey);
  try {
    const pair = keyPair(certificates, key);
    createSecureContext(pair);
    return pair;
  } catch (error) {
    throw new Error(`cannot use ${certFile} with ${keyFile}: ${messageOf(error)}`, { cause: error });
  }
}

export function readAuthorities(what: string, file: string): string {
  return joinPem(readSetting(what, file, parseCertificates));
}

/** The certificates in a PEM text, in order and without repeats. */
export function certificatesIn(pem?: string): X509Certificate[] {
  const certificates = pem === undefined ? [] : parseCertificates(pem);
  return [...new Map(certificates.map(({ x509 }) => [x509.fingerprint256, x509])).values()];
}

export function fingerprintsIn(pem?: string): string[] {
  return certificatesIn(pem).map((certificate) => certificate.fingerprint256);
}

export function readSetting<Value>(what: string, file: string, parse: (bytes: Buffer) => Value): Value {
  try {
    return parse(readFileSync(file));
  } catch (error) {
    const { syscall, code } = error as NodeJS.ErrnoException;
    // People put the secret itself where its file's name belongs, and the system's error repeats that name.
    if (syscall === "open" && (what === "token" || looksLikeSecret(file))) {
      // eslint-disable-next-line preserve-caught-error
      throw new Error(`cannot open the ${what} file (${code}); give the file's name, not what it holds`);
    }
    throw new Error(`cannot use the ${what} file ${file}: ${messageOf(error)}`, { cause: error });
  }
}
