import { ANYONE, type Identity } from "../../../src/server/security/identity";
import type { Callers } from "../../../src/shared-limit";
import type { Server } from "../deployments/server";

/**
 * The credentials file of all servers. A revoked caller keeps its streams, which is the worst case: the coordinator must
 * not count on their end.
 */
export class Credentials implements Callers {
  private isInUse = false;
  private readonly revoked = new Set<string>();

  constructor(private readonly identities: Map<string, Identity>) {}

  get clients(): ReadonlySet<string> | undefined {
    if (!this.isInUse) return undefined;
    const names = [ANYONE, ...this.identities.values()].map(({ name }) => name);
    return new Set(names.filter((name) => !this.revoked.has(name)));
  }

  add(host: string): void {
    this.isInUse = true;
    this.identities.set(host, { name: host, isAdmin: false, roles: ["client"] });
  }

  /** Gives a function that puts the host back on file, or undefined if it is not on file. */
  revoke(host: string, servers: readonly Server[]): (() => void) | undefined {
    if (!this.clients?.has(host)) return undefined;
    this.revoked.add(host);
    for (const server of servers) if (server.isRunning) server.servingState.coordinator?.abortRevoked();
    return () => this.revoked.delete(host);
  }
}
