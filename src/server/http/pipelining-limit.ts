import type { IncomingMessage, Server, ServerResponse } from "node:http";
import type { Socket } from "node:net";
import { Server as TlsServer } from "node:tls";

const END_OF_HEADERS = Buffer.from("\r\n\r\n");

/** Closes a connection that has sent more than `maxRequests` ahead of the answers that it has taken. */
export function limitPipelining(server: Server, maxRequests: number): void {
  const unanswered = new WeakMap<Socket, number>();
  const count = (socket: Socket, change: number): void =>
    void unanswered.set(socket, (unanswered.get(socket) ?? 0) + change);

  server.on("request", ({ socket }: IncomingMessage, response: ServerResponse) => {
    count(socket, 1);
    response.once("finish", () => count(socket, -1));
    if ((unanswered.get(socket) ?? 0) > maxRequests) socket.destroy();
  });

  // Node parses a chunk to its end even if the socket is destroyed, and one chunk can hold a thousand requests.
  // That holds the event loop for long, so such a chunk is wiped before the parser sees it.
  server.on(server instanceof TlsServer ? "secureConnection" : "connection", (socket: Socket) => {
    socket.prependListener("data", (chunk: Buffer) => {
      if (!holdsMoreThan(maxRequests, chunk)) return;
      chunk.fill(0);
      socket.destroy();
    });
  });
}

function holdsMoreThan(maxRequests: number, chunk: Buffer): boolean {
  for (let found = 0, from = 0; found <= maxRequests; found++) {
    const at = chunk.indexOf(END_OF_HEADERS, from);
    if (at < 0) return false;
    from = at + END_OF_HEADERS.length;
  }
  return true;
}
