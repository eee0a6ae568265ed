import { spawn, spawnSync } from "node:child_process";
import { once } from "node:events";
import { closeSync, cpSync, openSync, readdirSync, readFileSync, rmSync } from "node:fs";
import { join } from "node:path";
import { LogReader, rekeyLog, restoreLog } from "../../../src/log";
import { onTestEnd, temporaryDirectory } from "../../support/cleanup";
import { describeNeeding } from "../../support/programs";
import { until } from "../../support/until";
import { fillLog, openLog, refusal, textsIn } from "../entries";
import { filesHolding, newPath } from "../log-files";

function startWriter(parameters, wrapper = []) {
  const program = [process.execPath, "--require", "tsx/cjs", join(__dirname, "writer-process.ts")];
  const [command, ...rest] = [...wrapper, ...program, ...parameters];
  // A file, because a synchronous write to a full pipe fails.
  const outputPath = newPath();
  const output = openSync(outputPath, "w");
  const child = spawn(command, rest, { stdio: ["ignore", output, "inherit"] });
  closeSync(output);
  const ended = once(child, "close");
  const kill = () => (child.kill("SIGKILL"), ended);
  onTestEnd(kill);
  const said = (word) =>
    [...readFileSync(outputPath, "utf8").matchAll(new RegExp(`^${word} (.*)\n`, "gm"))].map((match) => match[1]);
  return { ended, kill, said };
}

async function expectAllAnnounced(directory, writer) {
  const numbers = (await textsIn(directory)).map(Number);
  expect(numbers).toEqual(numbers.map((_, index) => index));
  expect(numbers.length).toBeGreaterThan(Number(writer.said("disk").at(-1)));
}

test("a second process is refused while the first lives, and after kill -9 finds all that was announced", async () => {
  const directory = temporaryDirectory();
  for (let round = 0; round < 2; round++) {
    const writer = startWriter(["stream", directory]);
    await until(() => writer.said("disk").length > 100);
    await expect(openLog(directory)).rejects.toMatchObject(refusal("locked", /in use/));
    const reader = await LogReader.open({ directory });
    expect((await reader.verify().finally(() => reader.close())).liveRecordCount).toBeGreaterThan(100);
    await writer.kill();
    await expectAllAnnounced(directory, writer);
  }
});

test("a reader of a stopped log that is killed leaves no copy of it", async () => {
  const [directory, temporary] = [temporaryDirectory(), temporaryDirectory()];
  await fillLog(directory, ["secret"]);
  const reader = startWriter(["read", directory], ["env", `TMPDIR=${temporary}`]);
  await until(() => reader.said("records").length > 0);
  await reader.kill();
  expect(reader.said("records")).toEqual(["1"]);
  expect(readdirSync(temporary).filter((name) => name.startsWith("unanim"))).toEqual([]);
});

test("a refused open and a reader in the writer's own process leave its lock in place", async () => {
  const directory = temporaryDirectory();
  await openLog(directory);
  await expect(openLog(directory)).rejects.toMatchObject(refusal("locked"));
  await (await LogReader.open({ directory })).close();
  const writer = startWriter(["stream", directory]);
  await writer.ended;
  expect(writer.said("refused")).toEqual(["locked"]);
});

test("the archive of a writer that was killed twice rolls a backup forward to all that was announced", async () => {
  const [directory, archiveDirectory, backup, restored] = Array.from({ length: 4 }, temporaryDirectory);
  const { log } = await openLog(directory, { archiveDirectory });
  await log.backup(backup).finally(() => log.close());
  let writer;
  for (let round = 0; round < 2; round++) {
    writer = startWriter(["stream", directory, archiveDirectory]);
    await until(() => writer.said("disk").length > 100);
    await writer.kill();
  }
  rmSync(directory, { recursive: true });
  await restoreLog({ backup, directory: restored, archiveDirectory });
  await expectAllAnnounced(restored, writer);
});

test("when its files cannot grow, the log fails cleanly and keeps all that was announced", async () => {
  const directory = temporaryDirectory();
  const writer = startWriter(["stream", directory], ["sh", "-c", 'ulimit -f 1000; exec "$@"', "sh"]);
  await writer.ended;
  expect(new Set(writer.said("error"))).toEqual(new Set(["io"]));
  await expectAllAnnounced(directory, writer);
});

describeNeeding("strace", spawnSync("strace", ["-V"]).status === 0, "sync calls", () => {
  function strace(...options) {
    const file = join(temporaryDirectory(), "trace");
    return { wrapper: ["strace", "-f", "-o", file, ...options], read: () => readFileSync(file, "utf8") };
  }

  test.each([
    ["one", 1],
    ["with an archive, two", 2],
  ])("%s for each lone store or group, and none for a release", async (_, perBatch) => {
    const { wrapper, read } = strace("--seccomp-bpf", "-e", "trace=fsync,fdatasync,write");
    await startWriter(["steps", ...Array.from({ length: perBatch }, temporaryDirectory)], wrapper).ended;
    const steps = read()
      .split(/write\(1, "step/)
      .slice(1, -1);
    const counts = steps.map((step) => step.match(/f(data)?sync\(/g)?.length);
    expect(counts).toEqual([10 * perBatch, 10 * perBatch, perBatch]);
  });

  test("a start makes the end of the archive durable before it continues from there", async () => {
    const [directory, archiveDirectory] = [temporaryDirectory(), temporaryDirectory()];
    await fillLog(directory, ["a"], { archiveDirectory });
    const { wrapper, read } = strace("--seccomp-bpf", "-y", "-e", "trace=fdatasync");
    await startWriter(["steps", directory, archiveDirectory], wrapper).ended;
    expect(read().match(/0000000001-\w+\.segment|segment\.new/)?.[0]).toMatch(/^0000000001/);
  });

  test("after one has failed, no record gets onDisk", async () => {
    const directory = temporaryDirectory();
    const { wrapper, read } = strace("-e", "trace=fsync,write", "-e", "inject=fsync:error=EIO:when=30");
    const writer = startWriter(["stream", directory], wrapper);
    await writer.ended;
    const afterFailure = read().split("(INJECTED)")[1];
    expect(afterFailure).toContain('"error io');
    expect(afterFailure.slice(afterFailure.indexOf('"error io'))).not.toContain('"disk ');
    await expectAllAnnounced(directory, writer);
  });

  test("a rekey that is killed at any of them leaves the log whole, and can be finished", async () => {
    const original = temporaryDirectory();
    const texts = Array.from({ length: 200 }, (_, index) => `secret ${index}`.padEnd(100));
    await fillLog(original, texts);
    const key = Buffer.alloc(32, 7);
    const keysFound = new Set();
    for (let when = 1, wasKilled = true; wasKilled; when++) {
      const directory = temporaryDirectory();
      cpSync(original, directory, { recursive: true });
      const { wrapper, read } = strace("-e", "trace=fsync", "-e", `inject=fsync:signal=KILL:when=${when}`);
      await startWriter(["rekey", directory], wrapper).ended;
      wasKilled = read().includes("killed by SIGKILL");
      const reader = await LogReader.open({ directory });
      keysFound.add((await reader.verify().finally(() => reader.close())).encrypted);
      await rekeyLog({ directory, newKey: key });
      expect(filesHolding(directory, "secret")).toEqual([]);
      expect(await textsIn(directory, { key })).toEqual(texts);
    }
    expect(keysFound).toEqual(new Set([false, true]));
  }, 180_000);
});
