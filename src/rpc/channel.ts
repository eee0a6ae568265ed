import type { X509Certificate } from "node:crypto";
import { isIP } from "node:net";
import { checkServerIdentity } from "node:tls";
import { isPromise } from "node:util/types";
import {
  type ChannelCredentials,
  Client,
  type ClientOptions,
  credentials,
  InterceptingCall,
  type Interceptor,
  Metadata,
  type MethodDefinition,
} from "@grpc/grpc-js";
import { Refusal } from "../refusal";
import { messageOf } from "../text";
import { formatAddress, isLoopback, parseAddress } from "./address";
import { dateProblem } from "./credentials/certificate-text";
import { ContentCache } from "./credentials/content-cache";
import { joinPem, keyPair, NotPemError, parseCertificates, parsePrivateKey } from "./credentials/tls-material";
import { parseToken } from "./credentials/token";
import { blameCertificate } from "./dial-failure";

export interface TlsOptions {
  /** The authorities to trust, as PEM. The default is Node's own list. */
  readonly ca?: string | Buffer;
  /** This client's certificate and key, as PEM, for mutual TLS. */
  readonly cert?: string | Buffer;
  readonly key?: string | Buffer;
  /** The name to expect in the server's certificate, if not the host that is dialled. */
  readonly serverName?: string;
}

/** A function is called at each new connection, so a renewed secret is picked up without a restart. */
export interface ClientSecurity {
  readonly tls?: boolean | TlsOptions | (() => TlsOptions);
  readonly token?: string | (() => string);
  /** Allows sending the token without TLS to a host other than this one. */
  readonly insecure?: boolean;
}

interface Channel {
  readonly client: Client;
  /** To go with every call. */
  readonly metadata: Metadata;
}

export type UnaryMethod<Request, Reply> = Pick<
  MethodDefinition<Request, Reply>,
  "path" | "requestSerialize" | "responseDeserialize"
>;

const CHANNEL_OPTIONS: ClientOptions = {
  "grpc.keepalive_time_ms": 10_000,
  "grpc.keepalive_timeout_ms": 10_000,
  // A connection of its own, so that a new dial never inherits an old one's back-off or its frozen socket.
  "grpc.use_local_subchannel_pool": 1,
  "grpc.service_config_disable_resolution": 1,
  "grpc.enable_http_proxy": 0,
  "grpc.enable_retries": 0,
  "grpc.enable_channelz": 0,
};

interface TlsCredentials {
  readonly channel: ChannelCredentials;
  /** This client's own certificate. */
  readonly shown: X509Certificate | undefined;
}

const recentCredentials = new ContentCache<TlsCredentials>();

/** Close the client when done. */
export function openChannel(url: string, security: ClientSecurity, options: ClientOptions = {}): Channel {
  const address = parseAddress(url);
  const tls = tlsOf(security, address.wantsTls);
  const token = typeof security.token === "function" ? security.token() : security.token;

  const metadata = new Metadata();
  if (token !== undefined) {
    const bearer = parseToken("the token", token);
    if (!tls && !isLoopback(address.host) && security.insecure !== true) {
      throw new Refusal("UNAUTHENTICATED", `the token is not sent to ${url} without TLS, unless insecure is set`);
    }
    metadata.set("authorization", `Bearer ${bearer}`);
  }

  const target = `dns:${formatAddress(address)}`;
  if (!tls)
    return { client: new Client(target, credentials.createInsecure(), { ...CHANNEL_OPTIONS, ...options }), metadata };
  const serverName = tls.serverName ?? address.host;
  // grpc-js sends this name as SNI, where Node deprecates an IP address. The certificate is still verified against the
  // real `serverName`: see `tlsCredentials`.
  const handshakeName = { "grpc.ssl_target_name_override": isIP(serverName) ? "numeric-address.invalid" : serverName };
  const { channel, shown } = recentCredentials.get([tls.ca, tls.cert, tls.key, serverName], () =>
    tlsCredentials(tls, serverName),
  );
  const problem = shown && dateProblem(shown);
  const client = new Client(target, channel, {
    interceptors: problem === undefined ? [] : [explainingHangUps(problem)],
    ...CHANNEL_OPTIONS,
    ...handshakeName,
    ...options,
  });
  return { client, metadata };
}

