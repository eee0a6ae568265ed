import { randomBytes } from "node:crypto";
import { writeFileSync } from "node:fs";
import { Command } from "commander";
import { parseEntry } from "../../server/security/credentials/credentials-file";
import { splitFields } from "../../server/security/credentials/fields";
import { tokenProof } from "../../server/security/credentials/proofs";
import { ACCESS_ROLES } from "../../server/security/identity";
import { messageOf } from "../../text";
import { CommandFailure } from "../failure";
import { withExamples } from "../input/flags";
import { print } from "../output";

const TOKEN_BYTES = 24;

interface TokenFlags {
  readonly out?: string;
  readonly json?: boolean;
}

export function tokenCommand(): Command {
  const command = new Command("token")
    .description("make a token, and print its line for the credentials file")
    .argument("<name>", "who will use it")
    .argument("<role>", ACCESS_ROLES.join(", "))
    .argument("[resources...]", "the only resources that a client may serve")
    .option("--out <file>", "write the token to this new file, rather than to standard error")
    .option("--json", "print JSON, with the token unless --out is given")
    .action(makeToken);
  return withExamples(
    command,
    "unanim token ops admin --out ops.token >> credentials",
    "unanim token checkout client orders stock --json",
  );
}

function makeToken(name: string, role: string, resources: string[], flags: TokenFlags): void {
  if (flags.out === "-") throw new CommandFailure("usage", "--out takes a file; use --json to print the token");
  const token = randomBytes(TOKEN_BYTES).toString("hex");
  const { line, identity } = entryFor(name, role, tokenProof(token), resources);
  if (flags.out !== undefined) saveToken(flags.out, token);
  else if (!flags.json) process.stderr.write(`The token is shown only this once:\n${token}\n`);
  const secret = flags.out === undefined ? { token } : { tokenFile: flags.out };
  print(flags, { name, role: identity.roles[0], resources: [...(identity.resources ?? [])], line, ...secret }, () => [
    line,
  ]);
}

/** The server's own parser reads the line back. Resources go in as typed, so that it refuses what it would in a file. */
function entryFor(
  name: string,
  role: string,
  proof: string,
  resources: readonly string[],
): ReturnType<typeof parseEntry> & { line: string } {
  try {
    if (name.includes('"')) throw new Error("a name cannot hold double quotes");
    if (!/^\w+$/.test(role)) throw new Error(`the role must be one of ${ACCESS_ROLES.join(", ")}`);
    if (resources.some((resource) => splitFields(resource)[0]?.raw !== resource)) {
      throw new Error(`give each resource as an argument of its own; quote an odd name twice, as in '"a b"'`);
    }
    const line = [/^\w[\w.:/@-]*$/.test(name) ? name : `"${name}"`, role, proof, ...resources].join(" ");
    return { line, ...parseEntry(splitFields(line)) };
  } catch (error) {
    throw new CommandFailure("usage", `cannot make that line: ${messageOf(error)}`, { cause: error });
  }
}

function saveToken(file: string, token: string): void {
  try {
    writeFileSync(file, `${token}\n`, { flag: "wx", mode: 0o600, flush: true });
  } catch (error) {
    const exists = (error as NodeJS.ErrnoException).code === "EEXIST";
    const cause = exists ? "it exists, and may hold a token in use" : messageOf(error);
    throw new Error(`cannot write ${file}: ${cause}`, { cause: error });
  }
}
