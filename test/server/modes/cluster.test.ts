import { randomBytes } from "node:crypto";
import { writeFileSync } from "node:fs";
import { join as joinPath } from "node:path";
import { freePort } from "../../../scripts/rig/ports";
import { openPostgresStore } from "../../../src/log/postgres/open";
import { PostgresPlace } from "../../../src/log/postgres/place";
import { startCoordinator } from "../../../src/server/index";
import { fillLog, refusal } from "../../log/entries";
import { onTestEnd, temporaryDirectory } from "../../support/cleanup";
import { application, join, LONG_LEASE_MS, statusAt } from "../../support/cluster";
import { unanim } from "../../support/coordinator";
import { proxyTo, usePostgres } from "../../support/databases";
import { eventually, until } from "../../support/until";

const postgres = usePostgres();
const SECRET = "s3cr3t";

async function start(logUrl, options = {}) {
  const server = await startCoordinator({ logUrl, drainMs: 0, leaseMs: LONG_LEASE_MS, ...options });
  onTestEnd(() => server.stop().catch(() => undefined));
  return server;
}

describe("the password", () => {
  test("stays out of the output, the status and the HTTP pages of a server that loses its database", async () => {
    const { config } = await postgres.database();
    await postgres.server.query(`CREATE ROLE keeper LOGIN PASSWORD '${SECRET}'`);
    // The least that the role needs.
    await postgres.server.query("CREATE SCHEMA unanim AUTHORIZATION keeper", config.database);
    const proxy = await proxyTo(postgres.server.port);
    const http = `127.0.0.1:${await freePort()}`;
    const shown = `postgres://keeper@127.0.0.1:${proxy.port}/${config.database}`;
    const server = await join(shown.replace("@", `:${SECRET}@`), ["--http", http, "--log-level", "trace"]);
    expect((await (await application([server])).transact()).outcome).toBe("committed");
    await proxy.close();
    // It may stop serving at a failed write, and still call itself the leader until its lease has run out.
    await until(async () => {
      const { serving, cluster } = await statusAt(server);
      return !serving && !cluster.leaderUrl;
    });

    const { stdout } = await unanim(["status", "--address", server.address, "--json"]);
    const pages = await Promise.all(
      ["metrics", "readyz", ""].map(async (path) => (await fetch(`http://${http}/${path}`)).text()),
    );
    expect(JSON.parse(stdout).cluster).toEqual({ logUrl: shown, logName: "default", leaderUrl: null });
    expect(server.lines.join()).toContain(shown);
    expect([stdout, ...server.lines, ...pages].join()).not.toContain(SECRET);
  });

  test("stays out of the command's errors", async () => {
    const url = `postgres://postgres:${SECRET}@127.0.0.1:${postgres.server.port}/postgres`;
    const cases = [
      [["--log-url", url], /password authentication failed/],
      [["--log-url", url, "--data", temporaryDirectory()], /--data or --log-url, not both/],
      [[`--log-ur=${url}`], /unknown option/],
      [["--standby-of", url], /is not an address/],
    ] as const;
    for (const [flags, message] of cases) {
      const { code, stdout, stderr } = await unanim(["serve", "--listen", "127.0.0.1:0", "--http", "off", ...flags]);
      expect([code > 0, stderr]).toEqual([true, expect.stringMatching(message)]);
      expect(stdout + stderr).not.toContain(SECRET);
    }
  });
});

test("bad options are refused by name", async () => {
  const { url } = await postgres.database();
  await expect(start(url, { logName: "a'; DROP" })).rejects.toThrow(/is not a log's name/);
  await expect(start(url, { leaseMs: 5 })).rejects.toThrow(/--lease-ms must be/);
  await expect(start(url, { archiveDir: temporaryDirectory() })).rejects.toThrow(/--archive-dir/);
  await expect(start(undefined, { data: temporaryDirectory(), logName: "a", leaseMs: undefined })).rejects.toThrow(
    /need --log-url/,
  );
  await expect(start(`${url}-missing`)).rejects.toThrow(/does not exist/);
});

test("a database that does not sync is refused, unless the operator vouches for it", async () => {
  const { url, query } = await postgres.database();
  const reload = async (change, value) => {
    await query(`ALTER SYSTEM ${change}`);
    await query("SELECT pg_reload_conf()");
    await eventually(async () => expect(await query("SHOW fsync")).toEqual([{ fsync: value }]));
  };
  onTestEnd(() => reload("RESET fsync", "on"));
  await reload("SET fsync = off", "off");
  await expect(start(url)).rejects.toThrow(/set fsync = on.*--log-durable-without-fsync/);
  await (await start(url, { logDurableWithoutFsync: true })).stop();

  const [data, keyFile] = [temporaryDirectory(), joinPath(temporaryDirectory(), "key")];
  await (await start(undefined, { data, leaseMs: undefined })).stop();
  writeFileSync(keyFile, randomBytes(32).toString("hex"));
  const commands = [["copy", "--data", data], ["mark-incomplete"], ["rekey", "--new-key-file", keyFile]];
  const place = ["--log-url", url, "--log-name", "copied"];
  expect((await unanim(["log", ...commands[0], ...place])).stderr).toMatch("--log-durable-without-fsync");
  for (const command of commands) {
    expect(await unanim(["log", ...command, ...place, "--log-durable-without-fsync"])).toMatchObject({ code: 0 });
  }
  await join(url, [], { UNANIM_LOG_DURABLE_WITHOUT_FSYNC: "true" });
});

test("a newer schema is refused untouched", async () => {
  const { url, query } = await postgres.database();
  await (await start(url)).stop();
  await query("UPDATE unanim.version SET version = version + 1");
  await expect(start(url, { logName: "other" })).rejects.toMatchObject(refusal("newer-format"));
  expect(await query("SELECT name FROM unanim.logs")).toEqual([{ name: "default" }]);
});

test("a lost row stops the server, and frees the lease", async () => {
  const { url, query } = await postgres.database();
  await (await start(url)).stop();
  await query("DELETE FROM unanim.entries");
  await expect(start(url)).rejects.toMatchObject(refusal("damaged"));
  expect(await query("SELECT holder FROM unanim.leases")).toEqual([{ holder: null }]);
});

test("a server with the wrong key is refused at its start, even as a follower", async () => {
  const { url } = await postgres.database();
  const [keyFile, otherFile] = ["a", "b"].map((name) => joinPath(temporaryDirectory(), name));
  for (const file of [keyFile, otherFile]) writeFileSync(file, randomBytes(32).toString("hex"));
  await start(url, { keyFile });
  await expect(start(url, { keyFile: otherFile })).rejects.toMatchObject(refusal("wrong-key"));
  await start(url, { keyFile });
});

test("a tool may read a served log but not write it, and servers wait while it writes", async () => {
  const { url } = await postgres.database();
  const place = new PostgresPlace(url);
  await expect(openPostgresStore(place, "read")).rejects.toMatchObject(refusal("no-log"));
  const tool = await openPostgresStore(place, "create");
  const server = await start(url);
  expect((await statusAt(server)).notServingReason).toMatch(/maintenance command/);
  const { identity } = await fillLog(tool, []);
  await eventually(async () => expect(await statusAt(server)).toMatchObject({ serving: true, logId: identity }));

  await expect(openPostgresStore(place, "write")).rejects.toMatchObject(refusal("locked", new RegExp(server.address)));
  const reader = await openPostgresStore(place, "read");
  onTestEnd(() => reader.close());
  const { head, copy } = await reader.readState();
  await expect(reader.writeCopy(head, copy)).rejects.toMatchObject(refusal("misuse"));
});
