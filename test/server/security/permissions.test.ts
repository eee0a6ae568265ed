import { readdirSync } from "node:fs";
import { status } from "@grpc/grpc-js";
import { packagePath } from "../../../src/package-root";
import { coordinatorService, loadProtos } from "../../../src/rpc/definitions";
import { branchIdFor, caller } from "../../support/caller";
import { inProcess } from "../../support/coordinator";
import { get } from "../../support/http";
import { credentialsFile, tokenOf } from "./people";

const ROLE_HOLDERS = { client: "app", admin: "ops", replica: "standby" };
const FOR_CLIENTS = ["Begin", "Register", "Vote", "Commit", "Acknowledge", "Commands"];
const FOR_CLIENTS_AND_ADMINS = ["Rollback", "GetOutcome", "Exchange"];

/** Stated apart from the server's own table, so that a change to that one has to be meant. */
function rolesFor(path) {
  const [, service, method] = path.split("/");
  if (service === "unanim.v1.Replication") return ["replica"];
  if (service.startsWith("grpc.reflection") || path === coordinatorService.GetStatus.path)
    return Object.keys(ROLE_HOLDERS);
  if (service !== "unanim.v1.Coordinator") return ["admin"];
  if (FOR_CLIENTS.includes(method)) return ["client"];
  if (FOR_CLIENTS_AND_ADMINS.includes(method)) return ["client", "admin"];
  throw new Error(`say who may call ${path}`);
}

async function stage() {
  const server = await inProcess({ credentialsFile: credentialsFile(), http: "127.0.0.1:0" });
  return { server, as: (name) => caller(server.address, { token: name && tokenOf(name) }) };
}

/** Sends one empty message, which is valid for every RPC, and gives the code of the first response. */
function probe({ client, metadata }, path) {
  const asIs = (bytes) => bytes;
  const call = client.makeBidiStreamRequest(path, asIs, asIs, metadata);
  call.end(Buffer.alloc(0));
  return new Promise((resolve) => {
    call.on("data", () => resolve("OK")).on("error", () => undefined);
    call.on("status", ({ code }) => resolve(status[code]));
  }).finally(() => call.cancel());
}

function exchange({ client, metadata }, operation): Promise<string> {
  const { path, requestSerialize, responseDeserialize } = coordinatorService.Exchange;
  const call = client.makeBidiStreamRequest(path, requestSerialize, responseDeserialize, metadata);
  call.write({ operations: [{ id: 1, ...operation }] });
  return new Promise<string>((resolve) => {
    call.on("data", ({ results: [result] }) => result && resolve(status[result.failure?.code ?? 0]));
    call.on("error", ({ code }) => resolve(status[code]));
  }).finally(() => call.cancel());
}

