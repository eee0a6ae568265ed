import type { Server, Socket } from "node:net";

/**
 * Bounds a port's connections without turning a new one away, since the newcomer may be a liveness probe. The address
 * that holds the most gives up its oldest, whether that is idle, reads slowly or is in a TLS handshake.
 */
export function limitConnections(server: Server, maxConnections: number): void {
  const byAddress = new Map<string | undefined, Set<Socket>>();
  const addresses = new Map<Socket, string | undefined>();

  const forget = (socket: Socket): void => {
    const address = addresses.get(socket);
    const siblings = byAddress.get(address);
    addresses.delete(socket);
    if (siblings?.delete(socket) && siblings.size === 0) byAddress.delete(address);
  };

  const evictOne = (): void => {
    const [oldest] = [...byAddress.values()].reduce((most, sockets) => (sockets.size > most.size ? sockets : most));
    if (oldest) forget(oldest.destroy());
  };

  server.on("connection", (socket) => {
    if (addresses.size >= maxConnections) evictOne();
    const address = socket.remoteAddress;
    addresses.set(socket, address);
    byAddress.set(address, (byAddress.get(address) ?? new Set<Socket>()).add(socket));
    socket.once("close", () => forget(socket));
  });
}
