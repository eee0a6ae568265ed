import { createPrivateKey, X509Certificate } from "node:crypto";
import { readFileSync } from "node:fs";
import { createSecureContext } from "node:tls";
import { decodeTextFile, messageOf } from "../text";

const PEM_CERTIFICATE = /-----BEGIN CERTIFICATE-----[^-]+-----END CERTIFICATE-----/g;

export interface TlsFiles {
  /** Files with the server's certificate chain and its key, as PEM. */
  readonly tlsCertFile?: string;
  readonly tlsKeyFile?: string;
  /** A file with the authorities of client certificates. With it, gRPC callers must show one: mutual TLS. */
  readonly tlsClientCaFile?: string;
}

export interface ServerTls {
  readonly cert: string;
  readonly key: string;
  readonly ca: string | undefined;
  readonly minVersion: "TLSv1.2";
}

/** OpenSSL accepts a garbled authority, or a key of the wrong kind, and then fails every handshake. So this checks more. */
export function loadTls({ tlsCertFile, tlsKeyFile, tlsClientCaFile }: TlsFiles): ServerTls | undefined {
  if ((tlsCertFile ?? tlsKeyFile ?? tlsClientCaFile) === undefined) return undefined;
  if (tlsCertFile === undefined || tlsKeyFile === undefined) throw new Error("TLS needs both --tls-cert and --tls-key");
  const tls: ServerTls = {
    cert: readCertificates("certificate", tlsCertFile),
    key: readPem("key", tlsKeyFile),
    ca: tlsClientCaFile === undefined ? undefined : readCertificates("client authority", tlsClientCaFile),
    minVersion: "TLSv1.2",
  };
  try {
    if (tls.key.includes("ENCRYPTED")) throw new Error("the key has a passphrase; remove it with `openssl pkey`");
    if (!new X509Certificate(tls.cert).checkPrivateKey(createPrivateKey(tls.key))) throw new Error("they do not match");
    createSecureContext(tls);
  } catch (error) {
    throw new Error(`${tlsCertFile} and ${tlsKeyFile} are not a certificate and its key: ${messageOf(error)}`, {
      cause: error,
    });
  }
  return tls;
}

/** Each once, in the order of the text. */
export function certificatesIn(pem = ""): X509Certificate[] {
  return [...new Set(pem.match(PEM_CERTIFICATE))].map((block) => new X509Certificate(block));
}

export function fingerprintsIn(pem?: string): string[] {
  return certificatesIn(pem).map((certificate) => certificate.fingerprint256);
}

function readCertificates(what: string, file: string): string {
  return readSetting(what, file, (bytes) => {
    const text = decodeTextFile(bytes);
    if (fingerprintsIn(text).length === 0) throw new Error("it holds no PEM certificate");
    return text;
  });
}

export function readPem(what: string, file: string): string {
  return readSetting(what, file, (bytes) => {
    const text = decodeTextFile(bytes);
    if (!text.includes("-----BEGIN ")) throw new Error("it is not PEM");
    return text;
  });
}

export function readSetting<Value>(what: string, file: string, parse: (bytes: Buffer) => Value): Value {
  try {
    return parse(readFileSync(file));
  } catch (error) {
    const { syscall, code } = error as NodeJS.ErrnoException;
    // People put the secret itself where its file's name belongs, and the system's error repeats that name.
    const mayBeSecret = what === "token" || file.length > 200 || /\n|-----BEGIN|token:/i.test(file);
    if (syscall === "open" && mayBeSecret) {
      // eslint-disable-next-line preserve-caught-error
      throw new Error(`cannot open the ${what} file (${code}); give the file's name, not what it holds`);
    }
    throw new Error(`cannot use the ${what} file ${file}: ${messageOf(error)}`, { cause: error });
  }
}
