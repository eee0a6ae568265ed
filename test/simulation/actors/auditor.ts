import { coordinatorService } from "../../../src/rpc/definitions";
import { outcomes } from "../../../src/rpc/enums";
import { EXCHANGE, type Server } from "../deployments/server";
import type { Setting } from "../setting";
import { Process } from "../world/process";

const { requestSerialize, responseDeserialize } = coordinatorService.Exchange;
const LATEST = 4;

/** Asks every server that claims to serve about the latest transactions. The SDK would ask only one of them. */
export function auditor({ world, network, safety }: Setting, servers: readonly Server[]): () => void {
  const process = new Process(world, "auditor");
  const ask = (url: string, ids: string[]) => {
    let unanswered = ids.length;
    const link = network.dial(process, url, EXCHANGE, {
      message(message) {
        for (const { id, outcome } of responseDeserialize(message).results) {
          if (outcome) safety.told(ids[id - 1], `an auditor at ${url}`, outcomes.fromWire(outcome.outcome)!);
          if (--unanswered === 0) link.close();
        }
      },
      drain() {},
      closed() {},
    });
    link.send(requestSerialize({ operations: ids.map((id, index) => ({ id: index + 1, getOutcome: { id } })) }));
  };
  return () => {
    const ids = safety.transactionIds.slice(-LATEST);
    const serving = servers.filter((server) => server.serving);
    if (ids.length > 0 && (serving.length > 1 || world.chance.happens(0.2)))
      for (const { name } of serving) ask(name, ids);
  };
}
