import { UnanimClient } from "../../../src/client/client";
import { sleep } from "../../../src/runtime";
import { EXCHANGE } from "../deployments/server";
import type { Setting } from "../setting";
import type { Database } from "../world/database";
import { Host } from "../world/host";
import type { Process } from "../world/process";

/** A service that attaches the wrong server under a resource's name. Nobody gives it work. */
export class Stray extends Host {
  private client!: UnanimClient;

  constructor(
    setting: Setting,
    private readonly urls: string[],
    private readonly database: Database,
  ) {
    super(setting, "stray");
  }

  protected async run(runtime: Process): Promise<void> {
    const { network, world } = this.setting;
    const transport = {
      dial: (url, listener) => network.dial(runtime, url, EXCHANGE, listener),
      askStatus: () => Promise.reject(new Error("a stray asks for no status")),
    };
    const options = { sweepIntervalMs: world.chance.pick([3000, 300]) };
    this.client = new UnanimClient(this.urls, options, { runtime, transport, processName: this.name });
    while (!(await this.client.participant(this.database.name, this.database.impostor()).catch(() => undefined)))
      await sleep(runtime, 100);
  }

  protected shutDown(): Promise<void> {
    return this.client.close();
  }
}
