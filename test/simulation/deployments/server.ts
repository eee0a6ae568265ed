import pino from "pino";
import type { Coordinator } from "../../../src/coordinator/coordinator";
import { ServingState } from "../../../src/coordinator/serving-state";
import { LogError } from "../../../src/log/errors";
import { Refusal } from "../../../src/refusal";
import { coordinatorService } from "../../../src/rpc/definitions";
import type { LinkListener } from "../../../src/rpc/transport";
import { Exchange } from "../../../src/server/grpc/exchange";
import type { ExchangeSession } from "../../../src/server/grpc/exchange-session";
import { SessionTable } from "../../../src/server/grpc/session-table";
import type { Mode, ModeDependencies } from "../../../src/server/modes/mode";
import { ANYONE } from "../../../src/server/security/identity";
import { describeServer } from "../../../src/server/status";
import type { Setting } from "../setting";
import { Host } from "../world/host";
import { describe, type Service } from "../world/network";
import type { Process } from "../world/process";

const SILENT = pino({ enabled: false });
const DRAIN_MS = 1000;

export const EXCHANGE: Service = {
  name: "exchange",
  isRepeatable: true,
  describeRequest: (message) => describe(coordinatorService.Exchange.requestDeserialize(message)),
  describeResponse: (message) => describe(coordinatorService.Exchange.responseDeserialize(message)),
};

/** Hides all that a Welcome has gained since release 0.1.0. */
export function welcomedAsByRelease(listener: LinkListener): LinkListener {
  const { responseDeserialize, responseSerialize } = coordinatorService.Exchange;
  let isFirst = true;
  const message = (bytes: Buffer) => {
    const maxMessageBytes = isFirst && responseDeserialize(bytes).welcome?.maxMessageBytes;
    isFirst = false;
    listener.message(maxMessageBytes ? responseSerialize({ welcome: { maxMessageBytes } }) : bytes);
  };
  return { ...listener, message };
}

/** `unanim serve`, less gRPC. Its mode says where its log is. */
export class Server<ItsMode extends Mode = Mode> extends Host {
  servingState = new ServingState();
  mode!: ItsMode;
  private started: Promise<boolean> | undefined;

  constructor(
    setting: Setting,
    url: string,
    private readonly makeMode: (context: ModeDependencies, process: Process) => ItsMode,
  ) {
    super(setting, url);
  }

  /** The coordinator, if this server answers for transactions. */
  get serving(): Coordinator | undefined {
    return this.isRunning && !this.servingState.refusal ? this.servingState.coordinator : undefined;
  }

  protected async run(runtime: Process): Promise<void> {
    const { world, network, limits, identities } = this.setting;
    const { name: url } = this;
    const write = (line: string) => world.trace(() => `${url} logs ${line.trim()}`);
    const logger = world.print ? pino({ base: null, timestamp: false }, { write }) : SILENT;
    const fail = (error: unknown) => {
      this.expectLogError(error);
      world.note("exit", `${url}: ${error}`);
      runtime.defer(() => runtime.die());
    };
    const servingState = (this.servingState = new ServingState());
    servingState.onChange(() => servingState.coordinator?.onFailure((error) => this.expectLogError(error)));
    const mode = this.makeMode(
      {
        servingState,
        url,
        settings: { limits, callers: this.setting.credentials, runtime, logger, observer: {} },
        fail,
      },
      runtime,
    );
    const status = () => describeServer(servingState, url, mode.status?.());
    const observer = {
      sessionResumed: () => world.note("session resumed", url),
      sessionExpired: () => world.note("session expired", url),
    };
    const context = {
      servingState,
      limits,
      runtime,
      status,
      sessions: new SessionTable<ExchangeSession>(limits, runtime, observer),
    };
    network.listen(runtime, EXCHANGE, (link, from) => {
      if (this.setting.staleTokens.has(from))
        throw new Refusal("UNAUTHENTICATED", "this server does not know the token");
      return new Exchange(context, identities.get(from) ?? ANYONE, link);
    });
    this.mode = mode;
    this.started = mode.start().then(
      () => true,
      (error) => (fail(error), false),
    );
  }

  protected async shutDown(): Promise<void> {
    const { mode, servingState } = this;
    if (!(await this.started)) return;
    if (!servingState.refusal) await servingState.serving().drain(DRAIN_MS, "its coordinator shut down");
    await mode.stop().catch((error) => this.expectLogError(error));
  }

  /** Only a failed or fenced write is a reason to stop. Damage, or a broken invariant, is the product's fault. */
  expectLogError(error: unknown): void {
    if (!(error instanceof LogError && ["io", "fenced", "closed"].includes(error.code))) this.setting.world.fail(error);
  }
}
