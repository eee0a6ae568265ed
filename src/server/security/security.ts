import type { X509Certificate } from "node:crypto";
import type { PeerCertificate } from "node:tls";
import type { Logger } from "pino";
import { Refusal } from "../../refusal";
import { type Address, formatAddress, isLoopback, parseAddress } from "../../rpc/address";
import { subjectOf } from "../../rpc/credentials/certificate-text";
import { authoritiesProblem, chainProblem, droppedNames } from "./certificate-checks";
import { commonNameHint, tokenHint } from "./credentials/hints";
import { certificateProof, tokenProofs } from "./credentials/proofs";
import { certificatesIn, type ServerTls } from "./files";
import { ANYONE, type Identity } from "./identity";
import { loadMaterial, type Material, type MaterialFiles, reloadMaterial } from "./material";

export interface SecurityOptions extends MaterialFiles {
  /** Allows listening beyond loopback without TLS and credentials. */
  readonly insecure?: boolean;
}

/**
 * The server's other options that `Security` reads. The addresses give the host name that a renewed certificate must
 * still cover.
 */
interface AddressAndLoggerOptions {
  readonly listen?: string;
  readonly advertise?: string;
  readonly logger?: Logger;
}

/** The credentials that a caller has presented. */
export interface Proofs {
  readonly token?: string;
  /** Only a certificate that TLS has verified. */
  readonly certificate?: PeerCertificate;
}

interface CertificateExpiry {
  /** `server` is the server's own certificate, and `chain` one that it sends along. */
  readonly use: "server" | "chain" | "client-authority";
  readonly subject: string;
  /** Tells a renewed authority from the old one, which has the same subject. */
  readonly serialNumber: string;
  /** In milliseconds since 1970. */
  readonly expiresAt: number;
}

/** The server's certificate and its callers' credentials, for gRPC and HTTP alike. */
export class Security {
  private material: Material;
  private readonly reloadListeners = new Set<() => void>();

  constructor(private readonly options: SecurityOptions & AddressAndLoggerOptions) {
    this.material = loadMaterial(options);
    this.warnOfUnusableCertificates();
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
    const credentials = this.material.credentials?.entries;
    return credentials && [...credentials.values()];
  }

  /** Of every certificate now in use. Empty without TLS. */
  get certificateExpiries(): CertificateExpiry[] {
    const expiryOf = (use: CertificateExpiry["use"], certificate: X509Certificate): CertificateExpiry => ({
      use,
      subject: subjectOf(certificate),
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

  /**
   * If a token is given, the certificate is ignored. Throws UNAUTHENTICATED if the proof is missing or not in the
   * credentials file.
   */
  identify({ token, certificate }: Proofs): Identity {
    const credentials = this.material.credentials?.entries;
    if (!credentials) return ANYONE;
    const commonName: unknown = certificate?.subject?.CN;
    const refuse = (why: string): never => {
      throw new Refusal("UNAUTHENTICATED", why);
    };
    if (token !== undefined) {
      for (const proof of tokenProofs(token)) {
        const identity = credentials.get(proof);
        if (identity) return identity;
      }
      return refuse(`this server does not know the token${tokenHint(credentials, token)}`);
    }
    if (typeof commonName !== "string") return refuse("this server needs a token or a client certificate");
    return (
      credentials.get(certificateProof(commonName)) ??
      refuse(`this server does not know the certificate's name${commonNameHint(credentials, commonName)}`)
    );
  }

  /**
   * Reads the files again. If one is bad or would make things worse, this throws with the reasons. Good credentials and
   * client authorities are applied first all the same (see `reloadMaterial`), and the error's `isPartial` says whether
   * any were.
   */
  reload(): void {
    const { listen, advertise = listen, logger } = this.options;
    const ownHost = advertise === undefined ? undefined : parseAddress(advertise).host;
    const { material, problems, applied } = reloadMaterial(this.options, this.material, ownHost);
    const names = this.tls && material.tls ? droppedNames(this.tls.cert, material.tls.cert) : [];
    if (names.length > 0) logger?.warn({ names }, "the new certificate drops names; clients that dial them will fail");
    this.material = material;
    if (problems.length === 0 || applied.length > 0) for (const listener of [...this.reloadListeners]) listener();
    this.warnOfUnusableCertificates();
    if (problems.length === 0) return;
    const outcome = applied.length > 0 ? `only the new ${applied.join(" and ")} took effect` : "nothing has changed";
    throw Object.assign(new Error([...problems, outcome].join(". ")), { isPartial: applied.length > 0 });
  }

  /** Returns the function that unsubscribes. */
  onReload(listener: () => void): () => void {
    this.reloadListeners.add(listener);
    return () => this.reloadListeners.delete(listener);
  }

  /**
   * Only logs, and does not stop the server: the clock may be wrong, some clients do not verify certificates, and a
   * reload can fix the files while it runs.
   */
  private warnOfUnusableCertificates(): void {
    const { tls } = this;
    const { logger, tlsCertFile, tlsClientCaFile } = this.options;
    const warn = (file: string | undefined, problem: string | undefined): void => {
      if (problem !== undefined)
        logger?.error({ file, problem }, "TLS handshakes will fail until this file is renewed");
    };
    if (tls) warn(tlsCertFile, chainProblem(tls.cert));
    if (tls?.ca !== undefined) warn(tlsClientCaFile, authoritiesProblem(tls.ca));
  }
}
