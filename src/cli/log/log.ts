/* eslint-disable @typescript-eslint/no-require-imports -- a command's module is loaded only when it is needed */
import { Command } from "commander";
import { addSubcommands, type Subcommands } from "../subcommands";

const COMMANDS: Subcommands = {
  info: () => (require("./info") as typeof import("./info")).logInfoCommand(),
  dump: () => (require("./dump") as typeof import("./dump")).logDumpCommand(),
  verify: () => (require("./verify") as typeof import("./verify")).logVerifyCommand(),
  rekey: () => (require("./rekey") as typeof import("./rekey")).logRekeyCommand(),
  "mark-incomplete": () =>
    (require("./mark-incomplete") as typeof import("./mark-incomplete")).logMarkIncompleteCommand(),
  prune: () => (require("./prune") as typeof import("./prune")).logPruneCommand(),
  copy: () => (require("./copy") as typeof import("./copy")).logCopyCommand(),
};

export function logCommands(args: readonly string[]): Command {
  const command = new Command("log").description("look into a log or a backup, or change a stopped log");
  return addSubcommands(command, COMMANDS, args);
}
