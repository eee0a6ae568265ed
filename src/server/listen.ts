import { once } from "node:events";
import type { AddressInfo, Server, Socket } from "node:net";
import { Server as TlsServer } from "node:tls";
import type { Logger } from "pino";
import { type Address, formatAddress } from "../rpc/address";
import { messageOf } from "../text";
import { fingerprintsIn } from "./security/files";
import type { Security } from "./security/security";

export const HANDSHAKE_TIMEOUT_MS = 10_000;

/**
 * A listening port, for gRPC or HTTP. It refuses an address that `Security` does not allow, and picks up reloaded
 * certificates.
 */
export class Listener {
  private readonly sockets = new Set<Socket>();

  constructor(
    private readonly server: Server,
    private readonly security: Security,
    private readonly logger: Logger,
  ) {
    server.on("connection", (socket) => {
      this.sockets.add(socket.setNoDelay());
      socket.on("close", () => this.sockets.delete(socket));
    });
    if (server instanceof TlsServer) this.maintainTls(server);
  }

  /** Resolves with the port. `flag` is the setting to name if the address cannot be had. */
  async listen(address: Address, flag: string): Promise<number> {
    const { server, security, logger } = this;
    security.checkMayListen(address);
    try {
      await once(server.listen(address.port, address.host), "listening");
    } catch (error) {
      const isBusy = (error as NodeJS.ErrnoException).code === "EADDRINUSE";
      const cause = isBusy ? "the port is already in use" : messageOf(error);
      throw new Error(`cannot listen on ${formatAddress(address)}: ${cause}; choose another with ${flag}`, {
        cause: error,
      });
    }
    server.on("error", (error) => logger.error({ problem: messageOf(error) }, "cannot accept a connection"));
    if (security.isExposed(address))
      logger.warn({ address: formatAddress(address) }, "open to other hosts without TLS and credentials");
    return (server.address() as AddressInfo).port;
  }

  stopAccepting(): void {
    this.server.close();
  }

  dropConnections(): void {
    for (const socket of this.sockets) socket.destroy();
  }

  private maintainTls(server: TlsServer): void {
    const { security, logger } = this;
    // Node reports a handshake that has timed out, but leaves its socket open.
    server.on("tlsClientError", (error, socket) => {
      logger.debug({ peer: socket.remoteAddress, problem: messageOf(error) }, "a TLS handshake failed");
      socket.destroy();
    });
    let authorities = fingerprintsIn(security.tls?.ca);
    security.onReload(() => {
      server.setSecureContext(security.tls ?? {});
      const earlier = authorities;
      authorities = fingerprintsIn(security.tls?.ca);
      // A client's certificate is verified only at the handshake. So when an authority is removed, every client must
      // reconnect, or those that it signed would keep their access.
      if (earlier.some((authority) => !authorities.includes(authority))) this.dropConnections();
    });
  }
}
