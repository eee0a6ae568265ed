/* eslint-disable @typescript-eslint/no-require-imports -- a command's module is loaded only when it is needed */
import { Command } from "commander";
import { hideConnectionStrings, oneLine } from "../text";
import { VERSION } from "../version";
import { addSubcommands, type Subcommands } from "./subcommands";

const COMMANDS: Subcommands = {
  serve: () => (require("./server/serve") as typeof import("./server/serve")).serveCommand(),
  token: () => (require("./server/token") as typeof import("./server/token")).tokenCommand(),
  check: () => (require("./database/check") as typeof import("./database/check")).checkCommand(),
  status: () => (require("./server/status") as typeof import("./server/status")).statusCommand(),
  tx: () => (require("./transactions/tx") as typeof import("./transactions/tx")).txCommand(),
  participants: () =>
    (require("./transactions/participants") as typeof import("./transactions/participants")).participantsCommand(),
  resolve: () => (require("./transactions/resolve") as typeof import("./transactions/resolve")).resolveCommand(),
  promote: () => (require("./server/promote") as typeof import("./server/promote")).promoteCommand(),
  standby: () => (require("./server/standby") as typeof import("./server/standby")).standbyCommand(),
  migrate: () => (require("./server/migrate") as typeof import("./server/migrate")).migrateCommand(),
  log: (args) => (require("./log/log") as typeof import("./log/log")).logCommands(args),
  checkpoint: () => (require("./log/checkpoint") as typeof import("./log/checkpoint")).checkpointCommand(),
  backup: () => (require("./log/backup") as typeof import("./log/backup")).backupCommand(),
  restore: () => (require("./log/restore") as typeof import("./log/restore")).restoreCommand(),
  freeze: () => (require("./log/freeze") as typeof import("./log/freeze")).freezeCommand(),
  unfreeze: () => (require("./log/unfreeze") as typeof import("./log/unfreeze")).unfreezeCommand(),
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
