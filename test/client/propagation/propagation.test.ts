import { once } from "node:events";
import { createServer } from "node:http";
import { promisify } from "node:util";
import { credentials, makeClientConstructor, Metadata, Server, ServerCredentials, status } from "@grpc/grpc-js";
import {
  currentTransactionId,
  transactionClientInterceptor,
  transactionHeaders,
  transactionMiddleware,
  transactionServerInterceptor,
  withTransactionId,
} from "../../../src/index";
import { onTestEnd } from "../../support/cleanup";
import { clientOf, memoryParticipant } from "../../support/client";
import { inProcess } from "../../support/coordinator";

async function overHttp(handle) {
  const server = createServer((request, response) =>
    transactionMiddleware(request, response, () =>
      request.resume().on("end", async () => response.end(await handle(request.url.slice(1)))),
    ),
  );
  await once(server.listen(0, "127.0.0.1"), "listening");
  onTestEnd(() => server.close().closeAllConnections());
  return async (value, forged?) => {
    const headers = forged ? { "unanim-tx": forged } : transactionHeaders();
    const response = await fetch(`http://127.0.0.1:${(server.address() as any).port}/${value}`, {
      headers,
      method: "POST",
      body: "x".repeat(200_000),
    });
    return response.status === 400 ? "refused" : response.text();
  };
}

async function overGrpc(handle) {
  const codecs = {
    requestSerialize: Buffer.from,
    requestDeserialize: String,
    responseSerialize: Buffer.from,
    responseDeserialize: String,
  };
  const definition: any = { put: { path: "/Stock/Put", requestStream: false, responseStream: false, ...codecs } };
  const server = new Server({ interceptors: [transactionServerInterceptor] });
  server.addService(definition, { put: async (call, reply) => reply(null, await handle(call.request)) });
  const port = await promisify(server.bindAsync).call(server, "127.0.0.1:0", ServerCredentials.createInsecure());
  const options = { interceptors: [transactionClientInterceptor], "grpc.enable_http_proxy": 0 };
  const stub: any = new (makeClientConstructor(definition, "Stock"))(
    `127.0.0.1:${port}`,
    credentials.createInsecure(),
    options,
  );
  onTestEnd(() => [stub.close(), server.forceShutdown()]);
  const reused = new Metadata();
  return (value, forged?) => {
    const metadata = forged ? Metadata.fromHttp2Headers({ "unanim-tx": forged }) : reused;
    const refused = (error) => (error.code === status.INVALID_ARGUMENT ? "refused" : Promise.reject(error));
    return promisify(stub.put).call(stub, value, metadata).catch(refused);
  };
}

test.each([
  ["HTTP", overHttp],
  ["gRPC", overGrpc],
])("over %s each request runs in its caller's transaction, or in none", async (_name, serve) => {
  const { address } = await inProcess();
  const client = clientOf(address);
  const stock = await memoryParticipant(clientOf(address), "stock");
  const put = await serve((value) =>
    stock.branch((values) => values.push(value) && currentTransactionId()).catch(({ code }) => code),
  );

  const transfer = (value) =>
    client.transaction(async (tx) => {
      expect(await put(value)).toBe(tx.id);
      if (value === "undone") throw new Error("undo");
    });
  const results = await Promise.allSettled(["a", "undone", "b"].map(transfer));
  expect(results).toMatchObject([{ status: "fulfilled" }, { reason: { message: "undo" } }, { status: "fulfilled" }]);
  expect(await put("outside")).toBe("NO_TRANSACTION");
  expect(await put("forged", "not an id")).toBe("refused");
  expect(stock.store.committed.sort()).toEqual(["a", "b"]);
});

test("an id can be set and cleared by hand, and text that is no id never reaches a header", () => {
  const id = "aaaaaaaaaa-1aaaaaa-1";
  expect(withTransactionId(id, transactionHeaders)).toEqual({ "unanim-tx": id });
  expect(withTransactionId(id, () => withTransactionId(undefined, transactionHeaders))).toEqual({});
  expect(() => withTransactionId(`${id}\n`, transactionHeaders)).toThrow("not a transaction id");
});
