import { spawn } from "node:child_process";
import { once } from "node:events";
import { existsSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { UNANIM_COMMAND } from "../../../scripts/rig/coordinator";
import { callOnce, openChannel } from "../../../src/rpc/channel";
import { coordinatorService } from "../../../src/rpc/definitions";
import { logAdminService } from "../../../src/rpc/log-admin";
import { internalsOf, openLog } from "../../log/entries";
import { filesHolding, fingerprint, flip, newPath, pathsIn } from "../../log/log-files";
import { onTestEnd } from "../../support/cleanup";
import { clientOf, memoryParticipant } from "../../support/client";
import { inProcess, serve, unanim } from "../../support/coordinator";
import { usePostgres } from "../../support/databases";
import { until } from "../../support/until";

const LABEL = "secret \u001b[2J order";

function keyFile(digit) {
  const path = newPath();
  writeFileSync(path, `\ufeff${digit.repeat(64)}\r\n`, "utf16le");
  return path;
}

/** Gives the id of a transaction whose decision stays in the log. */
async function leaveUnfinished(address) {
  const client = clientOf(address);
  const orders = await memoryParticipant(client, "orders");
  const transaction = await client.begin({ label: LABEL });
  await orders.branch(transaction.id, (values) => void values.push(1));
  orders.store.before.commit = () => Promise.reject(new Error("the database is down"));
  await transaction.commit({ applyWaitMs: 0 });
  await client.close();
  return transaction.id;
}

async function stoppedLog(options = {}) {
  const server = await inProcess(options);
  const id = await leaveUnfinished(server.address);
  await server.stop();
  return { data: server.data, id };
}

const failure = (code, message) => ({ code, stderr: expect.stringMatching(message) });

test("info, dump and verify read a log that is being served, and verify finds damage", async () => {
  const { address, data, stop } = await inProcess();
  const id = await leaveUnfinished(address);
  const log = (...args) => unanim(["log", ...args, "--data", data]);
  expect((await log("info")).stdout).toMatch(/live records +1\n[^]*\n1 +\w+ +20\S+ +no +127.0.0.1:\d+\n$/);
  const { stdout } = await log("dump");
  expect(stdout).toMatch(new RegExp(`^\\d+  commit ${id} .*"secret \\\\u001b\\[2J order"\n +orders +un\\.`));
  const { position, decision } = (await log("dump", "--json")).json;
  expect(decision).toMatchObject({ transactionId: id, label: LABEL, branches: [{ resource: "orders" }] });
  expect(await log("dump", "--from", `${position + 1}`)).toMatchObject({ code: 0, stdout: "" });
  await stop();
  flip(join(data, "log.db"), "secret");
  expect(await log("verify")).toMatchObject(failure(1, `position ${position} fails its checksum.*unanim restore`));
});

test("a log is encrypted by rekey, and is then served and dumped only with its key", async () => {
  const { data, id } = await stoppedLog();
  const key = keyFile("a");
  expect(await unanim(["log", "rekey", "--data", data])).toMatchObject(failure(2, /--new-key-file or --decrypt/));
  expect((await unanim(["log", "rekey", "--data", data, "--new-key-file", key])).stdout).toMatch(/is encrypted/);
  expect(filesHolding(data, "secret")).toEqual([]);
  await expect(inProcess({ data })).rejects.toThrow(/--key-file/);
  await expect(inProcess({ data, keyFile: keyFile("b") })).rejects.toThrow(/another key/);
  expect((await unanim(["log", "dump", "--data", data], { UNANIM_KEY_FILE: key })).stdout).toContain(id);
  const { address } = await serve(["--data", data, "--key-file", key]);
  expect(await clientOf(address).status()).toMatchObject({ initialRecoveredTransactionTotalCount: 1 });
});

test("a standby's copy is encrypted too, and its archive is checked at the start", async () => {
  const key = keyFile("a");
  const primary = await inProcess({ keyFile: key });
  const options = { standbyOf: primary.address, keyFile: key };
  await expect(inProcess({ ...options, archiveDir: join(key, "below") })).rejects.toThrow(/ENOTDIR/);
  const standby = await inProcess(options);
  const client = clientOf(standby.address);
  await until(async () => (await client.status()).replication?.promotable);
  const id = await leaveUnfinished(primary.address);
  expect(filesHolding(standby.data, "secret")).toEqual([]);
  expect((await unanim(["log", "dump", "--data", standby.data, "--key-file", key])).stdout).toContain(id);
  const redirected = await unanim(["backup", newPath(), "--address", standby.address, "--json"]);
  expect(redirected.json).toMatchObject({ encrypted: true, liveRecordCount: 1 });
});

test("checkpoint, freeze, backup and prune act on a running server", async () => {
  const [archive, backup] = [newPath(), newPath()];
  const server = await serve(["--archive-dir", archive, "--archive-segment-bytes", "1"]);
  const run = (...args) => unanim([...args, "--address", server.address]);
  const client = clientOf(server.address);
  const orders = await memoryParticipant(client, "orders");
  const order = (value) => client.transaction((tx) => orders.branch(tx.id, (values) => void values.push(value)));
  await order(1);
  expect((await run("checkpoint", "--json")).json).toMatchObject({ finished: true, freeBytes: 0 });

  expect((await run("freeze", "--thaw-after", "1m", "--json")).json).toEqual({ thawAfterMs: 60_000 });
  const frozen = fingerprint(server.data);
  const waiting = order(2);
  expect((await run("checkpoint", "--no-wait", "--json")).json).toMatchObject({ finished: false });
  expect([fingerprint(server.data), orders.store.committed]).toEqual([frozen, [1]]);
  expect(await run("unfreeze")).toMatchObject({ code: 0 });
  await waiting;
  expect(await run("unfreeze")).toMatchObject(failure(1, /was not frozen/));

  expect(await run("backup", backup)).toMatchObject({
    code: 0,
    stderr: expect.stringMatching(/^copied (\d+) of \1 rows\n$/),
  });
  expect(await run("backup", backup)).toMatchObject(failure(1, /is not empty/));
  const pruned = await unanim(["log", "prune", backup, "--archive-dir", archive, "--json"]);
  expect([pruned.json.keptSegments, pathsIn(archive).length]).toEqual([1, 2]);
  const actions = server.logged("admin action").map(({ action }) => action);
  expect(new Set(actions)).toEqual(new Set(["checkpoint", "freeze", "unfreeze", "backup"]));
});

test("a caller that stops reading its backup holds up no commit, and counts against the limit", async () => {
  const data = newPath();
  const { log } = await openLog(data);
  for (let i = 0; i < 60; i++) internalsOf(log).setNote(`filler/${i}`, Buffer.alloc(200_000, i));
  await log.close();
  const { address } = await inProcess({ data, limits: { maxBackups: 1 } });
  const { client } = openChannel(address, {});
  onTestEnd(() => client.close());
  const { path, requestSerialize, responseDeserialize } = logAdminService.Backup;
  const stalled = client.makeServerStreamRequest(path, requestSerialize, responseDeserialize, {});
  await once(
    stalled.on("error", () => {}),
    "readable",
  );
  await leaveUnfinished(address);
  const backUp = () => unanim(["backup", newPath(), "--address", address, "--json"]);
  expect(await backUp()).toMatchObject(failure(1, /maxBackups/));
  stalled.cancel();
  const { usedBytes, liveRecordCount } = await until(async () => (await backUp()).json);
  expect([usedBytes > 12_000_000, liveRecordCount]).toEqual([true, 1]);
});

test("a backup that is interrupted while it waits leaves nothing behind", async () => {
  const server = await serve();
  await unanim(["freeze", "--address", server.address]);
  await unanim(["checkpoint", "--no-wait", "--address", server.address]);
  const backup = newPath();
  const child = spawn(process.execPath, [UNANIM_COMMAND, "backup", backup, "--address", server.address]);
  onTestEnd(() => child.kill("SIGKILL"));
  await until(() => server.logged("admin action").some(({ action }) => action === "backup"));
  child.kill("SIGINT");
  expect(await once(child, "close")).toEqual([1, null]);
  expect(existsSync(backup)).toBe(false);
  await until(() => server.logged("admin action refused").some(({ problem }) => /cancelled/.test(`${problem}`)));
});

test("a read-only server shows operators the log, tells nobody else an outcome, and changes no file", async () => {
  const { data, id } = await stoppedLog();
  const before = fingerprint(data);
  const server = await serve(["--data", data, "--read-only"]);
  const run = (...args) => unanim([...args, "--address", server.address, "--json"]);
  const status = { role: "read-only", serving: false, epoch: 1, hasTransactionLogRecords: true };
  expect((await run("status")).json).toMatchObject(status);
  expect((await run("tx", "list", "--all")).json.transactions).toMatchObject([{ id, outcome: "committed" }]);
  const other = id.replace(/\w+$/, "1");
  expect((await run("tx", "show", other)).json).toMatchObject({ outcome: "unknown" });
  expect(await run("resolve", other, "aborted")).toMatchObject(failure(3, /read-only/));
  expect(await run("freeze")).toMatchObject(failure(1, /read-only/));
  for (const method of ["GetOutcome", "Commit", "Rollback", "Begin"]) {
    const call = callOnce(server.address, {}, coordinatorService[method], { transactionId: id }, 30_000);
    await expect(call).rejects.toThrow(/UNAVAILABLE.*read-only/);
  }
  expect(await server.stop()).toBe(0);
  expect(fingerprint(data)).toEqual(before);
});

describe("a log in PostgreSQL", () => {
  const postgres = usePostgres();

  test("is inspected, encrypted and marked in the same way, and the rest is left to PostgreSQL", async () => {
    const logUrl = (await postgres.database()).url;
    const log = (...args) => unanim(["log", ...args, "--log-url", logUrl, "--log-name", "shop", "--json"]);
    const server = await inProcess({ logUrl, logName: "shop", leaseMs: 600_000 });
    const id = await leaveUnfinished(server.address);
    const key = keyFile("c");
    expect(await log("rekey", "--new-key-file", key)).toMatchObject(failure(1, /in use by the coordinator/));
    expect(await unanim(["backup", newPath(), "--address", server.address])).toMatchObject(failure(1, /pg_dump/));
    expect(await unanim(["restore", "x", `--log-url=${logUrl}`])).toMatchObject(failure(2, /pg_dump/));
    await server.stop();

    expect((await log("rekey", "--new-key-file", key)).json).toMatchObject({ encrypted: true, liveRecordCount: 1 });
    expect((await log("mark-incomplete")).json.epochs[0]).toMatchObject({ incomplete: true });
    expect(await log("dump")).toMatchObject(failure(1, /--key-file/));
    expect((await log("dump", "--key-file", key)).json.decision.transactionId).toBe(id);
    for (const readOnly of [true, false]) {
      const { address } = await inProcess({ logUrl, logName: "shop", keyFile: key, readOnly });
      expect(await clientOf(address).status()).toMatchObject({ initialRecoveredTransactionTotalCount: 1 });
    }
  });
});
