import { mkdtempSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { type CoordinatorStatus, toCoordinatorStatus } from "../../src/client/status";
import { callOnce } from "../../src/rpc/channel";
import { coordinatorService } from "../../src/rpc/definitions";
import { CoordinatorProcess } from "../rig/coordinator";
import type { DatabaseProcess } from "../rig/database-process";
import { type Proxy, startProxy } from "../rig/proxy";

const STATUS_TIMEOUT_MS = 5000;

export interface Server {
  readonly process: CoordinatorProcess;
  /** Clients reach it through this, at `url`. */
  readonly door: Proxy;
  readonly url: string;
}

export async function statusOf({ process }: Server): Promise<CoordinatorStatus> {
  return toCoordinatorStatus(await callOnce(process.address, {}, coordinatorService.GetStatus, {}, STATUS_TIMEOUT_MS));
}

/** Everything that one run sets up, so that all of it is taken down again. */
export class Site {
  private readonly endings: (() => unknown)[] = [];

  own<Thing>(thing: Thing, end: (thing: Thing) => unknown): Thing {
    this.endings.unshift(() => end(thing));
    return thing;
  }

  directory(): string {
    return this.own(mkdtempSync(join(tmpdir(), "unanim-chaos-")), (path) => rmSync(path, { recursive: true }));
  }

  database<Server extends DatabaseProcess>(server: Server): Server {
    return this.own(server, () => server.destroy());
  }

  async proxy(port: number): Promise<Proxy> {
    return this.own(await startProxy(port), (proxy) => proxy.close());
  }

  /** Not started yet. All its other settings are the defaults. */
  async server(flags: string[]): Promise<Server> {
    const process = this.own(await CoordinatorProcess.create(flags), (program) => program.kill());
    const door = await this.proxy(process.port);
    const url = `127.0.0.1:${door.port}`;
    process.args.push("--advertise", url);
    return { process, door, url };
  }

  async close(): Promise<void> {
    for (const end of this.endings.splice(0)) await end();
  }
}
