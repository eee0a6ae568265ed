import { DEFAULTS, settingsFrom } from "../../src/adapters/options";
import { LogReader, TransactionLogger } from "../../src/log/index";
import { onTestEnd, temporaryDirectory } from "../support/cleanup";
import { clientOf, memoryParticipant } from "../support/client";
import { inProcess } from "../support/coordinator";

const misspelt = (typed, meant) => expect.stringMatching(`no option "${typed}".*did you mean "${meant}"`);

function processWarnings() {
  const emitWarning = jest.spyOn(process, "emitWarning").mockImplementation(() => undefined);
  onTestEnd(() => emitWarning.mockRestore());
  return () => emitWarning.mock.calls.map(([message]) => message);
}

test("an unknown option of the SDK is reported once, with the right name, and the call goes on", async () => {
  const client: any = clientOf((await inProcess()).address, { requestTimeout: 1 });
  const orders = await memoryParticipant(client, "orders");
  for (const value of [1, 2]) {
    await (await client.begin({ timeout: 1 })).commit({ applyWait: 0 });
    await client.transaction(() => orders.branch((rows) => rows.push(value), { holdopen: true }), { lable: "x" });
    await (await client.begin(500)).rollback();
  }
  expect(orders.store.committed).toEqual([1, 2]);
  expect(client.errors.map(({ message }) => message)).toEqual([
    misspelt("requestTimeout", "requestTimeoutMs"),
    misspelt("timeout", "timeoutMs"),
    misspelt("applyWait", "applyWaitMs"),
    misspelt("lable", "label"),
    misspelt("holdopen", "holdOpen"),
    expect.stringContaining("begin() takes its options as an object"),
  ]);
});

test("right options are not reported, and wrong ones only up to a bound", async () => {
  const client: any = clientOf((await inProcess()).address);
  await client.transaction(() => 1, { timeoutMs: 9000, label: "x", applyWaitMs: 0, onCommitted() {} });
  expect(client.errors).toEqual([]);
  await client.transaction(() => 1, Object.fromEntries(Array.from({ length: 500 }, (_, i) => [`key${i}`, i])));
  expect(client.errors).toHaveLength(100);
});

test("without onError they are process warnings, as are those of the server and the log", async () => {
  const warnings = processWarnings();
  const { address } = await inProcess({ credentials: "users.txt", maxBranches: 1 });
  clientOf(address, { onError: undefined, tls: { servername: "a" } });
  const directory = temporaryDirectory();
  await (await TransactionLogger.open({ directory, types: {}, archiveDir: "a" } as any)).close();
  await (await LogReader.open({ directory, keyFile: "k" } as any)).close();
  expect(warnings()).toEqual([
    misspelt("credentials", "credentialsFile"),
    misspelt("maxBranches", "limits.maxBranches"),
    misspelt("servername", "serverName"),
    misspelt("archiveDir", "archiveDirectory"),
    misspelt("keyFile", "key"),
  ]);
});

test("an adapter refuses one, with the right name, and takes a level in any letter case", () => {
  expect(() => settingsFrom(DEFAULTS, { isolation: "serializable" } as any)).toThrow('did you mean "isolationLevel"?');
  expect(settingsFrom(DEFAULTS, { isolationLevel: "READ COMMITTED" } as any).isolationLevel).toBe("read committed");
});
