import { formatBranchId, resourceTag } from "../../src/protocol/ids/format";
import { adminService } from "../../src/rpc/admin";
import { openChannel } from "../../src/rpc/channel";
import { coordinatorService } from "../../src/rpc/definitions";
import { onTestEnd } from "./cleanup";
import { until } from "./until";

const METHODS = { ...coordinatorService, ...adminService };
let branchCount = 0;

export function branchIdFor(transactionId, resource) {
  return formatBranchId(transactionId, resourceTag(resource), String(++branchCount).padStart(8, "0"));
}

/** A client that does only what it is told, so that a test can hold a transaction in any state. */
export function caller(address, security = {}) {
  const { client, metadata } = openChannel(address, security);
  onTestEnd(() => client.close());

  const call = (name, request = {}): Promise<any> =>
    new Promise((resolve, reject) => {
      const { path, requestSerialize, responseDeserialize } = METHODS[name];
      client.makeUnaryRequest(path, requestSerialize, responseDeserialize, request, metadata, (error, reply) =>
        error ? reject(error) : resolve(reply),
      );
    });

  async function attach(resource, participantId = `${resource}-1`.slice(-100)) {
    const { path, requestSerialize, responseDeserialize } = coordinatorService.Commands;
    const request = { resource, participantId };
    const stream = client.makeServerStreamRequest(path, requestSerialize, responseDeserialize, request, metadata);
    onTestEnd(() => stream.cancel());
    const commands = [];
    const ended: Promise<any> = new Promise((resolve) => stream.on("error", resolve));
    stream.on("data", (command) => commands.push(command));
    await Promise.race([new Promise((resolve) => stream.once("data", resolve)), ended.then((e) => Promise.reject(e))]);

    const register = async (transactionId) => {
      const branchId = branchIdFor(transactionId, resource);
      await call("Register", { branchId, resource, participantId });
      return branchId;
    };
    return {
      commands,
      ended,
      register,
      async prepare(transactionId) {
        const branchId = await register(transactionId);
        await call("Vote", { branchId, resource, vote: "VOTE_YES" });
        return branchId;
      },
      answer: (branchId, completion = "DONE", detail = "") =>
        call("Acknowledge", {
          branchId,
          resource,
          action: "ACTION_COMMIT",
          completion: `COMPLETION_${completion}`,
          detail,
        }),
      cancel: () => stream.cancel(),
      async leave() {
        stream.cancel();
        await until(async () => (await call("ListParticipants", { resource })).participants.length === 0);
      },
    };
  }

  const begin = async (label = "") => (await call("Begin", { label, timeoutMs: 600_000 })).transactionId;
  return {
    client,
    metadata,
    call,
    attach,
    begin,
    /** A transaction that is decided to commit, and that no branch has acknowledged. */
    async decide(participants, label = "") {
      const id = await begin(label);
      const branchIds = [];
      for (const participant of participants) branchIds.push(await participant.prepare(id));
      await call("Commit", { transactionId: id, applyWaitMs: 0 });
      return { id, branchIds };
    },
    /** Reports a prepared branch of another log, as a sweep does. */
    async reportForeign(resource, id = "0123456789-1abcdef-7") {
      const branchId = branchIdFor(id, resource);
      await call("GetOutcome", { id: branchId, resource });
      return { id, branchId };
    },
  };
}
