import { existsSync } from "node:fs";
import { join } from "node:path";
import { ChildProgram } from "../../../scripts/rig/child-program";
import { UNANIM_COMMAND } from "../../../scripts/rig/coordinator";
import { freePort } from "../../../scripts/rig/ports";
import { onTestEnd, temporaryDirectory } from "../../support/cleanup";
import { clientOf, memoryParticipant } from "../../support/client";
import { serve, unanim } from "../../support/coordinator";
import { eventually, until } from "../../support/until";

const failure = (code, text) => ({ code, stderr: expect.stringContaining(text) });
const serveOnce = (flags, env?) => unanim(["serve", "--http", "off", "--listen", "127.0.0.1:0", ...flags], env);

test.each(["SIGTERM", "SIGINT"] as const)("%s lets a running transaction commit, and exits 0", async (signal) => {
  const server = await serve(["--drain-ms", "30000"]);
  const client = clientOf(server.address);
  const orders = await memoryParticipant(client, "orders");
  await client.transaction(async () => {
    server.signal(signal);
    await until(() => server.logged("draining").length > 0);
    await orders.branch((values) => values.push(1));
  });
  expect([await server.exited, orders.store.committed]).toEqual([0, [1]]);
});

test("a wrong flag or variable is named, and creates nothing", async () => {
  const data = join(temporaryDirectory(), "data");
  const results = await Promise.all([
    serveOnce(["--data", data, "--lisen", "x"]),
    serveOnce(["--data", data, "--advertise", "no where"]),
    serveOnce(["--data", data], { UNANIM_MAX_BRANCHES: "0" }),
    serveOnce(["--data", data], { UNANIM_INSECURE: "maybe" }),
    serveOnce(["--data", data, "--listen", "192.0.2.1:7420"], { UNANIM_INSECURE: "false" }),
  ]);
  expect(results).toMatchObject([
    failure(2, "--lisen"),
    failure(2, "HOST:PORT"),
    failure(2, "UNANIM_MAX_BRANCHES"),
    failure(2, "UNANIM_INSECURE"),
    failure(1, "--insecure"),
  ]);
  expect(existsSync(data)).toBe(false);
});

test("a busy port and a locked log are refused, and the first server goes on", async () => {
  const first = await serve([], { UNANIM_ADVERTISE: "" });
  const data = join(temporaryDirectory(), "data");
  expect(await serveOnce(["--data", data, "--listen", first.address])).toMatchObject(failure(1, "already in use"));
  expect(existsSync(data)).toBe(false);
  expect(await serveOnce(["--data", first.data])).toMatchObject(failure(1, "in use by another writer"));
  expect((await unanim(["status", "--address", first.address])).stdout).toMatch(/^role +active\nserving +yes\n/);
});

test("status tells a missing server from an unfinished recovery by its exit code", async () => {
  expect(await unanim(["status", "--address", `127.0.0.1:${await freePort()}`])).toMatchObject(
    failure(3, "no answer from"),
  );
  const server = await serve();
  const client = clientOf(server.address);
  const orders = await memoryParticipant(client, "orders");
  orders.store.before.commit = () => Promise.reject(new Error("down"));
  await client.transaction(() => orders.branch((values) => values.push(1)), { applyWaitMs: 0 });
  await server.stop();
  await server.start();
  const waited = await unanim(["status", "--address", server.address, "--wait-recovered", "--wait-ms", "200"]);
  expect(waited).toMatchObject({ ...failure(6, "not recovered"), stdout: expect.stringContaining("0 of 1 finished") });
});

test("a log that cannot grow stops the server, and a restart gives the caller the true outcome", async () => {
  const address = `127.0.0.1:${await freePort()}`;
  const command = [UNANIM_COMMAND, "serve", "--http", "off", "--listen", address, "--data", temporaryDirectory()];
  const cramped = new ChildProgram(
    "sh",
    ["-c", 'ulimit -f 600; exec "$0" "$@"', process.execPath, ...command],
    /"listening"/,
  );
  const roomy = new ChildProgram(process.execPath, command, /"listening"/);
  onTestEnd(() => Promise.all([cramped.kill(), roomy.kill()]));
  await cramped.start();
  const restarted = cramped.exited.then(() => roomy.start());
  const client = clientOf(address, { requestTimeoutMs: 30_000 });
  const orders = await memoryParticipant(client, "orders");

  const told = [];
  for (let i = 0; i < 1000 && cramped.running; i++) {
    const committing = client.transaction(() => orders.branch((values) => values.push(i)));
    await committing.then(
      () => told.push(i),
      (error) => expect(error.code).toBe("ABORTED"),
    );
  }
  expect(cramped.running).toBe(false);
  await restarted;
  expect([await cramped.exited, cramped.lines.at(-1)]).toEqual([1, expect.stringContaining("free space")]);
  await eventually(() => expect([orders.store.committed, orders.store.prepared.size]).toEqual([told, 0]));
});
