import { once } from "node:events";
import { formatBranchId } from "../../src/protocol/ids/format";
import { openChannel, type UnaryMethod } from "../../src/rpc/channel";
import { coordinatorService } from "../../src/rpc/definitions";
import type { Command__Output } from "../../src/rpc/messages";
import type { Bench } from "./bench";

const { Acknowledge, Begin, Commands, Commit, Register, Vote } = coordinatorService;
const RESOURCES = ["unary-a", "unary-b"];
const participantId = "bench";

/** Gives the function that commits two idle branches as a program without the SDK does: eight calls and two commands. */
export async function unaryTransaction(bench: Bench, address: string): Promise<() => Promise<void>> {
  const { client } = openChannel(address, {});
  bench.atEnd(() => client.close());
  const call = <Request, Reply>(method: UnaryMethod<Request, Reply>, request: Request): Promise<Reply> =>
    new Promise((resolve, reject) => {
      client.makeUnaryRequest(
        method.path,
        method.requestSerialize,
        method.responseDeserialize,
        request,
        (error, reply) => (error ? reject(error) : resolve(reply as Reply)),
      );
    });

  for (const resource of RESOURCES) {
    const { path, requestSerialize, responseDeserialize } = Commands;
    const commands = client.makeServerStreamRequest(path, requestSerialize, responseDeserialize, {
      resource,
      participantId,
    });
    bench.atEnd(() => commands.on("error", () => undefined).cancel());
    await once(commands, "data");
    commands.on("data", ({ action, branchId }: Command__Output) => {
      void call(Acknowledge, { branchId, resource, action, completion: "COMPLETION_DONE" });
    });
  }

  return async () => {
    const { transactionId } = await call(Begin, {});
    const branch = async (resource: string): Promise<void> => {
      const branchId = formatBranchId(transactionId, resource, "1");
      await call(Register, { branchId, resource, participantId });
      await call(Vote, { branchId, resource, vote: "VOTE_YES" });
    };
    await Promise.all(RESOURCES.map(branch));
    const { outcome } = await call(Commit, { transactionId });
    if (outcome !== "OUTCOME_COMMITTED") throw new Error(`${transactionId} ended as ${outcome}`);
  };
}
