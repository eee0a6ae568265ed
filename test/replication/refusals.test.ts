import { randomBytes } from "node:crypto";
import { cpSync, readdirSync, readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { status } from "@grpc/grpc-js";
import pino from "pino";
import { resolveLimits } from "../../src/limits";
import { REPLICATION_VERSION, replicationService } from "../../src/replication/wire";
import { parseAddress } from "../../src/rpc/address";
import { undecoded } from "../../src/rpc/definitions";
import { dialStream } from "../../src/rpc/transport";
import { GrpcServer } from "../../src/server/grpc/grpc-server";
import { Security } from "../../src/server/security/security";
import { onTestEnd, temporaryDirectory } from "../support/cleanup";
import { inProcess, serve, unanim } from "../support/coordinator";
import {
  bankOn,
  detach,
  migrate,
  outcomeAt,
  pairInProcess,
  pairWithVictim,
  promote,
  statusOf,
  untilAlone,
  untilCaughtUp,
  untilStatus,
} from "./pair";

const { Follow } = replicationService;

const untilRefused = (standby, reason) =>
  untilStatus(standby, { role: "standby", notServingReason: expect.stringMatching(reason) });

function copyOf(directory) {
  const copy = temporaryDirectory();
  cpSync(directory, copy, { recursive: true });
  return copy;
}

function keyFile() {
  const file = join(temporaryDirectory(), "key");
  writeFileSync(file, randomBytes(32).toString("hex"));
  return file;
}

/** How the server ends a replication stream that sends these. */
function endingAfter(server, ...messages) {
  return new Promise<any>((closed) => {
    const link = dialStream(server.address, {}, Follow.path, { message() {}, drain() {}, closed });
    for (const message of messages) link.send(Buffer.isBuffer(message) ? message : Follow.requestSerialize(message));
  });
}

test("a standby of another log keeps its copy, can still be promoted, and does not hold that primary up", async () => {
  const { primary, standby, wire } = await pairWithVictim("standby");
  const id = await (await bankOn(primary)).commitOne();
  const stranger = await inProcess();
  wire.retarget(parseAddress(stranger.address).port);
  await primary.stop();
  await untilRefused(standby, /the standby holds the log .*check --standby-of and --data/);
  expect(await statusOf(stranger)).toMatchObject({ serving: true, replication: null });

  await promote(standby, { neverDetached: true });
  expect(await outcomeAt(standby, id)).toBe("OUTCOME_COMMITTED");
});

test("a standby refuses a primary that has gone back in time", async () => {
  const { primary, standby, wire } = await pairInProcess();
  const restart = async (data) => {
    const server = await inProcess({ data });
    wire.retarget(parseAddress(server.address).port);
    return server;
  };
  await primary.stop();
  const old = copyOf(primary.data);
  const current = await restart(primary.data);
  await untilCaughtUp(current, standby);
  const id = await (await bankOn(current)).commitOne();
  await current.stop();

  const rewound = await restart(old);
  await untilRefused(standby, /history lacks the standby's/);
  await expect(outcomeAt(rewound, id)).rejects.toThrow(/waits for its standby/);
  await promote(standby, { neverDetached: true });
  expect(await outcomeAt(standby, id)).toBe("OUTCOME_COMMITTED");
});

test("a standby refuses a primary of another version", async () => {
  const future = new GrpcServer(resolveLimits(), new Security({}), pino({ enabled: false }));
  onTestEnd(() => future.close());
  const welcome = Follow.responseSerialize({ welcome: { version: REPLICATION_VERSION + 1, url: "future:7420" } });
  future.addService(
    { Follow: undecoded(Follow) },
    { Follow: (call: any) => call.resume().write(welcome, () => call.end()) },
  );
  const port = await future.listen(parseAddress("127.0.0.1:0"));
  const standby = await serve(["--standby-of", `127.0.0.1:${port}`]);
  await untilRefused(standby, /the primary speaks version 2 .* run the same release/);
  await expect(promote(standby, { force: true })).rejects.toThrow(/no copy of the log/);
});

test("a stream of another version, or one that makes no sense, is ended with the reason and harms nobody", async () => {
  const { primary, standby } = await pairInProcess();
  const hello = { version: REPLICATION_VERSION, copyId: "other", url: "other:7420" };
  const cases = [
    [{ hello: { ...hello, version: 2 } }, status.FAILED_PRECONDITION, /the standby speaks version 2/],
    [{ hello: { ...hello, url: "a\nb" } }, status.FAILED_PRECONDITION, /not an address/],
    [{ hello }, status.FAILED_PRECONDITION, /has another standby/],
    [{ tookOver: hello }, status.FAILED_PRECONDITION, /does not wait for this standby/],
    [{ applied: { sequence: 99 } }, status.INVALID_ARGUMENT, /begins with hello/],
    [Buffer.from([0x0a, 0xff]), status.INVALID_ARGUMENT, /garbled/],
  ] as const;
  for (const [message, code, reason] of cases) {
    expect(await endingAfter(primary, message)).toMatchObject({ code, message: expect.stringMatching(reason) });
  }
  expect((await endingAfter(standby, { hello })).message).toMatch(/is itself a standby/);
  expect(await statusOf(primary)).toMatchObject({ serving: true, replication: { promotable: true } });
});

test("a stream that acknowledges what it was never sent does not become the standby", async () => {
  const primary = await inProcess();
  const hello = { version: REPLICATION_VERSION, copyId: "other", url: "other:7420" };
  const { message } = await endingAfter(primary, { hello }, { applied: { sequence: 99 } });
  expect(message).toMatch(/was not sent/);
  expect(await statusOf(primary)).toMatchObject({ serving: true, replication: null });
});

test("a copy of the standby's directory cannot follow beside it", async () => {
  const { primary, standby } = await pairInProcess();
  await standby.stop();
  const data = copyOf(standby.data);
  await untilCaughtUp(primary, await inProcess({ data: standby.data, standbyOf: primary.address }));
  await untilRefused(await inProcess({ data, standbyOf: primary.address }), /a copy of this standby's directory/);
});

test("flags that do not fit the directory stop the start", async () => {
  const { primary, standby } = await pairInProcess();
  const single = await inProcess();
  await Promise.all([standby.stop(), single.stop()]);
  await expect(inProcess({ data: standby.data })).rejects.toThrow(/Serve it with --standby-of/);
  await expect(inProcess({ data: single.data, standbyOf: primary.address })).rejects.toThrow(/holds an active log/);
  await expect(inProcess({ advertise: "a:1", standbyOf: "grpc://a:1" })).rejects.toThrow(/this very server/);
  await expect(inProcess({ standbyOf: "no where" })).rejects.toThrow(/is not an address/);
  const { code, stderr } = await unanim(["migrate", "--address", `${primary.address},${standby.address}`]);
  expect([code, stderr]).toEqual([2, expect.stringMatching(/a single --address/)]);
});

test("a copy that once took over does not serve beside the server that it is told to follow", async () => {
  const primary = await inProcess();
  const options = { standbyOf: primary.address, advertise: "standby.example:7420" };
  const standby = await inProcess(options);
  await untilCaughtUp(primary, standby);
  await detach(primary);
  await untilAlone(standby);
  await promote(standby, { force: true });
  await standby.stop();
  await expect(inProcess({ ...options, data: standby.data })).rejects.toThrow(/Two active servers/);
});

test("an encrypted log stays encrypted on the standby, which needs the key to follow and to take over", async () => {
  const key = keyFile();
  const primary = await inProcess({ keyFile: key });
  const standbyOf = primary.address;
  const keyless = await inProcess({ standbyOf });
  await untilRefused(keyless, /The log is encrypted/);
  await keyless.stop();
  const standby = await inProcess({ standbyOf, keyFile: key, data: keyless.data });
  await untilCaughtUp(primary, standby);

  const bank = await bankOn(primary);
  bank.left.before.commit = () => Promise.reject(new Error("the database is down"));
  const transaction = await bank.prepare("secret");
  await transaction.commit({ applyWaitMs: 0 });
  await standby.stop();
  const files = Buffer.concat(readdirSync(standby.data).map((name) => readFileSync(join(standby.data, name))));
  expect([files.includes("firstSequence"), files.includes("secret")]).toEqual([true, false]);

  const wrong = await inProcess({ standbyOf: standby.address, keyFile: keyFile(), data: standby.data });
  await expect(promote(wrong, { neverDetached: true })).rejects.toThrow(/another key/);
  await wrong.stop();
  await untilAlone(primary);
  await untilCaughtUp(primary, await inProcess({ standbyOf, keyFile: key, data: standby.data }));
  await migrate(primary);
  bank.left.before.commit = undefined;
  await bank.expectSettled();
  expect(bank.left.committed).toEqual(["secret"]);
});
