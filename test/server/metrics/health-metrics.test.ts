import { execFileSync } from "node:child_process";
import { X509Certificate } from "node:crypto";
import { writeFileSync } from "node:fs";
import { packagePath } from "../../../src/package-root";
import { RefusalCounts } from "../../../src/server/metrics/refusal-counts";
import { caller } from "../../support/caller";
import { authority, describeWithOpenssl, fileWith } from "../../support/certificates";
import { temporaryDirectory } from "../../support/cleanup";
import { inProcess } from "../../support/coordinator";
import { get, scrape } from "../../support/http";
import { credentials, credentialsFile, tokenOf } from "../security/people";

const http = "127.0.0.1:0";
const as = (name) => ({ headers: { authorization: `Bearer ${tokenOf(name)}` } });

test("refusals are counted by caller and reason, over gRPC and HTTP, and a name stays text", async () => {
  const odd = "a\\n}, b";
  const file = fileWith(`${credentials()}\n"${odd}" client token:${tokenOf("odd")}`);
  const { address, httpUrl } = await inProcess({ http, credentialsFile: file, limits: { maxLabelBytes: 1 } });
  const app = caller(address, { token: tokenOf("app") });
  await Promise.allSettled([app.begin("long"), app.begin("long"), app.begin("x"), caller(address).begin()]);
  await get(`${httpUrl}/api/overview`, as("odd"));
  const refusals = Object.entries(await scrape(httpUrl, as("ops"))).filter(([name]) => name.includes("refusals"));
  expect(Object.fromEntries(refusals)).toEqual({
    'unanim_refusals_total{caller="app",reason="maxLabelBytes"}': 2,
    'unanim_refusals_total{caller="anonymous",reason="UNAUTHENTICATED"}': 1,
    [`unanim_refusals_total{caller=${JSON.stringify(odd)},reason="PERMISSION_DENIED"}`]: 1,
  });
});

test("callers past the hundredth share one series, and no refusal goes uncounted", () => {
  const counts = new RefusalCounts();
  for (let number = 0; number < 500; number++) counts.add(`caller\r${number}`, "NOT_FOUND");
  counts.add("caller\r0", "NOT_FOUND");
  const series = [...counts].map(({ caller: name, count }) => [name, count]);
  expect([series.length, series[0], series.at(-1)]).toEqual([101, ["caller\\u000d0", 2], ["", 400]]);
});

test("a failed reload shows until one succeeds", async () => {
  const file = credentialsFile();
  const { httpUrl, reload } = await inProcess({ http, credentialsFile: file });
  const hasFailed = async () => (await scrape(httpUrl, as("ops"))).unanim_last_reload_failed;
  expect(await hasFailed()).toBe(0);
  writeFileSync(file, "ops");
  expect(reload).toThrow();
  expect(await hasFailed()).toBe(1);
  writeFileSync(file, credentials());
  reload();
  expect(await hasFailed()).toBe(0);
});

test("the process's metrics count from its start, on each of its servers, also after another has stopped", async () => {
  const cpuSeconds = () => (process.cpuUsage().user + process.cpuUsage().system) / 1e6;
  const [first, second] = [await inProcess({ http }), await inProcess({ http })];
  await scrape(first.httpUrl);
  await first.stop();
  const [least, metrics, most] = [cpuSeconds(), await scrape(second.httpUrl), cpuSeconds()];
  expect(metrics.process_cpu_seconds_total).toBeGreaterThan(least - 0.01);
  expect(metrics.process_cpu_seconds_total).toBeLessThan(most + 0.01);
  expect(Math.abs(metrics.process_start_time_seconds - (Date.now() / 1000 - process.uptime()))).toBeLessThan(2);
  for (const name of ["process_resident_memory_bytes", "nodejs_heap_size_used_bytes"]) {
    expect(metrics[name]).toBeGreaterThan(0);
  }
  expect(metrics).toHaveProperty("nodejs_eventloop_lag_p99_seconds");
});

test("a program whose servers have stopped ends by itself", () => {
  const program = `
    const { startCoordinator } = require(${JSON.stringify(packagePath("dist", "server"))});
    Promise.all(process.argv.slice(1).map(async (data) => {
      const server = await startCoordinator({ data, http: "${http}" });
      console.log((await fetch(server.httpUrl + "/metrics")).status);
      await server.stop();
    }));`;
  const args = ["-e", program, temporaryDirectory(), temporaryDirectory()];
  expect(execFileSync(process.execPath, args, { encoding: "utf8", timeout: 30_000 })).toBe("200\n200\n");
});

describeWithOpenssl("with TLS", () => {
  test("the certificates' expiry is given by use", async () => {
    const { ca, caFile, issue } = authority();
    const { cert, certFile, keyFile } = issue("server");
    const { httpUrl } = await inProcess({ http, tlsCertFile: certFile, tlsKeyFile: keyFile, tlsClientCaFile: caFile });
    const expiryOf = (pem) => Date.parse(new X509Certificate(pem).validTo) / 1000;
    const client = issue("monitor");
    expect(await scrape(httpUrl, { ca, cert: client.cert, key: client.key })).toMatchObject({
      'unanim_certificate_expiry_timestamp_seconds{use="server"}': expiryOf(cert),
      'unanim_certificate_expiry_timestamp_seconds{use="client-authority"}': expiryOf(ca),
    });
  });
});
