import { existsSync, readdirSync } from "node:fs";
import pino from "pino";
import { fingerprint, newPath } from "../log/log-files";
import { detach, migrate, promote, statusOf, untilCaughtUp, untilStatus } from "../replication/pair";
import { temporaryDirectory } from "../support/cleanup";
import { inProcess, serve, unanim } from "../support/coordinator";
import { usePostgres } from "../support/databases";
import { until } from "../support/until";

const postgres = usePostgres();
const OTHER = "0123456789";
const CREATED = "found no log, and created a new one";
const NO_LOG = new RegExp(`no log in .*--expect-log names the log ${OTHER}.*restore a backup`);
const wrongLog = (found) => new RegExp(`is ${found}, and --expect-log names the log ${OTHER}. Correct`);

async function start(options = {}) {
  const entries = [];
  const logger = pino({ level: "warn" }, { write: (line) => entries.push(JSON.parse(line)) });
  const server = await inProcess({ logger, ...options });
  const logged = (message) => entries.filter(({ msg }) => msg === message);
  return { ...server, logged, logId: (await statusOf(server)).logId };
}

const announcement = (logId) => [
  expect.objectContaining({ logId, advice: expect.stringContaining(`--expect-log ${logId}`) }),
];

test("a new log is announced with the flag to set, and with that flag an emptied directory stays empty", async () => {
  const first = await serve();
  const { logId } = await statusOf(first);
  expect(first.logged(CREATED)).toEqual(announcement(logId));
  await first.stop();
  const again = await serve(["--data", first.data, "--expect-log", ` ${logId.toUpperCase()}\r`]);
  expect(again.logged(CREATED)).toEqual([]);

  const data = temporaryDirectory();
  const flags = ["serve", "--data", data, "--listen", "127.0.0.1:0", "--http", "off"];
  expect(await unanim(flags, { UNANIM_EXPECT_LOG: OTHER })).toMatchObject({
    code: 1,
    stderr: expect.stringMatching(NO_LOG),
  });
  expect(readdirSync(data)).toEqual([]);
});

test.each(["", "${LOG_ID}", "012345678", "0123456789-1abcdef-1"])("%j is refused as a log's id", async (expectLog) => {
  await expect(start({ expectLog })).rejects.toThrow(/--expect-log needs a log's id/);
});

test.each([{}, { readOnly: true }])("with %j nothing is created, and another log is untouched", async (mode) => {
  const [missing, archiveDir] = [newPath(), newPath()];
  await expect(start({ ...mode, data: missing, archiveDir, expectLog: OTHER })).rejects.toThrow(NO_LOG);
  const { data, logId, stop } = await start();
  await stop();
  const before = fingerprint(data);
  await expect(start({ ...mode, data, archiveDir, expectLog: OTHER })).rejects.toThrow(wrongLog(logId));
  expect([existsSync(missing), existsSync(archiveDir), fingerprint(data)]).toEqual([false, false, before]);
  expect(await start({ ...mode, data, expectLog: logId })).toMatchObject({ logId });
});

test("an empty standby copies the expected log and no other", async () => {
  const primary = await start();
  const standbyOf = primary.address;
  const stray = await start({ standbyOf, expectLog: OTHER });
  const reason = expect.stringContaining(`serves the log ${primary.logId}, and --expect-log names the log ${OTHER}`);
  await untilStatus(stray, { notServingReason: reason });
  await until(() => primary.logged("the standby has disconnected").length > 0);
  await stray.stop();
  expect(readdirSync(stray.data)).toEqual(["log.lock"]);

  const standby = await start({ standbyOf, expectLog: primary.logId });
  await untilCaughtUp(primary, standby);
  await standby.stop();
  const archiveDir = newPath();
  await expect(start({ standbyOf, data: standby.data, archiveDir, expectLog: OTHER })).rejects.toThrow(
    wrongLog(primary.logId),
  );
  expect(existsSync(archiveDir)).toBe(false);
});

test("a cluster's server creates no table and no name, and leaves another log and its lease alone", async () => {
  const database = await postgres.database();
  const logUrl = database.url;
  for (const readOnly of [false, true])
    await expect(start({ logUrl, readOnly, expectLog: OTHER })).rejects.toThrow(NO_LOG);
  expect(await database.query("SELECT FROM pg_namespace WHERE nspname = 'unanim'")).toEqual([]);

  const { logId, logged, stop } = await start({ logUrl });
  expect(logged(CREATED)).toEqual(announcement(logId));
  await stop();
  const contents = () => database.query("SELECT * FROM unanim.logs FULL JOIN unanim.leases USING (name)");
  const before = await contents();
  await expect(start({ logUrl, logName: "misspelt", expectLog: OTHER })).rejects.toThrow(NO_LOG);
  await expect(start({ logUrl, expectLog: OTHER })).rejects.toThrow(wrongLog(logId));
  expect(await contents()).toEqual(before);
  expect((await start({ logUrl, expectLog: logId })).logged(CREATED)).toEqual([]);
});

test("a follower whose database comes back empty stops when its turn comes, and creates no log", async () => {
  const database = await postgres.database();
  const leader = await start({ logUrl: database.url, leaseMs: 600_000 });
  const follower = await start({ logUrl: database.url, expectLog: leader.logId });
  await database.query(
    "DELETE FROM unanim.entries; UPDATE unanim.logs SET head = NULL, copy = NULL; " +
      "UPDATE unanim.leases SET holder = NULL, expires_at = '-infinity', notice = NULL",
  );
  await expect(follower.stopped).rejects.toThrow(/no log in .*--expect-log/);
  expect(await database.query("SELECT head FROM unanim.logs")).toEqual([{ head: null }]);
});

test("a cluster and a read-only server say what replaces promote, migrate and detach", async () => {
  const member = await start({ logUrl: (await postgres.database()).url });
  const { data } = await start();
  const reader = await start({ data, readOnly: true });
  const answers = (server) =>
    Promise.all([promote, migrate, detach].map((ask) => ask(server).catch((error) => error.message)));
  const refusals = (...advice) => advice.map((text) => expect.stringMatching(`FAILED_PRECONDITION.*${text}`));
  expect(await answers(member)).toEqual(refusals("takes over by itself", "stop the leader", "take a follower out"));
  expect(await answers(reader)).toEqual(refusals("--standby-of in place of", "the primary", "the primary"));
  const standby = await start({ standbyOf: member.address });
  await untilStatus(standby, { notServingReason: expect.stringContaining("give it the same --log-url") });
});
