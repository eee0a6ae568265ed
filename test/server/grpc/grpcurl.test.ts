import { spawn } from "node:child_process";
import { findGrpcTool } from "../../../scripts/rig/grpc-tools";
import { packagePath } from "../../../src/package-root";
import { newPath } from "../../log/log-files";
import { migrate, pairInProcess } from "../../replication/pair";
import { authority } from "../../support/certificates";
import { onTestEnd } from "../../support/cleanup";
import { inProcess } from "../../support/coordinator";
import { run } from "../../support/grpc-tools";
import { describeNeeding } from "../../support/programs";
import { eventually } from "../../support/until";
import { credentialsFile, tokenOf } from "../security/people";

const [grpcurl, buf] = [findGrpcTool("grpcurl"), findGrpcTool("buf")];
const HEALTH = "grpc.health.v1.Health";
const SERVICES = ["Admin", "Coordinator", "Failover", "LogAdmin", "Replication"].map((name) => `unanim.v1.${name}`);

function toolAt({ address }, flags = ["-plaintext"]) {
  const ask = (...words) => run(grpcurl, [...flags, address, ...words]);
  const attempt = (method, request = {}) => run(grpcurl, [...flags, "-d", JSON.stringify(request), address, method]);
  const call = async (method, request?) => {
    const { code, stdout, stderr } = await attempt(method, request);
    expect({ code, stderr }).toEqual({ code: 0, stderr: "" });
    return JSON.parse(stdout);
  };
  return { ask, attempt, call };
}

function stream({ address }, method, request = {}) {
  const child = spawn(grpcurl, ["-plaintext", "-d", JSON.stringify(request), address, method]);
  onTestEnd(() => child.kill());
  let output = "";
  for (const pipe of [child.stdout, child.stderr]) pipe.on("data", (text) => (output += text));
  return { shows: (text) => eventually(() => expect(output).toContain(text)) };
}

const dropEmptyOptions = (key, value) => (key === "options" && Object.keys(value).length === 0 ? undefined : value);

/** The services, messages and enums of our package in a folder or a set of descriptors, by name. */
async function typesIn(input) {
  const { stdout, stderr } = await run(buf, ["build", input, "--output", "-#format=json"]);
  expect(stderr).toBe("");
  // A type's name may be relative to its package.
  const { file: files } = JSON.parse(stdout.replaceAll(".unanim.v1.", ""), dropEmptyOptions);
  const types = files
    .filter((file) => file.package === "unanim.v1")
    .flatMap(({ service = [], messageType = [], enumType = [] }) => [...service, ...messageType, ...enumType]);
  return Object.fromEntries(types.map((type) => [type.name, type]));
}

describeNeeding("grpcurl and buf", grpcurl && buf, "grpcurl", () => {
  test("reflection lists every service, and describes every type as a compiler would", async () => {
    const [reflected, server] = [`${newPath()}.binpb`, await inProcess()];
    const { ask } = toolAt(server, ["-plaintext", "-protoset-out", reflected]);
    expect((await ask("list")).stdout.trim().split("\n")).toEqual([HEALTH, ...SERVICES]);
    expect((await ask("describe", "unanim.v1.CommitRequest")).stdout).toContain("  optional uint32 apply_wait_ms = 2;");
    expect(await ask("describe")).toMatchObject({ code: 0, stdout: expect.stringContaining("rpc Watch") });
    const compiled = await typesIn(packagePath());
    expect(compiled).toHaveProperty("BeginRequest");
    expect(await typesIn(reflected)).toEqual(compiled);
  });

  test("a transaction takes either spelling of a field, enums by name, and an optional zero", async () => {
    const server = await inProcess();
    const { call } = toolAt(server);
    const commands = stream(server, "unanim.v1.Coordinator/Commands", { resource: "orders", participant_id: "p" });
    await commands.shows('"ACTION_ATTACHED"');
    const coordinator = (method, request) => call(`unanim.v1.Coordinator/${method}`, request);
    expect(await coordinator("Begin", { timeoutMs: 50_001 })).toMatchObject({ timeoutMs: 50_001 });
    const { transactionId, timeoutMs } = await coordinator("Begin", { timeout_ms: 50_002 });
    expect(timeoutMs).toBe(50_002);
    const branch = { branch_id: `un.${transactionId}.orders.1`, resource: "orders" };
    await coordinator("Register", { ...branch, participantId: "p" });
    await coordinator("Vote", { ...branch, vote: "VOTE_YES" });
    expect(await coordinator("Commit", { transaction_id: transactionId, apply_wait_ms: 0 })).toMatchObject({
      outcome: "OUTCOME_COMMITTED",
      pendingBranches: [{ resource: "orders", branchId: branch.branch_id }],
    });
    await commands.shows('"ACTION_COMMIT"');
    expect(await call("unanim.v1.Admin/ListTransactions", { resource: "orders", page_size: 1 })).toMatchObject({
      transactions: [{ id: transactionId }],
    });
  });

  test("the other services answer, and an optional field shows only when it is set", async () => {
    const { call, attempt } = toolAt(await inProcess());
    expect(await call("unanim.v1.LogAdmin/Checkpoint", { no_wait: true })).toEqual({});
    expect(await call("unanim.v1.LogAdmin/Checkpoint")).toEqual({
      finished: true,
      usedBytes: expect.any(String),
      freeBytes: "0",
    });
    expect(await call("unanim.v1.Failover/DetachStandby", { never_promoted: true })).toEqual({});
    const follow = await attempt("unanim.v1.Replication/Follow", { took_over: { version: 99 } });
    expect(follow.stderr).toContain("speaks version 99");
  });

  test("health is checked and watched through reflection", async () => {
    const { primary, standby } = await pairInProcess();
    expect(await toolAt(primary).call(`${HEALTH}/Check`)).toEqual({ status: "SERVING" });
    expect(await toolAt(standby).call(`${HEALTH}/Check`, { service: "unanim.v1.Coordinator" })).toEqual({
      status: "NOT_SERVING",
    });
    const watch = stream(standby, `${HEALTH}/Watch`);
    await watch.shows('"NOT_SERVING"');
    await migrate(primary);
    await watch.shows('"SERVING"');
  });

  test("with TLS, reflection needs a token, and each call its role", async () => {
    const { caFile, issue } = authority();
    const { certFile: tlsCertFile, keyFile: tlsKeyFile } = issue("server");
    const server = await inProcess({ tlsCertFile, tlsKeyFile, credentialsFile: credentialsFile() });
    const as = (name) => toolAt(server, ["-cacert", caFile, "-H", `authorization: Bearer ${tokenOf(name)}`]);
    expect((await toolAt(server, ["-cacert", caFile]).ask("list")).stderr).toContain("Unauthenticated");
    expect(await as("app").call(`${HEALTH}/Check`)).toEqual({ status: "SERVING" });
    expect(await as("app").call("unanim.v1.Coordinator/Begin", { timeout_ms: 500 })).toMatchObject({ timeoutMs: 500 });
    expect((await as("app").attempt("unanim.v1.Admin/ListParticipants")).stderr).toContain("PermissionDenied");
    expect(await as("ops").call("unanim.v1.Admin/ListParticipants")).toEqual({});
  });
});
