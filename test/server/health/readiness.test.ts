import { execFileSync } from "node:child_process";
import { readdirSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { service as healthService } from "grpc-health-check";
import { findProgram } from "../../../scripts/rig/find-program";
import { callOnce } from "../../../src/rpc/channel";
import { logAdminService } from "../../../src/rpc/log-admin";
import { caller } from "../../support/caller";
import { temporaryDirectory } from "../../support/cleanup";
import { inProcess, serve, unanim } from "../../support/coordinator";
import { usePostgres } from "../../support/databases";
import { get, scrape } from "../../support/http";
import { describeNeeding } from "../../support/programs";
import { eventually, until } from "../../support/until";

const PROMISED_MS = 15_000;
const postgres = usePostgres();

/** What the three probes and the metrics say, which must agree. */
async function probe({ address, httpUrl }) {
  const [ready, live, health, metrics] = await Promise.all([
    get(`${httpUrl}/readyz`),
    get(`${httpUrl}/healthz`),
    callOnce(address, {}, healthService.Check, { service: "" }, 5000) as any,
    scrape(httpUrl),
  ]);
  const verdict = [live.status, ready.status, health.status, metrics.unanim_ready, metrics.unanim_log_unwritable];
  return { verdict, why: ready.body, writeAge: metrics.unanim_log_oldest_write_age_seconds };
}

const becomesReady = (server) =>
  eventually(async () => expect((await probe(server)).verdict).toEqual([200, 200, "SERVING", 1, 0]), PROMISED_MS);

async function becomesUnready(server, why) {
  await eventually(async () => {
    await new Promise((resolve) => setTimeout(resolve, 200));
    expect((await get(`${server.httpUrl}/readyz`)).status).toBe(503);
  }, PROMISED_MS);
  return until(async () => {
    const answers = await probe(server);
    expect(answers).toMatchObject({ verdict: [200, 503, "NOT_SERVING", 0, 1], why: expect.stringMatching(why) });
    return answers;
  }, PROMISED_MS);
}

async function commits({ address }) {
  const app = caller(address);
  const { id } = await app.decide([await app.attach("orders")]);
  expect(await app.call("GetOutcome", { id })).toMatchObject({ outcome: "OUTCOME_COMMITTED" });
}

/** Each case waits some seconds for the server's own timers, so they share a test. */
async function sideBySide(cases) {
  const outcomes = await Promise.allSettled(Object.values<any>(cases).map((run) => run()));
  const failures = outcomes.map(
    (outcome: any, index) => outcome.reason && [Object.keys(cases)[index], outcome.reason.stack],
  );
  expect(failures.filter(Boolean)).toEqual([]);
}

const contentsOf = (directory) =>
  readdirSync(directory).map((name) => [name, readFileSync(join(directory, name), "hex")]);

function fault(directory, kind: "hangs" | "full") {
  writeFileSync(`${directory}.${kind}`, "");
  return () => rmSync(`${directory}.${kind}`);
}

describeNeeding("Linux and a C compiler", process.platform === "linux" && findProgram("cc"), "readiness", () => {
  test("fails within 15 s while the log cannot be written, and returns when it can", async () => {
    const library = join(temporaryDirectory(), "faulty-disk.so");
    execFileSync("cc", ["-shared", "-fPIC", "-o", library, join(__dirname, "faulty-disk.c")]);

    async function onFaultyDisk(...flags) {
      const [data, archive] = [join(temporaryDirectory(), "log"), join(temporaryDirectory(), "archive")];
      const places = ["--data", data, "--archive-dir", archive, "--http", "127.0.0.1:0"];
      const server = await serve([...places, ...flags], { LD_PRELOAD: library });
      return Object.assign(server, { archive, httpUrl: server.logged("listening")[0].httpUrl as string });
    }

    await sideBySide({
      async "an idle log whose sync hangs, and whose files the probes leave alone"() {
        const server = await onFaultyDisk();
        const before = [server.data, server.archive].map(contentsOf);
        const mend = fault(server.data, "hangs");
        expect((await becomesUnready(server, /write to the log has not finished/)).writeAge).toBeGreaterThanOrEqual(5);
        mend();
        await becomesReady(server);
        expect([server.data, server.archive].map(contentsOf)).toEqual(before);
        await until(() => server.logged("the log can be written again").length === 1);
        expect(server.logged("the log cannot be written")).toHaveLength(1);
      },

      async "a commit whose sync hangs"() {
        const server = await onFaultyDisk();
        const mend = fault(server.data, "hangs");
        const committed = commits(server);
        committed.catch(() => undefined);
        expect((await becomesUnready(server, /^a write to the log has not/)).writeAge).toBeGreaterThanOrEqual(5);
        mend();
        await committed;
        await becomesReady(server);
      },

      async "a full disk under an idle log or its archive, which does not stop the server"() {
        const server = await onFaultyDisk();
        const [mendLog, mendArchive] = [fault(server.data, "full"), fault(server.archive, "full")];
        await becomesUnready(server, "the log has failed \\(ENOSPC\\)");
        mendLog();
        await becomesUnready(server, "the archive has failed");
        mendArchive();
        await becomesReady(server);
        await commits(server);
      },

      async "an idle primary whose standby's sync hangs"() {
        const archiveDir = temporaryDirectory();
        const primary = await inProcess({ http: "127.0.0.1:0", archiveDir });
        const standby = await onFaultyDisk("--standby-of", primary.address);
        await until(async () => (await scrape(primary.httpUrl)).unanim_standby_promotable === 1);
        const written = async () => (await scrape(primary.httpUrl)).unanim_log_written_bytes_total;
        const before = await written();
        const mend = fault(standby.data, "hangs");
        await becomesUnready(primary, "the standby cannot write");
        expect(await scrape(standby.httpUrl)).toMatchObject({ unanim_log_unwritable: 1 });
        mend();
        await becomesReady(primary);
        expect(await written()).toBe(before);
      },

      async "a log that stays frozen"() {
        const server = await inProcess({ http: "127.0.0.1:0" });
        await callOnce(server.address, {}, logAdminService.Freeze, { thawAfterMs: 60_000 }, 10_000);
        await becomesUnready(server, "the log is frozen");
        const status = (...flags) => unanim(["status", "--address", server.address, ...flags]);
        expect((await status()).stdout).toMatch(/^log writable +no: the log is frozen$/m);
        await callOnce(server.address, {}, logAdminService.Unfreeze, {}, 10_000);
        await becomesReady(server);
        expect((await status("--json")).json).toMatchObject({ serving: true, writeProblem: null });
      },

      async "an idle leader whose writes wait for a lock, while its lease holds"() {
        const { server, database, before } = await leader();
        const session = await database.pool().connect();
        await session.query("BEGIN; LOCK TABLE unanim.entries");
        await becomesUnready(server, /write to the log has (failed|not finished)/);
        await session.query("COMMIT");
        session.release();
        await becomesReady(server);
        expect(await database.query("SELECT head FROM unanim.logs")).toEqual(before);
        await commits(server);
      },

      async "an idle leader whose log has gone back in time, which it then opens again"() {
        const { server, database, before } = await leader(2000);
        await commits(server);
        await database.query(
          `BEGIN; UPDATE unanim.logs SET head = '\\x${before[0].head.toString("hex")}';
           DELETE FROM unanim.entries WHERE position = (SELECT max(position) FROM unanim.entries); COMMIT`,
        );
        await until(async () => (await scrape(server.httpUrl)).unanim_epoch > 1, PROMISED_MS);
        await becomesReady(server);
      },

      async "an idle leader whose writes are refused, which aborts nothing"() {
        const { server, database } = await leader();
        const app = caller(server.address);
        const id = await app.begin();
        await (await app.attach("orders")).prepare(id);
        await database.query("ALTER TABLE unanim.logs ADD CONSTRAINT no_writes CHECK (false) NOT VALID");
        await becomesUnready(server, /trial write to the log has failed/);
        await database.query("ALTER TABLE unanim.logs DROP CONSTRAINT no_writes");
        await becomesReady(server);
        const reply = await app.call("Commit", { transactionId: id, applyWaitMs: 0 });
        expect(reply).toMatchObject({ outcome: "OUTCOME_COMMITTED" });
      },
    });
  });
});

async function leader(leaseMs = 600_000) {
  const database = await postgres.database();
  const server = await inProcess({ http: "127.0.0.1:0", data: undefined, logUrl: database.url, leaseMs });
  return { server, database, before: await database.query("SELECT head FROM unanim.logs") };
}
