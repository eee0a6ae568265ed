/* eslint-disable @typescript-eslint/no-require-imports -- a command's module is loaded only when it is needed */
import { Command } from "commander";
import { hideConnectionStrings, oneLine } from "../text";
import { VERSION } from "../version";
import { addSubcommands, type Subcommands } from "./subcommands";

const COMMANDS: Subcommands = {
  serve: () => (require("./serve") as typeof import("./serve")).serveCommand(),
  token: () => (require("./token") as typeof import("./token")).tokenCommand(),
  check: () => (require("./check") as typeof import("./check")).checkCommand(),
  status: () => (require("./status") as typeof import("./status")).statusCommand(),
  tx: () => (require("./tx") as typeof import("./tx")).txCommand(),
  participants: () => (require("./participants") as typeof import("./participants")).participantsCommand(),
  resolve: () => (require("./resolve") as typeof import("./resolve")).resolveCommand(),
  promote: () => (require("./promote") as typeof import("./promote")).promoteCommand(),
  standby: () => (require("./standby") as typeof import("./standby")).standbyCommand(),
  migrate: () => (require("./migrate") as typeof import("./migrate")).migrateCommand(),
  log: (args) => (require("./log") as typeof import("./log")).logCommands(args),
  checkpoint: () => (require("./checkpoint") as typeof import("./checkpoint")).checkpointCommand(),
  backup: () => (require("./backup") as typeof import("./backup")).backupCommand(),
  restore: () => (require("./restore") as typeof import("./restore")).restoreCommand(),
  freeze: () => (require("./freeze") as typeof import("./freeze")).freezeCommand(),
  unfreeze: () => (require("./unfreeze") as typeof import("./unfreeze")).unfreezeCommand(),
};

/** With `args`, only as much of the program as is needed to run them. */
export function buildProgram(args: readonly string[] = []): Command {
  const program = new Command("unanim").description("A two-phase-commit coordinator.").version(VERSION);
  configure(addSubcommands(program, COMMANDS, args));
  return program;
}

function configure(command: Command): void {
  command.exitOverride().configureOutput({
    outputError: (text, write) => write(`${oneLine(withoutSecrets(text))}\n`),
  });
  command.commands.forEach(configure);
}

/** A usage error repeats the argument, which may hold a password or a token. */
function withoutSecrets(error: string): string {
  return hideConnectionStrings(error)
    .replace(/((?:argument|value) '(?:\w+:\/\/)?)\S+@/, "$1...@")
    .replace(/(unknown option '[^=']*)=.*'/s, "$1=...'")
    .replace(/unknown option '--token(=\.\.\.)?'.*/s, "there is no --token; use --token-file or UNANIM_TOKEN");
}
