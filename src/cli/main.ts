#!/usr/bin/env node
import { CommanderError } from "commander";
import { OptionError } from "../input/option-names";
import { messageOf, oneLine } from "../text";
import { CommandFailure, EXIT } from "./failure";
import { withCommonInput } from "./input/checks";
import { buildProgram } from "./program";

async function run(): Promise<number> {
  try {
    await withCommonInput(buildProgram(process.argv.slice(2)), buildProgram).parseAsync();
    return 0;
  } catch (error) {
    if (error instanceof CommanderError) return error.exitCode === 0 ? 0 : EXIT.usage;
    process.stderr.write(`error: ${oneLine(messageOf(error))}\n`);
    if (error instanceof OptionError) return EXIT.usage;
    return error instanceof CommandFailure ? EXIT[error.kind] : EXIT.failed;
  }
}

// A reader such as `head` may leave early. That must not stop a server, nor fail a command.
process.stdout.on("error", () => undefined);

// Exits as soon as the output is flushed. An open call to a frozen server would otherwise keep the process alive.
void run().then((code) => process.stdout.write("", () => process.stderr.write("", () => process.exit(code))));