test("every RPC in every proto file is refused to strangers and to each role that it is not for", async () => {
  const { as } = await stage();
  const definitions = loadProtos(...readdirSync(packagePath("proto", "unanim", "v1")));
  const paths = Object.values(definitions).flatMap((item) =>
    Object.values(item).flatMap((method) => method?.path ?? []),
  );
  paths.push(
    ...["v1", "v1alpha"].map((version) => `/grpc.reflection.${version}.ServerReflection/ServerReflectionInfo`),
  );
  expect(paths).toEqual(
    expect.arrayContaining([coordinatorService.Exchange.path, "/unanim.v1.Admin/ResolveTransaction"]),
  );

  const [stranger, guesser] = [as(undefined), as("nobody")];
  const holders = Object.entries(ROLE_HOLDERS).map(([role, name]) => [role, as(name)] as const);
  for (const path of paths) {
    const strangers = [await probe(stranger, path), await probe(guesser, path)];
    expect([path, strangers]).toEqual([path, ["UNAUTHENTICATED", "UNAUTHENTICATED"]]);
    for (const [role, holder] of holders) {
      // The other services' calls would freeze or move this server, and their own tests show them working.
      const isAllowed = rolesFor(path).includes(role);
      if (isAllowed && !/\.(Coordinator|Admin|ServerReflection)\//.test(path)) continue;
      const isDenied = /PERMISSION_DENIED|UNAUTHENTICATED/.test(String(await probe(holder, path)));
      expect([path, role, isDenied]).toEqual([path, role, !isAllowed]);
    }
  }
  expect(await probe(stranger, "/grpc.health.v1.Health/Check")).toBe("OK");
});

test("every Exchange operation needs the role of its unary twin", async () => {
  const { as } = await stage();
  const { field } = (loadProtos("coordinator.proto")["unanim.v1.Operation"] as any).type;
  const kinds = field.map(({ name }) => name).filter((name) => name !== "id");
  const allowedTo = async (name) => {
    const who = as(name);
    const codes = await Promise.all(kinds.map((kind) => exchange(who, { [kind]: {} })));
    return kinds.filter((_kind, index) => !/PERMISSION_DENIED|UNAUTHENTICATED/.test(codes[index]));
  };
  expect(await allowedTo("app")).toEqual(kinds);
  expect(await allowedTo("ops")).toEqual(["rollback", "getOutcome", "getStatus"]);
  expect(await allowedTo("standby")).toEqual([]);
  expect(await allowedTo(undefined)).toEqual([]);
});

test("a client that is limited to one resource cannot act for another, by either path", async () => {
  const { as } = await stage();
  const [app, orders] = [as("app"), as("orders")];
  const stock = await as("stock").attach("stock");
  const {
    id,
    branchIds: [branchId],
  } = await app.decide([stock]);
  const name = { branchId, resource: "stock", participantId: "stock-1" };
  const done = { action: "ACTION_COMMIT", completion: "COMPLETION_DONE" };
  const requests = {
    Register: name,
    Vote: { ...name, vote: "VOTE_NO" },
    Acknowledge: { ...name, ...done },
    GetOutcome: { id: branchId, resource: "stock" },
  };
  for (const [method, request] of Object.entries(requests)) {
    await expect(orders.call(method, request)).rejects.toThrow('"orders" may not act for the resource "stock"');
    expect(await exchange(orders, { [method[0].toLowerCase() + method.slice(1)]: request })).toBe("PERMISSION_DENIED");
  }
  await expect(orders.attach("stock")).rejects.toThrow("PERMISSION_DENIED");
  for (const kind of ["attach", "detach"]) expect(await exchange(orders, { [kind]: name })).toBe("PERMISSION_DENIED");
  await expect(orders.call("Acknowledge", { branchId, resource: "orders", ...done })).rejects.toThrow(
    "does not belong",
  );
  expect(await app.call("GetOutcome", { id })).toMatchObject({ pendingBranches: [{ branchId }] });
  await orders.call("GetOutcome", { id: branchIdFor(id, "orders"), resource: "orders" });
});

test("only its initiator commits a transaction; its initiator, its participants and an admin roll it back", async () => {
  const { as } = await stage();
  const people = Object.fromEntries(["app", "orders", "stock", "ops"].map((name) => [name, as(name)]));
  const orders = await people.orders.attach("orders");
  const results = {};
  for (const method of ["Commit", "Rollback"]) {
    for (const [name, who] of Object.entries(people)) {
      const transactionId = await people.app.begin();
      const branchId = await orders.register(transactionId);
      await people.orders.call("Vote", { branchId, resource: "orders", vote: "VOTE_READ_ONLY" });
      await who.call(method, { transactionId }).catch((error) => expect(error.code).toBe(status.PERMISSION_DENIED));
      results[`${name} ${method}`] = (await people.app.call("GetOutcome", { id: transactionId })).outcome;
    }
  }
  expect(Object.entries(results).filter(([, outcome]) => outcome !== "OUTCOME_PENDING")).toEqual([
    ["app Commit", "OUTCOME_COMMITTED"],
    ["app Rollback", "OUTCOME_ABORTED"],
    ["orders Rollback", "OUTCOME_ABORTED"],
    ["ops Rollback", "OUTCOME_ABORTED"],
  ]);
});

test("over HTTP, health is for everyone, metrics for any identity, and the console for admins", async () => {
  const { server } = await stage();
  const paths = [
    "/healthz",
    "/readyz",
    "/metrics",
    "/",
    "/main.js",
    "/api/overview",
    "/api/transaction?id=0123456789-1abcdef-7",
  ];
  const statuses = (options) =>
    Promise.all(paths.map(async (path) => (await get(server.httpUrl + path, options)).status));
  const bearer = (name) => ({ headers: { authorization: `Bearer ${tokenOf(name)}` } });
  expect(await statuses({})).toEqual([200, 200, 401, 401, 401, 401, 401]);
  expect(await statuses(bearer("nobody"))).toEqual([200, 200, 401, 401, 401, 401, 401]);
  expect(await statuses(bearer("app"))).toEqual([200, 200, 200, 403, 403, 403, 403]);
  expect(await statuses({ auth: `ops:${tokenOf("app")}` })).toEqual([200, 200, 200, 401, 401, 401, 401]);
  expect(await statuses(bearer("ops"))).toEqual(paths.map(() => 200));
  expect(await statuses({ auth: `anyone:${tokenOf("ops")}` })).toEqual(paths.map(() => 200));
});
