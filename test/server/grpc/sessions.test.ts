import { status } from "@grpc/grpc-js";
import { inProcess } from "../../support/coordinator";
import { eventually, until } from "../../support/until";
import { wireClient } from "../../support/wire";

async function server(limits = {}) {
  const wire = wireClient((await inProcess({ limits: { sessionGraceMs: 60_000, ...limits } })).address);
  /** Opens a stream and asks for a session. */
  const dial = async (session = {}) => {
    const exchange = wire.open("Exchange");
    exchange.stream.write({ session });
    const reply = await until(() => exchange.received.find((message) => message.session)?.session);
    const results = () => exchange.received.flatMap((message) => message.results);
    const send = async (sequence, operation) => {
      exchange.stream.write({ sequence, operations: [{ id: sequence, ...operation }] });
      return until(() => results().find(({ id }) => id === sequence));
    };
    return { ...exchange, reply, results, send };
  };
  return { wire, dial, status: () => wire.call("GetStatus") };
}

const attach = (participantId) => ({ attach: { resource: "orders", participantId } });

test("a resume repeats what the client lacks, ends the old stream, and performs no message twice", async () => {
  const { dial, status: statusOf } = await server();
  const old = await dial();
  const [first, second] = [await old.send(1, { begin: {} }), await old.send(2, { begin: {} })];
  const next = await dial({ previousId: old.reply.id, resume: true, attempt: 1, received: 1 });
  expect(next.reply).toEqual({ id: old.reply.id, resumed: true, received: 2 });
  expect((await old.ended).details).toContain("moved to another stream");
  next.stream.write({ sequence: 2, operations: [{ id: 2, begin: {} }] });
  const third = await next.send(3, { begin: {} });
  expect(next.results()).toEqual([second, third]);
  expect(first).not.toEqual(second);
  expect((await statusOf()).openTransactions).toBe(3);
});

test("a try that arrives late does not displace a newer one", async () => {
  const { dial, wire } = await server();
  const previousId = (await dial()).reply.id;
  const current = await dial({ previousId, resume: true, attempt: 2 });
  const late = wire.open("Exchange");
  late.stream.write({ session: { previousId, resume: true, attempt: 1 } });
  expect((await late.ended).code).toBe(status.UNAVAILABLE);
  expect(await current.send(1, { begin: {} })).toHaveProperty("begin.transactionId");
});

test("what is kept for repeating is bounded: past it the stream works on, but is not resumed", async () => {
  const { dial, status: statusOf } = await server({ maxQueuedBytes: 200 });
  const old = await dial();
  await old.send(1, attach("p1"));
  for (let sequence = 2; sequence < 20; sequence++) await old.send(sequence, { begin: {} });
  const next = await dial({ previousId: old.reply.id, resume: true, attempt: 1, received: 0 });
  expect(next.reply.resumed).toBe(false);
  expect((await statusOf()).participants).toBe(0);
});

test("past maxSuspendedSessions the oldest is lost", async () => {
  const { dial, status: statusOf } = await server({ maxSuspendedSessions: 2 });
  for (const participantId of ["p1", "p2", "p3"]) {
    const { send, stream } = await dial();
    await send(1, attach(participantId));
    stream.cancel();
  }
  await eventually(async () => expect((await statusOf()).participants).toBe(2));
});

test("a client that asks for no session, as release 0.1.0's SDK, is lost with its stream", async () => {
  const { wire, status: statusOf } = await server();
  const { stream, received } = wire.open("Exchange");
  stream.write({ operations: [{ id: 1, ...attach("p1") }] });
  await until(() => received.length === 2);
  expect(received[1]).toMatchObject({ results: [{ id: 1 }], sequence: 0, session: null });
  stream.cancel();
  await until(async () => (await statusOf()).participants === 0);
});

test.each([
  ["a goodbye", { goodbye: true }, status.OK, /^(OK)?$/],
  ["a gap", { sequence: 5, operations: [{ begin: {} }] }, status.INVALID_ARGUMENT, /missing/],
  ["confirming what was never sent", { received: 9 }, status.INVALID_ARGUMENT, /missing/],
  ["asking for a second session", { session: {} }, status.INVALID_ARGUMENT, /first message/],
])("%s ends the session at once", async (_what, message, code, details) => {
  const { dial, status: statusOf } = await server();
  const { send, stream, ended, reply } = await dial();
  await send(1, attach("p1"));
  stream.write(message);
  expect(await ended).toMatchObject({ code, details: expect.stringMatching(details) });
  expect((await statusOf()).participants).toBe(0);
  expect((await dial({ previousId: reply.id, resume: true, attempt: 1, received: 1 })).reply.resumed).toBe(false);
});
