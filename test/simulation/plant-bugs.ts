// Shows that the simulator can fail: plants each bug in a scratch copy of the product, and runs seeds until one does.
// Usage: npx tsx test/simulation/plant-bugs.ts [parts of bugs' names...]
import { spawnSync } from "node:child_process";
import { cpSync, mkdtempSync, readFileSync, rmSync, symlinkSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { packagePath } from "../../src/package-root";
import { type Edit, PLANTED_BUGS } from "./planted-bugs";

const MOST_SEEDS = 5000;
/** A bug whose code names something that has been renamed fails every run, and shows nothing about the simulator. */
const STALE = /is not defined|is not a function|Cannot read properties/;

function firstFailure(edits: Edit[]): { seed: number; problem: string } | undefined {
  const copy = mkdtempSync(join(tmpdir(), "unanim-planted-"));
  try {
    for (const path of ["package.json", "tsconfig.json", "proto", "src", "test/simulation", "test/support"]) {
      cpSync(packagePath(path), join(copy, path), { recursive: true });
    }
    symlinkSync(packagePath("node_modules"), join(copy, "node_modules"));
    for (const [file, sound, broken] of edits) {
      const parts = readFileSync(join(copy, "src", file), "utf8").split(sound);
      if (parts.length !== 2) throw new Error(`src/${file} must hold this exactly once; update the bug: ${sound}`);
      writeFileSync(join(copy, "src", file), parts.join(broken));
    }
    const flags = ["--json", "--seeds", String(MOST_SEEDS), "--max-failures", "1"];
    const { stdout, stderr } = spawnSync(process.execPath, ["--import", "tsx", "test/simulation/main.ts", ...flags], {
      cwd: copy,
      encoding: "utf8",
    });
    if (!stdout) throw new Error(`the simulator did not run: ${stderr}`);
    return JSON.parse(stdout).failures[0];
  } finally {
    rmSync(copy, { recursive: true });
  }
}

const wanted = process.argv.length > 2 ? process.argv.slice(2) : [""];
const unmatched = wanted.find((part) => !Object.keys(PLANTED_BUGS).some((name) => name.includes(part)));
if (unmatched) throw new Error(`no planted bug has "${unmatched}" in its name`);
const chosen = Object.entries(PLANTED_BUGS).filter(([name]) => wanted.some((part) => name.includes(part)));
for (const [name, edits] of chosen) {
  const failure = firstFailure(edits);
  console.log(`${name}\n  ${failure ? `seed ${failure.seed}: ${failure.problem}` : `MISSED in ${MOST_SEEDS} seeds`}`);
  const isStale = failure && STALE.test(failure.problem);
  if (isStale) console.log("  STALE: update the bug's code");
  if (!failure || isStale) process.exitCode = 1;
}
