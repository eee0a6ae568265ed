import type { X509Certificate } from "node:crypto";
import type { PeerCertificate } from "node:tls";
import { Refusal } from "../refusal";
import { type Address, formatAddress, isLoopback } from "../rpc/address";
import { certificateProof, type Credentials, parseCredentials, tokenProof } from "./credentials-file";
import { ANYONE, type Identity } from "./identity";
import { certificatesIn, loadTls, readSetting, type ServerTls, type TlsFiles } from "./security-files";

export interface SecurityOptions extends TlsFiles {
  readonly credentialsFile?: string;
  /** Allows listening beyond loopback without TLS and credentials. */
  readonly insecure?: boolean;
}

/** What a caller has shown. */
export interface Proofs {
  readonly token?: string;
  /** Only a certificate that TLS has verified. */
  readonly certificate?: PeerCertificate;
}

export interface CertificateExpiry {
  /** `server` is the server's own certificate, and `chain` one that it sends along. */
  readonly use: "server" | "chain" | "client-authority";
  readonly subject: string;
  /** Tells a renewed authority from the old one, which has the same subject. */
  readonly serialNumber: string;
  /** In milliseconds since 1970. */
  readonly expiresAt: number;
}

interface Material {
  readonly tls: ServerTls | undefined;
  readonly credentials: Credentials | undefined;
}

/** The server's certificate and its callers' credentials, for gRPC and HTTP alike. */
export class Security {
  private material: Material;
  private readonly reloadListeners = new Set<() => void>();

  constructor(private readonly options: SecurityOptions) {
    this.material = load(options);
  }

  /** Undefined without TLS. */
  get tls(): ServerTls | undefined {
    return this.material.tls;
  }

  get requiresCredentials(): boolean {
    return this.material.credentials !== undefined;
  }

  /** One for each line of the credentials file, so a name may recur with other rights. Undefined without that file. */
  get identities(): readonly Identity[] | undefined {
    const { credentials } = this.material;
    return credentials && [...credentials.values()];
  }

  /** Of every certificate now in use. Empty without TLS. */
  get certificateExpiries(): CertificateExpiry[] {
    const expiryOf = (use: CertificateExpiry["use"], certificate: X509Certificate): CertificateExpiry => ({
      use,
      subject: (certificate.subject ?? "").replaceAll("\n", ", "),
      serialNumber: certificate.serialNumber,
      expiresAt: Date.parse(certificate.validTo),
    });
    return [
      ...certificatesIn(this.tls?.cert).map((certificate, at) => expiryOf(at === 0 ? "server" : "chain", certificate)),
      ...certificatesIn(this.tls?.ca).map((certificate) => expiryOf("client-authority", certificate)),
    ];
  }

  /** Whether strangers on other hosts could call or listen in at this address. */
  isExposed({ host }: Address): boolean {
    return !isLoopback(host) && !(this.tls && this.requiresCredentials);
  }

  checkMayListen(address: Address): void {
    if (!this.isExposed(address) || this.options.insecure === true) return;
    throw new Error(
      `${formatAddress(address)} can be reached from other hosts, so it needs TLS (--tls-cert, --tls-key) and ` +
        "--credentials; to serve without them on a network that you trust, pass --insecure",
    );
  }

  /** A token counts before a certificate. Throws UNAUTHENTICATED if the proof is missing or not on file. */
  identify({ token, certificate }: Proofs): Identity {
    const { credentials } = this.material;
    if (!credentials) return ANYONE;
    const commonName: unknown = certificate?.subject?.CN;
    const refuse = (why: string): never => {
      throw new Refusal("UNAUTHENTICATED", why);
    };
    if (token !== undefined) return credentials.get(tokenProof(token)) ?? refuse("this server does not know the token");
    if (typeof commonName !== "string") return refuse("this server needs a token or a client certificate");
    return credentials.get(certificateProof(commonName)) ?? refuse("this server does not know the certificate's name");
  }

  /** Reads the files again. If any is bad, this throws and nothing changes. */
  reload(): void {
    this.material = load(this.options);
    for (const listener of [...this.reloadListeners]) listener();
  }

  /** Returns the function that unsubscribes. */
  onReload(listener: () => void): () => void {
    this.reloadListeners.add(listener);
    return () => this.reloadListeners.delete(listener);
  }
}

function load(options: SecurityOptions): Material {
  const { credentialsFile, tlsClientCaFile } = options;
  const tls = loadTls(options);
  if (credentialsFile === undefined) return { tls, credentials: undefined };
  const credentials = readSetting("credentials", credentialsFile, parseCredentials);
  if (tlsClientCaFile === undefined && [...credentials.keys()].some((proof) => proof.startsWith("cert:"))) {
    throw new Error(`the credentials file ${credentialsFile} names certificates, which needs --tls-client-ca`);
  }
  return { tls, credentials };
}
