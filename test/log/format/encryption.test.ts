import { writeFileSync } from "node:fs";
import { crc32 } from "node:zlib";
import { LogReader, readKeyFile, rekeyLog, restoreLog } from "../../../src/log";
import { MemoryDisk } from "../../support/memory-store";
import { fillLog, internalsOf, openLog, refusal, textsIn } from "../entries";
import { filesHolding, fingerprint, newPath } from "../log-files";

const key = Buffer.from("f8e1d2c3b4a5968778695a4b3c2d1e0fffeeddccbbaa99887766554433221100", "hex");
const otherKey = Buffer.alloc(32, 2);

test("nothing of a record or a note is readable in the log, its archive or its backup", async () => {
  const [directory, archiveDirectory, backup, restored] = [newPath(), newPath(), newPath(), newPath()];
  const { log, store } = await openLog(directory, { key, archiveDirectory });
  internalsOf(log).setNote("secret name", Buffer.from("secret note"));
  store("secret one");
  await log.backup(backup);
  store("secret two");
  await log.flush();
  expect([directory, archiveDirectory, backup].flatMap((place) => filesHolding(place, "secret"))).toEqual([]);
  await restoreLog({ backup, archiveDirectory, directory: restored });
  expect(await textsIn(restored, { key })).toEqual(["secret one", "secret two"]);
});

test("a wrong, missing or needless key is refused and changes nothing", async () => {
  const [directory, plain] = [newPath(), newPath()];
  await fillLog(directory, ["a"], { key });
  await fillLog(plain, ["a"]);
  const before = [directory, plain].map(fingerprint);
  for (const [attempt, message] of [
    [() => openLog(directory), /--key-file/],
    [() => openLog(directory, { key: otherKey }), /another key/],
    [() => openLog(plain, { key }), /not encrypted/],
    [() => LogReader.open({ directory, key: otherKey }), /another key/],
    [() => rekeyLog({ directory, key: otherKey, newKey: null }), /another key/],
    [() => rekeyLog({ directory, newKey: otherKey }), /--key-file/],
  ] as const) {
    await expect(attempt()).rejects.toMatchObject(refusal("wrong-key", message));
  }
  await expect(rekeyLog({ directory, key, newKey: undefined })).rejects.toMatchObject(refusal("misuse"));
  const reader = await LogReader.open({ directory });
  expect(await reader.verify()).toMatchObject({ encrypted: true, liveRecordCount: 1 });
  await expect(reader.scan().next()).rejects.toMatchObject(refusal("wrong-key"));
  await reader.close();
  expect([directory, plain].map(fingerprint)).toEqual(before);
});

test("an encrypted record that was changed is refused even if its checksum fits", async () => {
  const disk = new MemoryDisk();
  await fillLog(disk.open(), ["a"], { key });
  const body = disk.rows.get(2);
  body[25] ^= 1;
  body.writeUInt32BE(crc32(body.subarray(4), 2));
  await expect(openLog(disk.open(), { key })).rejects.toMatchObject(refusal("damaged", /position 2 was altered/));
});

test("rekey encrypts, changes the key and decrypts, and leaves no trace of released records either", async () => {
  const directory = newPath();
  const { log, store } = await openLog(directory);
  const entries = Array.from({ length: 600 }, (_, index) => store(`${index} secret `.repeat(index % 50 ? 9 : 900)));
  internalsOf(log).setNote("note", Buffer.from("secret note"));
  await log.flush();
  await expect(rekeyLog({ directory, newKey: key })).rejects.toMatchObject(refusal("locked"));
  entries.filter((_, index) => index % 7 > 0).forEach((entry) => log.release(entry));
  await log.close();
  const texts = entries.filter((_, index) => index % 7 === 0).map((entry) => entry.text);

  for (const keys of [{ newKey: key }, { key, newKey: otherKey }, { key: otherKey, newKey: null }]) {
    await rekeyLog({ directory, ...keys });
    expect(filesHolding(directory, "secret")).toHaveLength(keys.newKey ? 0 : 1);
    const reopened = await openLog(directory, { key: keys.newKey ?? undefined });
    expect([reopened.texts, String(internalsOf(reopened.log).notes.get("note"))]).toEqual([texts, "secret note"]);
    await reopened.log.close();
  }
});

describe("a key file", () => {
  const hex = key.toString("hex");
  const read = (content) => {
    const path = newPath();
    writeFileSync(path, content);
    return readKeyFile(path);
  };

  test.each([
    ["bare", hex],
    ["in capitals, with CRLF and blank lines", `\r\n ${hex.toUpperCase()}\r\n\r\n`],
    ["wrapped", `${hex.slice(0, 60)}\n${hex.slice(60)}\n`],
    ["with a byte-order mark", `\ufeff${hex}\n`],
    ["in UTF-16", Buffer.from(`\ufeff${hex}\r\n`, "utf16le")],
    ["in UTF-16 with no mark", Buffer.from(hex, "utf16le")],
    ["in big-endian UTF-16", Buffer.from(`\ufeff${hex}\n`, "utf16le").swap16()],
    ["in base64", `${key.toString("base64")}\n`],
  ])("%s gives the key", (_, content) => expect(read(content).toString("hex")).toBe(hex));

  test.each([
    ["", /is empty/],
    [hex.slice(1), /63 characters/],
    [hex.slice(21), /43 characters/],
    ["correct horse battery staple", /not a key/],
    ["correct horse battery staple and a few more words ok", /not a key/],
    [key, /UTF-8/],
  ])("that is no key is refused: %#", (content, message) => expect(() => read(content)).toThrow(message));

  test("that is missing is named", () => expect(() => readKeyFile(newPath())).toThrow(/key file .*new: ENOENT/));
});
