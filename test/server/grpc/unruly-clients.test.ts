import { once } from "node:events";
import { connect as connectHttp2 } from "node:http2";
import { connect } from "node:net";
import { status } from "@grpc/grpc-js";
import { coordinatorService, undecoded } from "../../../src/rpc/definitions";
import { onTestEnd } from "../../support/cleanup";
import { clientOf, memoryParticipant } from "../../support/client";
import { inProcess } from "../../support/coordinator";
import { eventually, until } from "../../support/until";
import { wireClient } from "../../support/wire";

/** A server, and a well-behaved client whose transaction is open throughout. */
async function setUp(limits = {}) {
  const { address } = await inProcess({ limits });
  const client = clientOf(address, { silenceTimeoutMs: 30_000 });
  const orders = await memoryParticipant(client, "orders");
  const tx = await client.begin();
  await orders.branch(tx.id, (values) => values.push("unharmed"));
  const expectNoHarm = async () => {
    await tx.commit();
    expect([orders.store.committed, client.errors]).toEqual([["unharmed"], []]);
  };
  return { address, client, expectNoHarm };
}

const times = (count, operation) => ({
  operations: Array.from({ length: count }, (_, index) => ({ id: index + 1, ...operation })),
});
const garbage = Buffer.from([0x0f, 0xff, 0xff]);

test("a garbled message ends only its own call", async () => {
  const { address, expectNoHarm } = await setUp();
  const raw = wireClient(address, {
    Exchange: undecoded(coordinatorService.Exchange),
    Commit: undecoded(coordinatorService.Commit),
  });
  const exchange = raw.open("Exchange");
  exchange.stream.write(garbage);
  expect(await exchange.ended).toMatchObject({
    code: status.INVALID_ARGUMENT,
    details: expect.stringContaining("not an Operations"),
  });
  await expect(raw.call("Commit", garbage)).rejects.toThrow("deserializing");
  await expectNoHarm();
});

test("bytes that are not HTTP/2 end only their own connection", async () => {
  const { address, expectNoHarm } = await setUp();
  const socket = connect(Number(address.split(":")[1]), "127.0.0.1")
    .on("error", () => undefined)
    .resume();
  socket.end("GET / HTTP/1.1\r\nHost: localhost\r\n\r\n");
  await once(socket, "close");
  await expectNoHarm();
});

test("an oversized message, or one of too many operations, names its limit", async () => {
  const { address, expectNoHarm } = await setUp({ maxMessageBytes: 65_536 });
  const [large, many] = [wireClient(address).open("Exchange"), wireClient(address).open("Exchange")];
  large.stream.write(times(1, { begin: { label: "x".repeat(70_000) } }));
  many.stream.write(times(5000, { getStatus: {} }));
  expect(await large.ended).toMatchObject({
    code: status.RESOURCE_EXHAUSTED,
    details: expect.stringContaining("65536"),
  });
  expect(await many.ended).toMatchObject({
    code: status.INVALID_ARGUMENT,
    details: expect.stringContaining("maxOperationsPerMessage"),
  });
  await expectNoHarm();
});

test("a client that stops reading is cut off at the limit, and its participants with it", async () => {
  const { address, client, expectNoHarm } = await setUp({ maxQueuedBytes: 100_000 });
  // Plain HTTP/2, because grpc-js takes in messages even when nobody reads them.
  const session = connectHttp2(`http://${address}`);
  onTestEnd(() => session.destroy());
  const { path, requestSerialize } = coordinatorService.Exchange;
  const deaf = session.request({
    ":method": "POST",
    ":path": path,
    "content-type": "application/grpc",
    te: "trailers",
  });
  const send = (operations) => {
    const message = requestSerialize(operations);
    const prefix = Buffer.alloc(5);
    prefix.writeUInt32BE(message.length, 1);
    deaf.write(Buffer.concat([prefix, message]));
  };
  send(times(1, { attach: { resource: "deaf", participantId: "p1" } }));
  await until(async () => (await client.status()).participants === 2);
  await until(async () => {
    send(times(1000, { getStatus: {} }));
    return (await client.status()).participants === 1;
  });
  const [trailers] = await once(deaf.resume(), "trailers");
  expect(trailers).toMatchObject({ "grpc-status": "8", "grpc-message": expect.stringContaining("maxQueuedBytes") });
  await expectNoHarm();
});

test("a flood of new transactions is bounded, and running ones finish", async () => {
  const { address, client, expectNoHarm } = await setUp({ maxOpenTransactions: 500 });
  const flood = wireClient(address).open("Exchange");
  for (let i = 0; i < 5; i++) flood.stream.write(times(1000, { begin: {} }));
  const results = () => flood.received.flatMap((message) => message.results);
  await eventually(() => expect(results().length).toBe(5000));
  expect(results().filter(({ failure }) => failure?.code === status.RESOURCE_EXHAUSTED).length).toBe(4501);
  expect(await client.status()).toMatchObject({ openTransactions: 500 });
  await expectNoHarm();
});
