// The files of version-2 and version-2-upgraded pin that format, as those of version-1 do. Never write them again.
import { readFileSync } from "node:fs";
import { join } from "node:path";
import { LogReader, readKeyFile, rekeyLog, restoreLog, TransactionLogger } from "../../../src/log";
import { clientOf, memoryParticipant } from "../../support/client";
import { inProcess, unanim } from "../../support/coordinator";
import { get } from "../../support/http";
import { until } from "../../support/until";
import { internalsOf } from "../entries";
import { copyOf, filesHolding, newPath } from "../log-files";

const FIXTURES = join(__dirname, "../../fixtures");
const keyFile = join(FIXTURES, "version-1/example.key");
const idsOf = (version) => JSON.parse(readFileSync(join(FIXTURES, version, "ids.json"), "utf8"));
const limits = { retentionMs: Number.MAX_SAFE_INTEGER };

async function outcomesIn(options, ids: string[]) {
  const server = await inProcess({ limits, ...options });
  const client = clientOf(server.address);
  const outcomes = await Promise.all(ids.map((id) => client.outcome(id)));
  await client.close();
  await server.stop();
  return outcomes;
}

async function formatOf(directory) {
  const reader = await LogReader.open({ directory });
  return (await reader.verify().finally(() => reader.close())).format;
}

test("serving a log of format 1 raises it to 2, and old and new ids keep their outcomes through a rekey and a restore", async () => {
  const data = copyOf(join(FIXTURES, "version-1/plain/log"));
  const old = idsOf("version-1").plain;
  expect(await formatOf(data)).toBe(1);
  const server = await inProcess({ data, limits });
  const client = clientOf(server.address);
  const ledger = await memoryParticipant(client, "ledger");
  const committed = await client.transaction(({ id }) => ledger.branch(async (values) => (values.push(1), id)));
  const { id: aborted } = await client.begin();
  await client.close();
  await server.stop();
  expect(committed).toMatch(/-[1-9a-z][0-9a-z]{9}$/);
  expect(await formatOf(data)).toBe(2);

  const ids = [old.finished, old.aborted, committed, aborted];
  const outcomes = ["committed", "aborted", "committed", "aborted"];
  expect(await outcomesIn({ data }, ids)).toEqual(outcomes);
  await rekeyLog({ directory: data, newKey: readKeyFile(keyFile) });
  expect(await formatOf(data)).toBe(2);
  const restored = newPath();
  await restoreLog({ backup: data, directory: restored });
  expect(await outcomesIn({ data: restored, keyFile }, ids)).toEqual(outcomes);
});

test("a log of format 2 is served, and a commit that it still held is remembered once it has finished", async () => {
  const data = copyOf(join(FIXTURES, "version-2/log"));
  const { finished, aborted, unfinished } = idsOf("version-2");
  const server = await inProcess({ data, keyFile, limits });
  const client = clientOf(server.address);
  await memoryParticipant(client, "orders");
  await until(async () => (await client.status()).recoveredTransactionCompletionCount === 1);
  await client.close();
  await server.stop();
  const outcomes = await outcomesIn({ data, keyFile }, [finished, aborted, unfinished]);
  expect(outcomes).toEqual(["committed", "aborted", "committed"]);
});

// Release 0.1.0 began the log and its archive, and took the backup. Each release left one commit unfinished.
test.each(["its directory", "its backup and archive"])(
  "an upgraded log answers for both formats, from %s",
  async (from) => {
    const copy = (name) => copyOf(join(FIXTURES, "version-2-upgraded", name));
    const data = from === "its directory" ? copy("log") : newPath();
    if (from !== "its directory") {
      await restoreLog({
        backup: copy("backup"),
        archiveDirectory: copy("archive"),
        archiveIsComplete: true,
        directory: data,
      });
    }
    const { before, after } = idsOf("version-2-upgraded");
    const ids = [before, after].flatMap(({ finished, aborted, unfinished }) => [finished, aborted, unfinished]);
    const outcomes = ["committed", "aborted", "committed", "committed", "aborted", "committed"];
    expect(await outcomesIn({ data }, ids)).toEqual(outcomes);

    const server = await inProcess({ data, limits });
    const client = clientOf(server.address);
    await memoryParticipant(client, "orders");
    await until(async () => (await client.status()).recoveredTransactionCompletionCount === 2);
    await client.close();
    await server.stop();
    expect(await outcomesIn({ data }, ids)).toEqual(outcomes);
  },
);

test("an epoch's key is shown nowhere, and an encrypted log does not hold it in the clear", async () => {
  const { data, address, httpUrl, stop } = await inProcess({ keyFile, http: "127.0.0.1:0" });
  const replies = await Promise.all([
    ...["/api/overview", "/metrics"].map(async (path) => (await get(httpUrl + path)).body),
    unanim(["status", "--json", "--address", address]).then(({ stdout }) => stdout),
    unanim(["log", "info", "--json", "--data", data, "--key-file", keyFile]).then(({ stdout }) => stdout),
  ]);
  await stop();
  const log = await TransactionLogger.open({ directory: data, types: {}, key: readKeyFile(keyFile) });
  const key = Buffer.from(internalsOf(log).notes.get(`epoch-key/${internalsOf(log).epochs[0].id}`)!);
  await log.close();

  expect(replies).toEqual(replies.map(() => expect.stringMatching(/epoch/i)));
  for (const text of ["epoch-key", key.toString("hex"), key.toString("base64"), key.join(",")]) {
    expect(replies.join().replace(/\s/g, "")).not.toContain(text);
  }
  expect(filesHolding(data, key)).toEqual([]);
});
