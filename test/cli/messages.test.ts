import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { temporaryDirectory } from "../support/cleanup";
import { unanim } from "../support/coordinator";

/** What Node 22 throws for an addon that was built under Node 20. */
const OTHER_NODE = [
  "The module 'better_sqlite3.node'",
  "was compiled against a different Node.js version using",
  "NODE_MODULE_VERSION 115. This version of Node.js requires",
  "NODE_MODULE_VERSION 127. Please try re-compiling or re-installing",
  "the module (for instance, using `npm rebuild` or `npm install`).",
].join("\n");

test.each([
  [OTHER_NODE, "built for another Node.js"],
  ["libc.so.6: version\nGLIBC_2.38 not found", "version GLIBC_2.38 not found"],
])("an addon that cannot be loaded is explained in one line, with the remedy (%#)", async (problem, cause) => {
  const preload = join(temporaryDirectory(), "preload.js");
  writeFileSync(preload, `process.dlopen = () => { throw new Error(${JSON.stringify(problem)}); };`);
  const serve = ["serve", "--data", temporaryDirectory(), "--listen", "127.0.0.1:0", "--http", "off"];
  const { code, stderr } = await unanim(serve, { NODE_OPTIONS: `--require "${preload}"` });
  expect([code, stderr]).toEqual([1, expect.stringMatching(/^error: [^\\\n]*"npm rebuild better-sqlite3"[^\\\n]*\n$/)]);
  expect(stderr).toContain(cause);
});

test.each([
  ["log", "info", "--data"],
  ["status", "--wait-ms"],
])("what is typed after %s %s can forge no line and steer no terminal", async (...words) => {
  const { stderr } = await unanim([...words, "x\nforged\r\u001b[2J"]);
  expect(stderr).toMatch(/^error: \P{Cc}*forged\P{Cc}*\n$/u);
});
