import { execFile } from "node:child_process";
import {
  chmodSync,
  chownSync,
  existsSync,
  mkdirSync,
  readFileSync,
  rmSync,
  statSync,
  symlinkSync,
  writeFileSync,
} from "node:fs";
import { dirname, join } from "node:path";
import { UNANIM_COMMAND } from "../../../scripts/rig/coordinator";
import { serverAccount } from "../../../scripts/rig/database-process";
import { markIncomplete, restoreLog } from "../../../src/log";
import { leaveLossNote } from "../../../src/log/sqlite/loss-note";
import { onTestEnd, temporaryDirectory } from "../../support/cleanup";
import { fillLog, openLog } from "../entries";
import { pathsIn } from "../log-files";

const asRoot = serverAccount ? test : test.skip;

/** Runs a command as a user whom permissions bind. A server is stopped as soon as it listens. */
function asService(...args): Promise<{ served; stderr }> {
  const flags = args[0] === "serve" ? ["--listen", "127.0.0.1:0", "--http", "off"] : [];
  return new Promise((resolve) => {
    const options = { ...serverAccount, cwd: "/" };
    const child = execFile(process.execPath, [UNANIM_COMMAND, ...args, ...flags], options, (_, stdout, stderr) =>
      resolve({ served: stdout.includes('"listening"'), stderr }),
    );
    child.stdout.on("data", (text) => text.includes('"listening"') && child.kill());
  });
}

/** An empty directory of the service's, in a parent that is also its own. */
function serviceDirectory() {
  const directory = join(temporaryDirectory(), "log");
  mkdirSync(directory);
  for (const path of [dirname(directory), directory])
    chownSync(path, serverAccount?.uid ?? -1, serverAccount?.gid ?? -1);
  return directory;
}

async function serviceLog() {
  const directory = serviceDirectory();
  await fillLog(directory, []);
  return directory;
}

function deny(path, mode) {
  chmodSync(path, mode);
  onTestEnd(() => chmodSync(path, 0o700));
}

function denial(path) {
  const stderr = expect.stringMatching(
    new RegExp(`permission denied.* ${path} belongs to user \\d+, with mode .*chown`),
  );
  return { served: false, stderr };
}

test("a directory that may not be entered is not taken for one without a log", async () => {
  const data = await serviceLog();
  deny(data, 0o000);
  const results = await Promise.all([
    asService("serve", "--data", data),
    asService("serve", "--data", data, "--read-only"),
    asService("serve", "--data", data, "--expect-log", "0123456789"),
    asService("log", "mark-incomplete", "--data", data),
    asService("restore", data, "--data", serviceDirectory()),
  ]);
  expect(results).toEqual(results.map(() => denial(data)));
});

test.each(["log.lock", "log.db", "log.witness"])("a log whose %s may not be written is refused", async (name) => {
  const data = await serviceLog();
  deny(join(data, name), 0o444);
  expect(await asService("serve", "--data", data)).toEqual(denial(join(data, name)));
});

test("a note of a lost log that may not be read does not let a new log start", async () => {
  const data = serviceDirectory();
  writeFileSync(`${data}.lost`, JSON.stringify({ copyId: "gone", writes: 5 }));
  deny(`${data}.lost`, 0o000);
  expect(await asService("serve", "--data", data)).toEqual(denial(`${data}.lost`));
  expect(existsSync(join(data, "log.db"))).toBe(false);
});

asRoot("a log that root restores to a new directory is refused by name", async () => {
  const directory = join(serviceDirectory(), "new");
  await restoreLog({ backup: await serviceLog(), directory });
  expect(await asService("serve", "--data", directory)).toEqual(denial(directory));
});

asRoot("what root writes in a service's directories belongs to the service", async () => {
  const [directory, archiveDirectory] = [serviceDirectory(), serviceDirectory()];
  await restoreLog({ backup: await serviceLog(), directory });
  for (const name of ["log.lock", "log.witness", "DO-NOT-TOUCH.txt"]) rmSync(join(directory, name));
  await markIncomplete({ directory });
  const { log } = await openLog(directory, { archiveDirectory });
  const owners = [directory, archiveDirectory].flatMap(pathsIn).map((path) => [path, statSync(path).uid]);
  expect(owners.filter(([, uid]) => uid !== serverAccount.uid)).toEqual([]);
  await log.close();
  expect(await asService("serve", "--data", directory, "--archive-dir", archiveDirectory)).toEqual({
    served: true,
    stderr: "",
  });
});

asRoot.each(["log.lock", "log.witness"])("root gives away no %s that it did not create", async (name) => {
  const directory = await serviceLog();
  chownSync(join(directory, name), 0, 0);
  await markIncomplete({ directory });
  expect(statSync(join(directory, name)).uid).toBe(0);
});

asRoot.each(["log.lock", "log.witness", "DO-NOT-TOUCH.txt"])(
  "root does not write through a link named %s in a service's directory",
  async (name) => {
    const directory = await serviceLog();
    const target = join(temporaryDirectory(), "target");
    writeFileSync(target, "");
    rmSync(join(directory, name));
    symlinkSync(target, join(directory, name));
    await expect(markIncomplete({ directory })).rejects.toThrow(`${join(directory, name)} is a symbolic link`);
    expect([readFileSync(target, "utf8"), statSync(target).uid]).toEqual(["", 0]);
  },
);

asRoot("root leaves no note of a loss through a link", () => {
  const directory = serviceDirectory();
  const target = join(temporaryDirectory(), "target");
  symlinkSync(target, `${directory}.lost`);
  leaveLossNote(directory, "beside", { copyId: "gone", writes: 5 });
  leaveLossNote(directory, "inside", { copyId: "gone", writes: 5 });
  expect([existsSync(target), statSync(join(directory, "log.lost")).uid]).toEqual([false, serverAccount.uid]);
});
