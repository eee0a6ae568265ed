import { execFile } from "node:child_process";
import { chmodSync, readdirSync } from "node:fs";
import { promisify } from "node:util";
import { packagePath } from "../../src/package-root";
import { temporaryDirectory } from "../support/cleanup";

test("npm run demo commits, aborts, recovers, and leaves no database behind", async () => {
  const TMPDIR = temporaryDirectory();
  chmodSync(TMPDIR, 0o755);
  // As on a machine with no PostgreSQL. The other suites use an installed one if they can.
  const options = { cwd: packagePath(), env: { ...process.env, TMPDIR, RIG_POSTGRES: "embedded" } };
  const { stdout } = await promisify(execFile)("npm", ["run", "--silent", "demo"], options);
  expect(stdout).toMatch(/alice 70, bob 130, prepared: nothing[^]*no_overdraft[^]*alice 50, bob 130, prepared: un\./);
  expect(stdout).toMatch(
    /1 recovered, 0 completed[^]*1 recovered, 1 completed[^]*alice 50, bob 150, prepared: nothing/,
  );
  expect(readdirSync(TMPDIR).filter((name) => name.startsWith("unanim"))).toEqual([]);
}, 150_000);
