import { execFile } from "node:child_process";

/** Runs a tool to its end. */
export function run(program, args, cwd?): Promise<{ code; stdout; stderr }> {
  return new Promise((resolve) => {
    execFile(program, args, { cwd, timeout: 50_000 }, (error, stdout, stderr) =>
      resolve({ code: error ? (error.code ?? error.signal) : 0, stdout, stderr }),
    );
  });
}