/**
 * Names this client's out-of-date certificate as the cause when a server hangs up. The dial is still tried with such a
 * certificate, since the server may not ask for one.
 */
function explainingHangUps(problem: string): Interceptor {
  return (options, nextCall) =>
    new InterceptingCall(nextCall(options), {
      start: (metadata, _listener, next) =>
        next(metadata, {
          onReceiveStatus: (status, pass) => pass({ ...status, details: blameCertificate(status.details, problem) }),
        }),
    });
}

/** Undefined means plain text. If `tls` is a function, TLS is used whatever it returns. */
function tlsOf({ tls }: ClientSecurity, addressWantsTls: boolean): TlsOptions | undefined {
  if (!tls && !addressWantsTls) return undefined;
  const chosen: unknown = typeof tls === "function" ? tls() : tls;
  // A promise, a Buffer or a PEM text would be read as empty settings, which trust the public authorities in place of
  // the ones that were meant.
  if (isPromise(chosen) || ArrayBuffer.isView(chosen) || (typeof chosen === "string" && /BEGIN /.test(chosen))) {
    const form = "tls must be true, an object such as { ca }, or a function that returns one without a promise";
    throw new Refusal("UNAUTHENTICATED", `the TLS settings cannot be used: ${form}`);
  }
  return typeof chosen === "object" && chosen !== null ? chosen : {};
}

function tlsCredentials(tls: TlsOptions, serverName: string): TlsCredentials {
  const read = <Value>(name: "ca" | "key" | "cert", parse: (input: string | Buffer) => Value): Value | undefined => {
    const input = tls[name];
    try {
      return input === undefined ? undefined : parse(input);
    } catch (error) {
      const cause =
        error instanceof NotPemError ? " is not PEM; give what the file holds, not its name" : `: ${messageOf(error)}`;
      throw new Error(`tls.${name}${cause}`, { cause: error });
    }
  };
  const bytes = (pem: string | undefined): Buffer | null => (pem === undefined ? null : Buffer.from(pem));
  try {
    const [ca, cert, key] = [
      read("ca", parseCertificates),
      read("cert", parseCertificates),
      read("key", parsePrivateKey),
    ];
    if (!cert !== !key) throw new Error("tls.cert and tls.key go together; one text may be given for both");
    const pair = cert && key && keyPair(cert, key);
    const channel = credentials.createSsl(bytes(ca && joinPem(ca)), bytes(pair?.key), bytes(pair?.cert), {
      checkServerIdentity: (_dialled, certificate) => checkServerIdentity(serverName, certificate),
    });
    return { channel, shown: pair && parseCertificates(pair.cert)[0]?.x509 };
  } catch (error) {
    throw new Refusal("UNAUTHENTICATED", `the TLS settings cannot be used: ${messageOf(error)}`);
  }
}

/** One unary call on a connection of its own. It rejects with grpc-js's `ServiceError`. */
export async function callOnce<Request, Reply>(
  url: string,
  security: ClientSecurity,
  method: UnaryMethod<Request, Reply>,
  request: Request,
  timeoutMs: number,
): Promise<Reply> {
  const { client, metadata } = openChannel(url, security);
  const { path, requestSerialize, responseDeserialize } = method;
  const options = { deadline: Date.now() + timeoutMs };
  try {
    return await new Promise<Reply>((resolve, reject) => {
      client.makeUnaryRequest(
        path,
        requestSerialize,
        responseDeserialize,
        request,
        metadata,
        options,
        (error, reply) => (error ? reject(error) : resolve(reply as Reply)),
      );
    });
  } finally {
    client.close();
  }
}
