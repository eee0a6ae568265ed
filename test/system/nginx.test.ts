import { readFileSync } from "node:fs";
import { setTimeout as sleep } from "node:timers/promises";
import { Nginx, nginxInstalled } from "../../scripts/rig/nginx";
import { freePort } from "../../scripts/rig/ports";
import { packagePath } from "../../src/package-root";
import { authority, describeWithOpenssl } from "../support/certificates";
import { onTestEnd } from "../support/cleanup";
import { clientOf, memoryParticipant } from "../support/client";
import { serve } from "../support/coordinator";
import { proxyTo } from "../support/databases";
import { describeNeeding } from "../support/programs";
import { until } from "../support/until";

const RELOADS = 20;
const CALLERS = 8;

async function behindNginx(server, main?) {
  const http = `127.0.0.1:${await freePort()}`;
  const coordinator = await serve(["--http", http]);
  const nginx = await Nginx.start((nginx) => server(nginx, coordinator.address), main);
  onTestEnd(() => nginx.destroy());
  const metric = async (prefix) => {
    const lines = (await (await fetch(`http://${http}/metrics`)).text()).split("\n");
    const values = lines.filter((line) => line.startsWith(prefix)).map((line) => Number(line.split(" ").at(-1)));
    return values.reduce((sum, value) => sum + value);
  };
  return { nginx, metric, resumes: () => metric("unanim_sessions_resumed_total") };
}

/** Two services commit all the time, each with a branch that has not voted for most of it. Nothing may abort. */
async function expectNoAbort({ nginx, metric }, options, disturb) {
  const clients = [1, 2].map(() => clientOf(`127.0.0.1:${nginx.port}`, options));
  const [orders, stock] = [await memoryParticipant(clients[0], "orders"), await memoryParticipant(clients[1], "stock")];
  const failures = [];
  let count = 0;
  let isRunning = true;
  const transfer = async ({ id }) => {
    const number = count++;
    await orders.branch(id, (values) => values.push(number), { holdOpen: true });
    await stock.branch(id, (values) => sleep(2).then(() => values.push(number)));
  };
  const callers = Array.from({ length: CALLERS }, async () => {
    while (isRunning) await clients[0].transaction(transfer, { label: "x".repeat(250) }).catch((e) => failures.push(e));
  });
  await disturb().finally(() => (isRunning = false));
  await Promise.all(callers);

  expect(failures).toEqual([]);
  expect(clients.flatMap(({ errors }) => errors)).toEqual([]);
  expect([orders.store.committed.length, stock.store.committed.length]).toEqual([count, count]);
  expect(await metric('unanim_transactions_total{outcome="committed"')).toBe(count);
  expect(await metric('unanim_transactions_total{outcome="aborted"')).toBe(0);
  expect(await metric("unanim_open_transactions")).toBe(0);
}

const plain =
  (directives = "") =>
  ({ port }, address) =>
    `server { listen 127.0.0.1:${port} http2; location / { grpc_pass ${address}; ${directives} } }`;

function deployed() {
  const { ca, issue } = authority();
  const { cert, key } = issue("localhost");
  const server = (nginx, address) =>
    readFileSync(packagePath("deploy", "nginx.conf"), "utf8")
      .replace("listen 7443", `listen 127.0.0.1:${nginx.port}`)
      .replaceAll("127.0.0.1:7420", address)
      .replace("/etc/unanim/cert.pem", nginx.write("cert.pem", cert))
      .replace("/etc/unanim/key.pem", nginx.write("key.pem", key));
  return { server, tls: { ca, serverName: "localhost" } };
}

describeNeeding("nginx", nginxInstalled, "behind nginx", () => {
  test("at its defaults, 20 reloads under load abort nothing", async () => {
    const site = await behindNginx(plain());
    await expectNoAbort(site, {}, async () => {
      for (let reloads = 0; reloads < RELOADS; reloads++) await sleep(200).then(() => site.nginx.reload());
      // An old worker keeps its streams until they reach 1 MB, or until gRPC's next keepalive, 10 s later.
      const before = await site.resumes();
      await until(async () => (await site.resumes()) >= before + 2);
    });
  }, 120_000);

  test("a burst that is larger than its limit on a request gets through", async () => {
    const { nginx, resumes } = await behindNginx(plain("client_max_body_size 100k;"));
    const client = clientOf(`127.0.0.1:${nginx.port}`);
    await Promise.all(Array.from({ length: 1000 }, () => client.transaction(() => {}, { label: "x".repeat(250) })));
    expect(await resumes()).toBeGreaterThan(1);
    expect(client.errors).toEqual([]);
  });

  test("a request that it never lets through fails with the likely cause, and does not block the client", async () => {
    const { nginx } = await behindNginx(plain("client_max_body_size 2k;"));
    const client = clientOf(`127.0.0.1:${nginx.port}`, { requestTimeoutMs: 1000 });
    await expect(client.begin({ label: "x".repeat(3000) })).rejects.toMatchObject({ code: "UNAVAILABLE" });
    await until(() => client.errors.some(({ message }) => message.includes("a proxy may limit the size")));
    await client.transaction(() => {});
  });

  describeWithOpenssl("with deploy/nginx.conf", () => {
    test("20 reloads that each cut every stream abort nothing", async () => {
      const { server, tls } = deployed();
      const site = await behindNginx(server, "worker_shutdown_timeout 50ms;");
      await expectNoAbort(site, { tls }, async () => {
        for (let reloads = 1; reloads <= RELOADS; reloads++) {
          site.nginx.reload();
          await until(async () => (await site.resumes()) >= 2 * reloads);
        }
      });
    }, 120_000);

    test("a participant that falls silent is lost, although nginx answers the server's keepalive", async () => {
      const { server, tls } = deployed();
      const { nginx, metric } = await behindNginx((nginx, address) =>
        server(nginx, address).replace("timeout 15s", "timeout 2s"),
      );
      const network = await proxyTo(nginx.port);
      await memoryParticipant(clientOf(`127.0.0.1:${network.port}`, { tls }), "orders");
      expect(await metric("unanim_participants")).toBe(1);
      network.blackHole();
      await until(async () => (await metric("unanim_participants")) === 0);
    });
  });
});
