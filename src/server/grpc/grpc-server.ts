import { createServer as createTcpServer, type Socket } from "node:net";
import { createServer as createTlsServer } from "node:tls";
import { isDeepStrictEqual } from "node:util";
import {
  type sendUnaryData,
  Server,
  ServerCredentials,
  type ServerDuplexStream,
  type ServerUnaryCall,
  type ServiceDefinition,
  status,
  type UntypedServiceImplementation,
} from "@grpc/grpc-js";
import type { Logger } from "pino";
import type { CoordinatorObserver } from "../../coordinator/coordinator";
import type { Limits } from "../../limits";
import { sharedByClients } from "../../protocol/dependencies";
import { Refusal } from "../../refusal";
import type { Address } from "../../rpc/address";
import { callStatusOf, toGrpcStatus } from "../../rpc/call-status";
import { coordinatorService } from "../../rpc/definitions";
import { systemRuntime, within } from "../../runtime";
import type { Callers, SharedLimit } from "../../shared-limit";
import { HANDSHAKE_TIMEOUT_MS, Listener } from "../listen";
import { reportRefusal } from "../refusals";
import { type Identity, STRANGER } from "../security/identity";
import { authorize, isOpenToEveryone } from "../security/permissions";
import type { Proofs, Security } from "../security/security";

const GRACEFUL_CLOSE_MS = 500;
const COUNTED_STREAMS = [coordinatorService.Exchange.path, coordinatorService.Commands.path];

type AnyCall = ServerUnaryCall<unknown, unknown> | ServerDuplexStream<unknown, unknown>;

/**
 * A unary handler returns its reply or a promise of it. A streaming handler writes to the call, and stops when the call
 * emits "error" or "cancelled". Either may throw or reject with a `Refusal`.
 */
export type Handler = (call: never, identity: Identity) => unknown;

/** The gRPC listener. A service can be added only through it, so that no call escapes the check of its caller. */
export class GrpcServer {
  /** Every RPC that is served. */
  readonly paths: string[] = [];
  private readonly server: Server;
  private readonly listener: Listener;
  private readonly streams: SharedLimit;

  constructor(
    limits: Limits,
    private readonly security: Security,
    private readonly logger: Logger,
    private readonly observer: CoordinatorObserver = {},
    callers: Readonly<Callers> = {},
  ) {
    this.streams = sharedByClients({ limits, callers }, "maxStreams");
    this.server = new Server({
      "grpc.keepalive_time_ms": 5000,
      "grpc.keepalive_timeout_ms": 10_000,
      "grpc.max_receive_message_length": limits.maxMessageBytes,
      "grpc.max_concurrent_streams": limits.maxCallsPerConnection,
      "grpc.enable_channelz": 0,
    });
    // TLS ends here rather than in grpc-js, which has no stable way to swap a certificate.
    const injector = this.server.createConnectionInjector(ServerCredentials.createInsecure());
    const injectConnection = (socket: Socket): void => injector.injectConnection(socket);
    const { tls } = security;
    const handshake = {
      ALPNProtocols: ["h2"],
      requestCert: tls?.ca !== undefined,
      rejectUnauthorized: true,
      handshakeTimeout: HANDSHAKE_TIMEOUT_MS,
    };
    const port = tls ? createTlsServer({ ...tls, ...handshake }, injectConnection) : createTcpServer(injectConnection);
    this.listener = new Listener(port, security, logger);
  }

  addService(definition: ServiceDefinition, handlers: Record<string, Handler>): void {
    const implementation: UntypedServiceImplementation = {};
    for (const [name, { path, responseStream }] of Object.entries(definition)) {
      const handler = handlers[name];
      if (!handler) throw new Error(`${path} has no handler`);
      this.paths.push(path);
      implementation[name] = (call: AnyCall, callback?: sendUnaryData<unknown>): void => {
        let identity = STRANGER;
        const answer = async (): Promise<unknown> => {
          if (!isOpenToEveryone(path)) {
            const proofs = this.security.requiresCredentials ? proofsOf(call) : {};
            identity = this.security.identify(proofs);
            authorize(identity, path);
            if (COUNTED_STREAMS.includes(path)) this.countStream(call, identity);
            if (responseStream) this.endIfRevoked(call, proofs, identity);
          }
          return await handler(call as never, identity);
        };
        answer().then(
          (reply) => callback?.(null, reply ?? {}),
          (error: unknown) => {
            reportRefusal(this.observer, identity.name, error);
            const callStatus = callStatusOf(error);
            if (callStatus.code === status.INTERNAL) this.logger.error({ err: error, path }, "a call failed");
            if (callStatus.code === status.UNAUTHENTICATED || callStatus.code === status.PERMISSION_DENIED) {
              this.logger.debug({ path, peer: call.getPeer(), problem: callStatus.message }, "a call was denied");
            }
            if (callback) callback(toGrpcStatus(callStatus));
            else call.emit("error", toGrpcStatus(callStatus));
          },
        );
      };
    }
    this.server.addService(definition, implementation);
  }

  /** For a library whose handlers are written for grpc-js itself. */
  addLibraryService(library: { addToServer(server: Pick<Server, "addService">): void }): void {
    library.addToServer({
      addService: (definition, implementation) => {
        const handlers = Object.entries(definition).map(([name, { originalName = name, responseStream }]) => {
          const handle = (implementation[name] ?? implementation[originalName]) as (
            call: AnyCall,
            callback?: sendUnaryData<unknown>,
          ) => void;
          const unary = (call: AnyCall): Promise<unknown> =>
            new Promise((resolve, reject) => {
              handle(call, (error, reply) => (error ? reject(Object.assign(new Error(), error)) : resolve(reply)));
            });
          return [name, responseStream ? (call: AnyCall) => handle(call) : unary] as const;
        });
        this.addService(definition, Object.fromEntries(handlers));
      },
    });
  }

  /** Resolves with the port. */
  listen(address: Address): Promise<number> {
    return this.listener.listen(address, "--listen");
  }

  async close(): Promise<void> {
    this.listener.stopAccepting();
    // tryShutdown alone would wait for ever on a stream whose client has stopped reading.
    await within(systemRuntime, GRACEFUL_CLOSE_MS, new Promise((resolve) => this.server.tryShutdown(resolve)));
    this.server.forceShutdown();
    this.listener.dropConnections();
  }

  private countStream(call: AnyCall, { name }: Identity): void {
    this.streams.check(name);
    this.streams.add(name);
    call.once("close", () => this.streams.remove(name));
  }

  private endIfRevoked(call: AnyCall, proofs: Proofs, identity: Identity): void {
    const unsubscribe = this.security.onReload(() => {
      try {
        if (isDeepStrictEqual(this.security.identify(proofs), identity)) return;
      } catch {
        // The credentials were revoked. The stream ends below, and the client hears why when it reconnects.
      }
      unsubscribe();
      call.emit(
        "error",
        toGrpcStatus(callStatusOf(new Refusal("UNAVAILABLE", "the caller's credentials have changed"))),
      );
    });
    call.once("close", unsubscribe);
  }
}

function proofsOf(call: AnyCall): Proofs {
  const header = call.metadata.get("authorization")[0]?.toString();
  return { token: header?.replace(/^Bearer +/i, ""), certificate: call.getAuthContext().sslPeerCertificate };
}
