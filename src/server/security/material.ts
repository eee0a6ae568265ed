import { isDeepStrictEqual } from "node:util";
import { messageOf } from "../../text";
import { authoritiesProblem, chainRegression } from "./certificate-checks";
import { checkNotCutShort, type Credentials, parseCredentials } from "./credentials/credentials-file";
import { readAuthorities, readKeyPair, readSetting, type ServerTls, type TlsFiles } from "./files";

export interface MaterialFiles extends TlsFiles {
  readonly credentialsFile?: string;
}

interface CredentialsOnFile {
  readonly entries: Credentials;
  /** Kept to recognise a half-written copy at the next reload. */
  readonly bytes: Buffer;
}

/** What the security files held when they were last accepted. */
export interface Material {
  readonly tls: ServerTls | undefined;
  readonly credentials: CredentialsOnFile | undefined;
}

interface Reloaded {
  readonly material: Material;
  /** Why files were refused. */
  readonly problems: readonly string[];
  /** Which of the credentials and the client authorities have changed. */
  readonly applied: readonly string[];
}

export function loadMaterial(files: MaterialFiles): Material {
  return { tls: loadTls(files), credentials: readCredentials(files) };
}

/**
 * The credentials and the client authorities are each applied even if another file is bad, so that a bad file cannot
 * delay a revocation. The server's own certificate revokes nobody, so it is replaced only if every file is good.
 */
export function reloadMaterial(files: MaterialFiles, inUse: Material, ownHost: string | undefined): Reloaded {
  const problems: string[] = [];
  const attempt = <Value>(read: () => Value, otherwise: Value): Value => {
    try {
      return read();
    } catch (error) {
      problems.push(messageOf(error));
      return otherwise;
    }
  };
  const credentials = attempt(() => readCredentials(files, inUse.credentials), inUse.credentials);
  const applied = isDeepStrictEqual(credentials?.entries, inUse.credentials?.entries) ? [] : ["credentials"];
  const { tls } = inUse;
  if (!tls) return { material: { tls, credentials }, problems, applied };

  const ca = attempt(() => renewAuthorities(files, tls), tls.ca);
  if (ca !== tls.ca) applied.push("client authorities");
  const renewed = attempt(() => renewKeyPair(files, tls, ownHost), tls);
  return { material: { tls: { ...(problems.length === 0 ? renewed : tls), ca }, credentials }, problems, applied };
}

function loadTls({ tlsCertFile, tlsKeyFile, tlsClientCaFile }: TlsFiles): ServerTls | undefined {
  if ((tlsCertFile ?? tlsKeyFile ?? tlsClientCaFile) === undefined) return undefined;
  if (tlsCertFile === undefined || tlsKeyFile === undefined) {
    throw new Error("TLS needs both --tls-cert and --tls-key; one file may be given for both");
  }
  return {
    ...readKeyPair(tlsCertFile, tlsKeyFile),
    ca: tlsClientCaFile === undefined ? undefined : readAuthorities("client authority", tlsClientCaFile),
    minVersion: "TLSv1.2",
  };
}

function renewKeyPair({ tlsCertFile, tlsKeyFile }: TlsFiles, inUse: ServerTls, ownHost?: string): ServerTls {
  if (tlsCertFile === undefined || tlsKeyFile === undefined) return inUse;
  const pair = readKeyPair(tlsCertFile, tlsKeyFile);
  const problem = chainRegression(inUse.cert, pair.cert, ownHost);
  if (problem !== undefined) throw new Error(`cannot use the certificate file ${tlsCertFile}: ${problem}`);
  return { ...inUse, ...pair };
}

function renewAuthorities({ tlsClientCaFile }: TlsFiles, inUse: ServerTls): string | undefined {
  if (tlsClientCaFile === undefined || inUse.ca === undefined) return undefined;
  const ca = readAuthorities("client authority", tlsClientCaFile);
  const problem = authoritiesProblem(inUse.ca) === undefined ? authoritiesProblem(ca) : undefined;
  if (problem !== undefined) throw new Error(`cannot use the client authority file ${tlsClientCaFile}: ${problem}`);
  return ca;
}

function readCredentials(files: MaterialFiles, inUse?: CredentialsOnFile): CredentialsOnFile | undefined {
  const { credentialsFile, tlsClientCaFile } = files;
  if (credentialsFile === undefined) return undefined;
  return readSetting("credentials", credentialsFile, (bytes) => {
    const entries = parseCredentials(bytes);
    if (inUse) checkNotCutShort(inUse.bytes, bytes);
    if (tlsClientCaFile === undefined && [...entries.keys()].some((proof) => proof.startsWith("cert:"))) {
      throw new Error("it names certificates, which needs --tls-client-ca");
    }
    return { entries, bytes };
  });
}
