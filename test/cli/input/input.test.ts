import { existsSync, mkdirSync, readdirSync } from "node:fs";
import { join } from "node:path";
import pino from "pino";
import { ChildProgram } from "../../../scripts/rig/child-program";
import { UNANIM_COMMAND } from "../../../scripts/rig/coordinator";
import { namesPath } from "../../../src/cli/input/flags";
import { misspeltVariables } from "../../../src/cli/input/variables";
import { buildProgram } from "../../../src/cli/program";
import { readPath } from "../../../src/input/paths";
import { parseAddressList } from "../../../src/rpc/address";
import { onTestEnd, temporaryDirectory } from "../../support/cleanup";
import { clientOf } from "../../support/client";
import { inProcess, unanim } from "../../support/coordinator";

/** Serves from that working directory, with no flags, and gives its log's id and all that it printed. */
async function serveIn(directory, env) {
  const script = 'cd "$0" && exec "$@" 2>&1';
  const server = new ChildProgram(
    "sh",
    ["-c", script, directory, process.execPath, UNANIM_COMMAND, "serve"],
    /"listening"/,
    {
      UNANIM_LISTEN: "127.0.0.1:0",
      UNANIM_HTTP: "off",
      ...env,
    },
  );
  onTestEnd(() => server.kill());
  await server.start();
  const { address } = JSON.parse(server.lines.find((line) => line.includes('"listening"')));
  return { logId: (await clientOf(address).status()).logId, output: server.lines.join("\n") };
}

test("a server reads an environment file that no shell has read", async () => {
  const [cwd, home] = [temporaryDirectory(), temporaryDirectory()];
  const { output } = await serveIn(cwd, {
    HOME: home,
    UNANIM_DATA: '"~/log"\r',
    UNANIM_ARCHIVE_DIR: "~/archive ",
    UNANIM_LISTEN: "'GRPC://127.0.0.1:0'",
    UNANIM_HTTP: "OFF\r",
    UNANIM_LOG_LEVEL: "INFO",
    UNANIM_READ_ONLY: '"false"',
    UNANIM_KEY_FILE: '""',
    UNANIM_RETENTION_MS: "7d",
    UNANIM_CHECKPOINT_BYTES: "10MB",
    UNANIM_DRAIN_SM: "1",
  });
  expect([readdirSync(cwd), readdirSync(home)]).toEqual([[], ["archive", "log"]]);
  expect(output.match(/warning: .*|no option.*/g)).toEqual([expect.stringContaining("did you mean UNANIM_DRAIN_MS?")]);
});

test("a log that already lives in a folder named ~ is kept, and is never guessed between two", async () => {
  const [cwd, home] = [temporaryDirectory(), temporaryDirectory()];
  const earlier = await inProcess({ data: join(cwd, "~", "log") });
  const { logId } = await clientOf(earlier.address).status();
  await earlier.stop();
  const env = { HOME: home, UNANIM_DATA: "~/log" };
  expect(await serveIn(cwd, env)).toEqual({ logId, output: expect.stringContaining("taken as it is written") });
  expect(readdirSync(home)).toEqual([]);
  mkdirSync(join(home, "log"));
  await expect(serveIn(cwd, env)).rejects.toThrow("both exist");
});

test("a path in an argument is read like one in a flag", async () => {
  const home = temporaryDirectory();
  await (await inProcess({ data: join(home, "log") })).stop();
  expect(await unanim(["backup", "~/backup", "--from=~/log"], { HOME: home })).toMatchObject({ code: 0 });
  expect(existsSync(join(home, "backup"))).toBe(true);
});

test("a flag whose value came to nothing does not swallow the next flag", async () => {
  const { address } = await inProcess();
  const [info, list, meant] = await Promise.all([
    unanim(["log", "info", "--data", "--json"]),
    unanim(["tx", "list", "--address", address, "--label", "--stuck"]),
    unanim(["tx", "list", "--address", address, "--label=--stuck"]),
  ]);
  expect([info, list, meant]).toMatchObject([
    { code: 2, stderr: expect.stringContaining("--data has no value") },
    { code: 2, stderr: expect.stringContaining("--label has no value") },
    { code: 0 },
  ]);
});

test.each(["readOnly", "logDurableWithoutFsync"])('the text "false" does not turn %s on', async (name) => {
  await expect(inProcess({ [name]: "false" })).rejects.toThrow(`${name} must be true or false`);
});

test("one host name in place of a list of them is reported", async () => {
  const lines = [];
  await inProcess({ httpHosts: "console.example", logger: pino({}, { write: (line) => void lines.push(line) }) });
  expect(lines.join()).toContain("httpHosts takes an array");
});

