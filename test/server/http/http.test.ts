import { readdirSync } from "node:fs";
import { Distribution } from "../../../src/server/metrics/distribution";
import { caller } from "../../support/caller";
import { temporaryDirectory } from "../../support/cleanup";
import { inProcess } from "../../support/coordinator";
import { get, scrape } from "../../support/http";
import { eventually } from "../../support/until";

const withHttp = (options = {}) => inProcess({ http: "127.0.0.1:0", ...options });

test("health and readiness answer, and the port closes with the server", async () => {
  const { httpUrl, stop } = await withHttp();
  expect(await get(`${httpUrl}/healthz`)).toMatchObject({ status: 200, body: "ok\n" });
  expect(await get(`${httpUrl}/readyz?verbose`)).toMatchObject({ status: 200 });
  await stop();
  await expect(get(`${httpUrl}/healthz`)).rejects.toThrow("ECONNREFUSED");
});

test("a busy HTTP port stops the start before the log is touched", async () => {
  const { httpUrl } = await withHttp();
  const data = temporaryDirectory();
  await expect(inProcess({ data, http: new URL(httpUrl).host })).rejects.toThrow(/already in use.*--http/);
  expect(readdirSync(data)).toEqual([]);
});

test("the port only reads, and serves nothing but its own pages", async () => {
  const { httpUrl } = await withHttp();
  const statusOf = async (options) => (await get(httpUrl, options)).status;
  expect(await statusOf({ method: "POST", path: "/api/overview" })).toBe(405);
  expect(await statusOf({ path: "/../package.json" })).toBe(404);
  expect(await statusOf({ path: "/api/transaction?id=%ff" })).toBe(400);
  const { headers } = await get(httpUrl, { method: "HEAD" });
  expect(headers["content-security-policy"]).toMatch(/^default-src 'none'; script-src 'self';/);
});

test.each([
  ["localhost:1", 200],
  ["LOCALHOST.", 200],
  ["[::1]:7421", 200],
  ["console.example:443", 200],
  ["advertised.example", 200],
  ["other.example", 421],
  ["localhost.other.example", 421],
  ["127.0.0.1.other.example:7421", 421],
  ["other.example@localhost", 421],
])("the console answers the Host header %s with %i", async (host, status) => {
  const { httpUrl } = await withHttp({ httpHosts: ["Console.example"], advertise: "advertised.example:7420" });
  const statuses = ["/", "/api/overview", "/healthz"].map((path) => get(httpUrl + path, { headers: { host } }));
  expect((await Promise.all(statuses)).map((response) => response.status)).toEqual([status, status, 200]);
});

test("metrics count outcomes, phases and what is in doubt, and carry no caller's text", async () => {
  const { httpUrl, address } = await withHttp();
  const atStart = await scrape(httpUrl);
  const app = caller(address);
  const [orders, stock] = [await app.attach("orders"), await app.attach("stock")];
  await orders.answer((await app.decide([orders], "first")).branchIds[0]);
  await orders.answer((await app.decide([orders])).branchIds[0], "HEURISTIC");
  await app.call("Rollback", { transactionId: await app.begin() });
  await orders.prepare(await app.begin());
  const stuck = await app.decide([stock]);
  await stock.leave();
  await app.reportForeign("orders");

  const metrics = await scrape(httpUrl);
  expect(metrics).toMatchObject({
    'unanim_transactions_total{outcome="committed",cause="commit"}': 3,
    'unanim_transactions_total{outcome="aborted",cause="rollback"}': 1,
    'unanim_phase_duration_seconds_count{phase="decide"}': 3,
    'unanim_phase_duration_seconds_bucket{phase="apply",le="60"}': 2,
    'unanim_role{role="active"}': 1,
    'unanim_role{role="standby"}': 0,
    unanim_log_batch_records_sum: 3,
    unanim_open_transactions: 1,
    unanim_in_doubt_transactions: 2,
    unanim_unserved_resources: 1,
    unanim_heuristic_outcomes: 1,
    unanim_heuristics_total: 1,
    unanim_unknown_branches: 1,
  });
  expect(metrics.unanim_log_sync_duration_seconds_sum).toBeGreaterThan(0);
  expect(Object.keys(metrics)).toEqual(Object.keys(atStart));
  await eventually(async () => {
    const later = await scrape(httpUrl);
    expect(later.unanim_in_doubt_oldest_age_seconds).toBeGreaterThan(metrics.unanim_in_doubt_oldest_age_seconds);
  });

  await app.call("AbandonResource", { id: stuck.id, resource: "stock" });
  expect(await scrape(httpUrl)).toMatchObject({ unanim_in_doubt_transactions: 1, unanim_abandoned_branches: 1 });
});

test("metrics follow a recovery", async () => {
  const first = await withHttp();
  const app = caller(first.address);
  const { branchIds } = await app.decide([await app.attach("orders")]);
  await first.stop();

  const { httpUrl, address } = await withHttp({ data: first.data });
  const recovery = (completed) => ({
    unanim_recovered_transactions: 1,
    unanim_recovered_transactions_completed: completed,
  });
  expect(await scrape(httpUrl)).toMatchObject({ ...recovery(0), unanim_in_doubt_transactions: 1 });
  await (await caller(address).attach("orders")).answer(branchIds[0]);
  expect(await scrape(httpUrl)).toMatchObject({ ...recovery(1), unanim_in_doubt_transactions: 0 });
});

test("a value on a bound falls in that bound's bucket", () => {
  const distribution = new Distribution([1, 10, 100]);
  expect(distribution.quantile(0.5)).toBeNull();
  for (const value of [0, 1, 1.5, 10, 101]) distribution.add(value);
  expect([...distribution.counts]).toEqual([2, 2, 0, 1]);
  expect([0.4, 0.5, 0.99].map((fraction) => distribution.quantile(fraction))).toEqual([1, 10, 100]);
});
