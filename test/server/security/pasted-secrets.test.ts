import { randomBytes } from "node:crypto";
import { readFileSync, statSync } from "node:fs";
import { join } from "node:path";
import { readKeyFile } from "../../../src/log";
import { parseCredentials } from "../../../src/server/security/credentials/credentials-file";
import { caller } from "../../support/caller";
import { fileWith } from "../../support/certificates";
import { temporaryDirectory } from "../../support/cleanup";
import { inProcess, unanim } from "../../support/coordinator";
import { credentialsFile, tokenOf } from "./people";

const wrappings = (secret) => [
  `"${secret}"\n`,
  `'${secret}'`,
  `“${secret}”`,
  `${secret}\\n`,
  `"${secret}\\r\\n"`,
  `\n    ${secret}\r\n\r\n`,
  `\u200b${secret}\u200e\u00a0`,
];

describe("a token", () => {
  const token = tokenOf("ops");

  test("is found in what was pasted", async () => {
    const { address } = await inProcess({ credentialsFile: credentialsFile() });
    const prefixed = [`Bearer ${token}`, `"Bearer ${token}"`, `Authorization: Bearer ${token}`, `token:${token}`];
    for (const pasted of [...wrappings(token), ...prefixed, `export UNANIM_TOKEN="${token}"`]) {
      expect(await caller(address, { token: pasted }).call("ListParticipants")).toMatchObject({ participants: [] });
    }
  });

  test("keeps quotation marks that may be its own", async () => {
    const tokens = [`'${token}`, `${token}'`, `\`${token}'`];
    const lines = tokens.map((own) => `ops admin token:${own}`).join("\n");
    const { address } = await inProcess({ credentialsFile: fileWith(lines) });
    for (const own of tokens) expect(await caller(address, { token: own }).call("GetStatus")).toHaveProperty("role");
  });

  test("in a variable loses its pair of quotes, whatever it is made of", async () => {
    const own = "p@ss!w0rd#0123456789";
    const { address } = await inProcess({ credentialsFile: fileWith(`ops admin token:${own}`) });
    expect(await unanim(["status", "--address", address], { UNANIM_TOKEN: `'${own}'\r` })).toMatchObject({ code: 0 });
  });

  test("is not repeated when it is put in a flag or an address", async () => {
    const results = await Promise.all([
      unanim(["status", "--address", "127.0.0.1:1", `--token=${token}`]),
      unanim(["status", "--address", `grpcs://ops:${token}@127.0.0.1:1`]),
      unanim(["status"], { UNANIM_ADDRESS: `ops:${token}@127.0.0.1:1` }),
      unanim(["status", "--address", `https://${token}@127.0.0.1`]),
      unanim(["serve", "--listen", "127.0.0.1:0", "--standby-of", `postgres://ops:${token}@127.0.0.1:1/db`]),
    ]);
    expect(results).toMatchObject(results.map(() => ({ code: 2, stderr: expect.not.stringContaining("s3cret") })));
    expect(results[0].stderr).toContain("UNANIM_TOKEN");
  });

  test.each([
    ...["${var.tokens[0].value}", "${ADMIN_TOKEN_SECRET=x}", "${!ADMIN_TOKEN_NAME}", "${ADMIN_TOKEN_SECRET"],
    ...["$adminTokenForProd", "$$ADMINTOKENSECRET", "unanim-prod-$TOKEN", "process.env.ADMIN_TOKEN"],
    "/home/ops/secrets/admin.token",
  ])("on file cannot be the reference %s", (reference) => {
    expect(() => parseCredentials(Buffer.from(`ops admin token:${reference}`))).toThrow(
      /line 1: .*(variable|reference)/,
    );
  });

  test("in a file or a variable is read likewise, or refused with the line and without the token", async () => {
    const { address } = await inProcess({ credentialsFile: credentialsFile() });
    const run = (flags, env?) => unanim(["participants", "--address", address, ...flags], env);
    const [fromVariable, twoLines, wholeEntry] = await Promise.all([
      run([], { UNANIM_TOKEN: `"Bearer ${token}"` }),
      run(["--token-file", fileWith(`${token}\n\n${tokenOf("app")}\n`)]),
      run([], { UNANIM_TOKEN: `ops admin token:${token}` }),
    ]);
    expect(fromVariable).toMatchObject({ code: 0, stderr: "" });
    expect(twoLines).toMatchObject({ code: 5, stderr: expect.stringMatching(/token file .*line 3: .*more than one/) });
    expect(wholeEntry).toMatchObject({ code: 5, stderr: expect.stringMatching(/UNANIM_TOKEN .*a space/) });
    expect(twoLines.stderr + wholeEntry.stderr).not.toContain("s3cret");
  });
});

describe("the log's key", () => {
  const key = randomBytes(32);

  test.each(["hex", "base64"] as const)("in %s is found in what was pasted", (encoding) => {
    const text = key.toString(encoding);
    const fromKubernetes = Buffer.from(`${text}\n`).toString("base64");
    for (const pasted of [...wrappings(text), `# the log's key\n${text}`, `LOG_KEY="${text}"`, fromKubernetes]) {
      expect(readKeyFile(fileWith(pasted))).toEqual(key);
    }
  });

  test("with a stray character is refused by its line", () => {
    const hex = key.toString("hex");
    expect(() => readKeyFile(fileWith(`\n${hex.slice(0, 32)}\n${hex.slice(32)}!\n`))).toThrow("line 3 has a character");
  });

  test.each(["hex", "base64"] as const)("in %s, given in place of its file's name, is not repeated", (encoding) => {
    const attempt = () => readKeyFile(key.toString(encoding));
    expect(attempt).toThrow("Give the file's name");
    expect(attempt).not.toThrow(key.toString(encoding));
  });
});

describe("unanim token", () => {
  test("prints a line that admits the token, and does not hold it", async () => {
    const out = join(temporaryDirectory(), "ops.token");
    const [plain, json, saved] = await Promise.all([
      unanim(["token", "standby", "replica"]),
      unanim(["token", "the shop", "client", "orders", '"all"', "--json"]),
      unanim(["token", "ops", "admin", "--out", out, "--json"]),
    ]);
    const lines = `${plain.stdout}${json.json.line}\n${saved.json.line}\n`;
    const tokens = [plain.stderr.trim().split("\n").at(-1), json.json.token, readFileSync(out, "utf8").trim()];
    for (const token of tokens) expect(lines + saved.stdout + saved.stderr).not.toContain(token);
    expect(statSync(out).mode & 0o777).toBe(0o600);

    const { address } = await inProcess({ credentialsFile: fileWith(lines) });
    const [standby, shop, ops] = tokens.map((token) => caller(address, { token }));
    await expect(standby.begin()).rejects.toThrow('"standby" may not call');
    await shop.attach("all");
    expect((await ops.call("ListParticipants")).participants).toMatchObject([{ resource: "all" }]);
  });

  test("prints nothing that a server would refuse, and overwrites no token", async () => {
    const inUse = fileWith("in use");
    const results = await Promise.all([
      unanim(["token", "app", "client", "*"]),
      unanim(["token", "app\nops", "client"]),
      unanim(["token", "app", "client", "all"]),
      unanim(["token", "app", "client", "orders stock"]),
      unanim(["token", "app", "client", "#orders"]),
      unanim(["token", "app", "client", "--out", "-"]),
      unanim(["token", "ops", "admin", "--out", inUse]),
    ]);
    expect(results).toMatchObject([2, 2, 2, 2, 2, 2, 1].map((code) => ({ code, stdout: "" })));
    expect(readFileSync(inUse, "utf8")).toBe("in use");
  });
});
