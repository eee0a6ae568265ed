import { dirname, join } from "node:path";
import { status } from "@grpc/grpc-js";
import { loadSync } from "@grpc/proto-loader";
import { service as healthService } from "grpc-health-check";
import { inProcess } from "../../support/coordinator";
import { eventually, until } from "../../support/until";
import { branchOf, wireClient } from "../../support/wire";

async function setUp(options = {}) {
  const server = await inProcess(options);
  const wire = wireClient(server.address);
  const commands = await wire.attach("orders");
  const { transactionId } = await wire.call("Begin");
  const branch = branchOf(transactionId, "orders");
  expect(await wire.call("Register", branch)).toMatchObject({ outcome: "OUTCOME_PENDING" });
  return { ...wire, server, commands, transactionId, branch };
}

test("a transaction commits by unary calls and the command stream alone", async () => {
  const { call, commands, transactionId, branch } = await setUp();
  const committed = call("Commit", { transactionId });
  await until(() => commands.received.length === 2);
  await call("Vote", { ...branch, vote: "VOTE_YES", receipt: "42" });
  await until(() => commands.received.length === 3);
  expect(commands.received).toMatchObject([
    { action: "ACTION_ATTACHED" },
    { action: "ACTION_PREPARE", branchId: branch.branchId },
    { action: "ACTION_COMMIT", branchId: branch.branchId, receipt: "42" },
  ]);
  expect(await call("GetStatus")).toMatchObject({
    hasTransactionLogRecords: true,
    committingTransactions: 1,
    participants: 1,
  });
  await call("Acknowledge", { ...branch, action: "ACTION_COMMIT", completion: "COMPLETION_DONE" });
  expect(await committed).toMatchObject({ outcome: "OUTCOME_COMMITTED", pendingBranches: [] });
  expect(await call("GetOutcome", { id: branch.branchId })).toMatchObject({ outcome: "OUTCOME_COMMITTED" });
  expect(await call("Rollback", { transactionId })).toMatchObject({ outcome: "OUTCOME_COMMITTED" });
  expect(await call("GetStatus")).toMatchObject({ hasTransactionLogRecords: false });
});

test("the end of a command stream aborts what its participant has not voted on", async () => {
  const { call, commands, transactionId } = await setUp();
  commands.stream.cancel();
  expect(await call("Commit", { transactionId })).toMatchObject({
    outcome: "OUTCOME_ABORTED",
    abort: { resource: "orders" },
  });
});

test("a participant that attaches again gets its commit after ACTION_ATTACHED, and its old stream ends", async () => {
  const { call, attach, commands, transactionId, branch } = await setUp();
  await call("Vote", { ...branch, vote: "VOTE_YES" });
  await call("Commit", { transactionId, applyWaitMs: 0 });
  const again = await attach("orders");
  await eventually(() =>
    expect(again.received.slice(0, 2)).toMatchObject([{ action: "ACTION_ATTACHED" }, { action: "ACTION_COMMIT" }]),
  );
  expect(await commands.ended).toMatchObject({ code: status.UNAVAILABLE });
});

test("each kind of bad request is refused with its cause, and harms no transaction", async () => {
  const { call, open, transactionId, branch } = await setUp();
  const cases = [
    ["Commit", { transactionId: "x" }, "INVALID_ARGUMENT", "not a transaction id"],
    ["Register", { ...branch, branchId: "x" }, "INVALID_ARGUMENT", "not a branch id"],
    ["Register", branchOf(transactionId, "nobody"), "FAILED_PRECONDITION", "attach it first"],
    ["Vote", branch, "INVALID_ARGUMENT", "VOTE_YES"],
    [
      "Vote",
      { ...branchOf(transactionId, "orders", "u2"), vote: "VOTE_YES" },
      "FAILED_PRECONDITION",
      "without registering",
    ],
    [
      "Acknowledge",
      { ...branch, action: "ACTION_COMMIT", completion: "COMPLETION_DONE" },
      "FAILED_PRECONDITION",
      "pending",
    ],
    ["Acknowledge", { ...branch, action: "ACTION_PREPARE" }, "INVALID_ARGUMENT", "ACTION_COMMIT"],
    ["Begin", { timeoutMs: 2 ** 31 }, "INVALID_ARGUMENT", "maxTimeoutMs"],
    ["Begin", { label: "x".repeat(2 ** 21) }, "RESOURCE_EXHAUSTED", "larger than max"],
  ] as const;
  for (const [method, request, code, cause] of cases) {
    await expect(call(method, request)).rejects.toMatchObject({
      code: status[code],
      details: expect.stringContaining(cause),
    });
  }
  expect(await open("Commands", { resource: "", participantId: "p" }).ended).toMatchObject({
    code: status.INVALID_ARGUMENT,
  });

  await call("Vote", { ...branch, vote: "VOTE_YES" });
  expect(await call("Commit", { transactionId, applyWaitMs: 0 })).toMatchObject({ outcome: "OUTCOME_COMMITTED" });
});

test("overload refuses new transactions, and lets the open one finish", async () => {
  const { call, transactionId, branch } = await setUp({ limits: { maxOpenTransactions: 1 } });
  await expect(call("Begin")).rejects.toMatchObject({
    code: status.RESOURCE_EXHAUSTED,
    details: expect.stringContaining("maxOpenTransactions"),
  });
  await call("Vote", { ...branch, vote: "VOTE_READ_ONLY" });
  expect(await call("Commit", { transactionId })).toMatchObject({ outcome: "OUTCOME_COMMITTED" });
  expect(await call("Begin")).toHaveProperty("transactionId");
});

test("a stop lets a running transaction commit, and sends new ones away", async () => {
  const { call, server, transactionId, branch } = await setUp({ drainMs: 30_000 });
  const stopped = server.stop();
  const late = call("Begin").catch((error) => error);
  await call("Vote", { ...branch, vote: "VOTE_YES" });
  expect(await call("Commit", { transactionId, applyWaitMs: 0 })).toMatchObject({ outcome: "OUTCOME_COMMITTED" });
  await stopped;
  expect(await late).toMatchObject({ code: status.UNAVAILABLE });
});

test("a stop aborts what is still undecided after the drain, and tells its participant", async () => {
  const { server, commands } = await setUp({ drainMs: 50 });
  await server.stop();
  await commands.ended;
  await eventually(() => expect(commands.received.at(-1)).toMatchObject({ action: "ACTION_ROLLBACK" }));
});

test("the standard health and reflection services answer", async () => {
  const { address } = await inProcess();
  expect(await wireClient(address, healthService).call("Check", { service: "" })).toMatchObject({ status: "SERVING" });

  const protos = join(dirname(require.resolve("@grpc/reflection/package.json")), "build/proto");
  const definition = loadSync(join(protos, "grpc/reflection/v1/reflection.proto"))[
    "grpc.reflection.v1.ServerReflection"
  ];
  const { stream, received } = wireClient(address, definition).open("ServerReflectionInfo");
  stream.write({ listServices: "*" });
  stream.write({ fileContainingSymbol: "unanim.v1.Coordinator" });
  await until(() => received.length === 2);
  expect(received[0].listServicesResponse.service).toContainEqual({ name: "unanim.v1.Coordinator" });
  expect(String(received[1].fileDescriptorResponse.fileDescriptorProto[0])).toContain("BeginRequest");
});
