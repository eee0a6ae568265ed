import { createServer } from "node:net";
import pino from "pino";
import { freePort } from "../../scripts/rig/ports";
import { RepeatingWarnings } from "../../src/repeating-warnings";
import { parseAddress } from "../../src/rpc/address";
import { systemRuntime } from "../../src/runtime";
import { onTestEnd } from "../support/cleanup";
import { inProcess } from "../support/coordinator";
import { usePostgres } from "../support/databases";
import { until } from "../support/until";
import { untilCaughtUp, untilStatus } from "./pair";

const postgres = usePostgres();

function recorder() {
  const entries = [];
  const logger = pino({}, { write: (line) => entries.push(JSON.parse(line)) });
  return { logger, entries, logged: (message) => entries.filter(({ msg }) => msg === message) };
}

test("a warning is repeated ever more seldom, and a new cause is said at once", () => {
  const { logger, entries } = recorder();
  let seconds = 0;
  const warnings = new RepeatingWarnings({ logger, runtime: { ...systemRuntime, now: () => seconds * 1000 } });
  const minutes = [];
  for (; seconds < 4 * 3600; seconds++) {
    if (warnings.log("warn", { reason: `refused at ${seconds}` }, "down")) minutes.push(seconds / 60);
  }
  expect(minutes).toEqual([0, 1, 3, 7, 15, 31, 63, 123, 183]);
  expect(entries.slice(0, 3).map(({ repeats }) => repeats)).toEqual([undefined, 59, 119]);
  expect(warnings.log("warn", { reason: "bad certificate" }, "down")).toBe(true);
  seconds += 120;
  expect(warnings.log("warn", { reason: "refused at 0" }, "down")).toBe(true);
});

test("a standby without its primary warns once, and again after the next loss", async () => {
  const { logger, logged } = recorder();
  const listen = `127.0.0.1:${await freePort()}`;
  let attempts = 0;
  // As a proxy does whose server is gone. gRPC describes that in words that differ from one attempt to the next.
  const proxy = createServer((socket) => (attempts++, socket.destroy())).listen(parseAddress(listen));
  onTestEnd(() => proxy.close());
  const standby = await inProcess({ logger, standbyOf: listen });
  await until(() => attempts >= 8);
  expect(logged("the primary cannot be reached")).toHaveLength(1);
  await new Promise((resolve) => proxy.close(resolve));
  const primary = await inProcess({ listen });
  await untilCaughtUp(primary, standby);
  const before = logged("the primary cannot be reached").length;
  await primary.stop();
  await until(() => logged("the primary cannot be reached").length > before);
});

test("a primary warns once of standbys that cannot follow it", async () => {
  const { logger, logged } = recorder();
  const primary = await inProcess({ logger });
  for (let attempt = 0; attempt < 3; attempt++) {
    const standby = await inProcess({ standbyOf: primary.address, expectLog: "0123456789" });
    await untilStatus(standby, { notServingReason: expect.stringContaining("--expect-log") });
    await standby.stop();
  }
  expect(logged("the standby has disconnected")).toHaveLength(1);
});

test.each([
  ["logs", "cannot open the log"],
  ["leases", "cannot reach the lease"],
])("a cluster's server that cannot write unanim.%s warns once", async (table, message) => {
  const { url: logUrl, query } = await postgres.database();
  await (await inProcess({ logUrl })).stop();
  await query(`
    CREATE SEQUENCE attempts;
    CREATE FUNCTION refuse() RETURNS trigger LANGUAGE plpgsql AS
      $$ BEGIN RAISE disk_full USING MESSAGE = 'attempt ' || nextval('public.attempts'); END $$;
    CREATE TRIGGER refuse BEFORE UPDATE ON unanim.${table} FOR EACH ROW EXECUTE FUNCTION refuse()`);
  const { logger, logged } = recorder();
  await inProcess({ logUrl, logger, leaseMs: 500 });
  await until(async () => Number((await query("SELECT last_value FROM attempts"))[0].last_value) > 3);
  expect(logged(message).filter(({ problem }) => problem.includes("attempt"))).toHaveLength(1);
});
