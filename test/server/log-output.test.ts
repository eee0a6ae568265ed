import { execFileSync, spawn } from "node:child_process";
import { once } from "node:events";
import { closeSync, constants, existsSync, openSync } from "node:fs";
import { Socket } from "node:net";
import { join } from "node:path";
import { createInterface } from "node:readline";
import { UNANIM_COMMAND } from "../../scripts/rig/coordinator";
import { freePort } from "../../scripts/rig/ports";
import { caller } from "../support/caller";
import { onTestEnd, temporaryDirectory } from "../support/cleanup";
import { get, scrape } from "../support/http";
import { describeNeeding } from "../support/programs";
import { until } from "../support/until";

async function serveWithOutput(stdout) {
  const [address, http] = [`127.0.0.1:${await freePort()}`, `127.0.0.1:${await freePort()}`];
  const flags = ["--data", temporaryDirectory(), "--listen", address, "--http", http, "--drain-ms", "0"];
  const child = spawn(process.execPath, [UNANIM_COMMAND, "serve", ...flags], { stdio: ["ignore", stdout, "ignore"] });
  const exited = once(child, "exit");
  onTestEnd(() => (child.kill("SIGKILL"), exited));
  await until(async () => (await get(`http://${http}/readyz`)).status === 200, 15_000);
  const app = caller(address);
  const lostLines = async () => (await scrape(`http://${http}`)).unanim_lost_log_lines_total;
  let asked = 0;
  // A refused repair is logged with its arguments.
  const logOneLine = () => app.call("AbortTransaction", { id: `${asked++}`.padEnd(256), reason: "r".repeat(256) });
  return {
    child,
    lostLines,
    asked: () => asked,
    logUntilLinesAreLost: () =>
      until(async () => {
        await Promise.allSettled(Array.from({ length: 200 }, logOneLine));
        return (await lostLines()) > 0;
      }),
    async commitAndStop() {
      const { id } = await app.decide([await app.attach("orders")]);
      expect(await app.call("GetOutcome", { id })).toMatchObject({ outcome: "OUTCOME_COMMITTED" });
      child.kill("SIGTERM");
      expect(await exited).toEqual([0, null]);
    },
  };
}

describeNeeding("/dev/full", existsSync("/dev/full"), "a server goes on committing, and counts the lost lines,", () => {
  test("with standard output on a full device", async () => {
    const full = openSync("/dev/full", "w");
    onTestEnd(() => closeSync(full));
    const server = await serveWithOutput(full);
    expect(await server.lostLines()).toBeGreaterThan(0);
    await server.commitAndStop();
  });

  test("when the reader has gone", async () => {
    const server = await serveWithOutput("pipe");
    expect(await server.lostLines()).toBe(0);
    server.child.stdout.destroy();
    await server.logUntilLinesAreLost();
    await server.commitAndStop();
  });

  test("on a socket that nobody reads", async () => {
    const server = await serveWithOutput("pipe");
    await server.logUntilLinesAreLost();
    await server.commitAndStop();
  });

  test("on a pipe that nobody reads; a late reader gets whole lines, and is told how many are missing", async () => {
    const path = join(temporaryDirectory(), "pipe");
    execFileSync("mkfifo", [path]);
    const readingEnd = openSync(path, constants.O_RDONLY | constants.O_NONBLOCK);
    const writingEnd = openSync(path, "w");
    const server = await serveWithOutput(writingEnd);
    closeSync(writingEnd);
    await server.logUntilLinesAreLost();

    const lines = [];
    createInterface({ input: new Socket({ fd: readingEnd, writable: false }) }).on("line", (line) => lines.push(line));
    const logged = (message) => lines.map((line) => JSON.parse(line)).filter(({ msg }) => msg === message);
    const { lostLines } = await until(() => logged("log lines were lost")[0]);
    expect(lostLines).toBe(await server.lostLines());
    expect(logged("admin action refused").length + lostLines).toBe(server.asked());
    await server.commitAndStop();
  });
});