test.each(["none", "no", "db1,7500", "db1, 7500"])("%j is not taken for an address", (typed) => {
  expect(() => parseAddressList(typed)).toThrow("write HOST:PORT");
});

test("every flag that takes a file or a directory is known to name a path", () => {
  const optionsOf = (command) => [...command.options, ...command.commands.flatMap(optionsOf)];
  const paths = optionsOf(buildProgram()).filter(({ long }) => /-(data|dir|file|cert|key|ca|credentials)$/.test(long));
  expect(paths.length).toBeGreaterThan(10);
  expect(paths.map(({ flags }) => flags).filter((flags) => !namesPath(flags))).toEqual([]);
});

describe("a path", () => {
  const read = (typed, isVariable = true) => readPath(typed, { name: "UNANIM_DATA", isVariable }, () => undefined);

  test.each([
    ...["$HOME/log", "/srv/${NAME}", "/srv/$(POD)/log", "log-$HOSTNAME", "%APPDATA%\\log", "%S/log", "{{ dir }}"].map(
      (typed) => [typed, "a variable"],
    ),
    ["~nobody/log", "a ~"],
    ['"/srv/log', "quotation mark"],
    ['/srv/log"', "quotation mark"],
    ["/srv/log-$env", "a variable"],
    ["undefined/log", "not set"],
    ["/srv/log # the log", "a comment"],
    ["/srv/log #main", "a comment"],
    ["/srv/log\u200b", "invisible"],
    ["file:///srv/log", "a URL"],
    ["s3://bucket/archive", "a URL"],
    ["\r", "empty"],
  ])("%j is refused", (typed, why) => expect(() => read(typed)).toThrow(why));

  test("with odd characters is kept if it exists, or if a shell has read it", () => {
    const odd = join(temporaryDirectory(), "$HOME");
    mkdirSync(odd);
    const paths = [odd, join(odd, "new"), join(odd, "it's # 100% ~"), "./~/log", "a$b "];
    expect(paths.map((path) => read(path, false))).toEqual(paths);
  });

  test("is not repeated when it is refused, since it may be a secret", async () => {
    const { code, stderr } = await unanim(["status", "--address", "127.0.0.1:1"], { UNANIM_TOKEN_FILE: "s3cr${et" });
    expect([code, stderr.includes("UNANIM_TOKEN_FILE"), stderr.includes("s3cr")]).toEqual([2, true, false]);
  });
});

describe("variables", () => {
  const warningsOf = (name, env) => {
    const replaced = jest.replaceProperty(process, "env", env);
    try {
      return misspeltVariables(buildProgram([name]).commands[0], buildProgram);
    } finally {
      replaced.restore();
    }
  };

  test.each([
    ["serve", "UNANIM_DATA_DIR", "UNANIM_DATA"],
    ["serve", "UNANIM_DAAT", "UNANIM_DATA"],
    ["serve", "UNAMIN_DATA", "UNANIM_DATA"],
    ["serve", "unanim_data", "UNANIM_DATA"],
    ["serve", "\ufeffUNANIM_DATA", "UNANIM_DATA"],
    ["serve", "UNANIM_TLS_CERT_FILE", "UNANIM_TLS_CERT"],
    ["serve", "UNANIM_RETENTION", "UNANIM_RETENTION_MS"],
    ["status", "UNANIM_ADDR", "UNANIM_ADDRESS"],
    ["status", "UNANIM_TOKN", "UNANIM_TOKEN"],
  ])("%s reports %s", (command, name, meant) => {
    expect(warningsOf(command, { [name]: "x" })).toEqual([expect.stringContaining(`did you mean ${meant}?`)]);
  });

  test.each(["serve", "status"])("%s is quiet about those of Kubernetes and of other commands", (command) => {
    const env = {
      UNANIM_PORT: "tcp://10.0.0.1:7420",
      UNANIM_PORT_7420_TCP_ADDR: "10.0.0.1",
      UNANIM_SERVICE_HOST: "10.0.0.1",
      UNANIM_STANDBY_SERVICE_PORT_GRPC: "7420",
      UNANIM_HTTP_PORT: "tcp://10.0.0.1:7421",
      UNANIM_ADDRESS: "a",
      UNANIM_TLS_CERT: "c",
      UNANIM_TOKEN: "t",
    };
    expect(warningsOf(command, env)).toEqual([]);
  });

  test("an empty UNANIM_EXPECT_LOG does not turn the guard off", async () => {
    const serve = ["serve", "--data", temporaryDirectory(), "--listen", "127.0.0.1:0", "--http", "off"];
    expect(await unanim(serve, { UNANIM_EXPECT_LOG: "" })).toMatchObject({
      code: 2,
      stderr: expect.stringContaining("empty"),
    });
  });
});
