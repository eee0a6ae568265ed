import { isIP } from "node:net";
import type { TLSSocket } from "node:tls";

const REMEMBERED_MS = 3_600_000;
/** Clients choose the names, and a wildcard certificate covers any number. */
const MOST_NAMES = 256;

/** The names by which clients are connected, or were within the last hour. */
export class DialledNames {
  private readonly uses = new Map<string, { connections: number; lastClosedAt: number }>();

  constructor(private readonly isCovered: (name: string) => boolean) {}

  get names(): string[] {
    for (const [name, { connections, lastClosedAt }] of this.uses) {
      if (connections === 0 && Date.now() - lastClosedAt > REMEMBERED_MS) this.uses.delete(name);
    }
    return [...this.uses.keys()];
  }

  note(socket: TLSSocket): void {
    const name = dialledName(socket);
    if (!this.uses.has(name) && (this.names.length >= MOST_NAMES || !this.isCovered(name))) return;
    const use = this.uses.get(name) ?? { connections: 0, lastClosedAt: 0 };
    this.uses.set(name, use);
    use.connections++;
    socket.once("close", () => {
      use.connections--;
      use.lastClosedAt = Date.now();
    });
  }
}

/** A client that dials a numeric address sends no name or, as the SDK does, one that cannot exist. */
function dialledName(socket: TLSSocket): string {
  const { servername, localAddress = "" } = socket as TLSSocket & { servername?: string | false };
  if (servername && !servername.endsWith(".invalid")) return servername.toLowerCase();
  const unmapped = localAddress.replace(/^::ffff:/, "");
  return isIP(unmapped) === 0 ? localAddress : unmapped;
}
