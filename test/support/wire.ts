import { credentials, makeClientConstructor } from "@grpc/grpc-js";
import { formatBranchId, resourceTag } from "../../src/protocol/ids/format";
import { coordinatorService } from "../../src/rpc/definitions";
import { onTestEnd } from "./cleanup";
import { until } from "./until";

/** A plain grpc-js client of the coordinator, as a program without the SDK has. */
export function wireClient(address, definition: any = coordinatorService) {
  const stub: any = new (makeClientConstructor(definition, "Service"))(address, credentials.createInsecure(), {
    "grpc.use_local_subchannel_pool": 1,
    "grpc.enable_http_proxy": 0,
  });
  const streams = [];
  onTestEnd(() => {
    for (const stream of streams) stream.cancel();
    stub.close();
  });
  const call = (method, request = {}): Promise<any> =>
    new Promise((resolve, reject) => stub[method](request, (error, reply) => (error ? reject(error) : resolve(reply))));

  /** Opens a stream. Unless `reading` is false, its messages gather in `received`. */
  const open = (method, request?, { reading = true } = {}) => {
    const stream = (request ? stub[method](request) : stub[method]()).on("error", () => undefined);
    streams.push(stream);
    const received = [];
    const read = () => stream.on("data", (message) => received.push(message));
    if (reading) read();
    return { stream, received, read, ended: new Promise<any>((resolve) => stream.on("status", resolve)) };
  };

  const attach = async (resource, participantId = "p1") => {
    const commands = open("Commands", { resource, participantId });
    await until(() => commands.received.length > 0);
    return commands;
  };
  return { call, open, attach };
}

export function branchOf(transactionId, resource, unique = "u1") {
  return { branchId: formatBranchId(transactionId, resourceTag(resource), unique), resource, participantId: "p1" };
}
