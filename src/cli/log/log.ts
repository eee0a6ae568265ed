/* eslint-disable @typescript-eslint/no-require-imports -- a command's module is loaded only when it is needed */
import { Command } from "commander";
import { addSubcommands, type Subcommands } from "./subcommands";

const COMMANDS: Subcommands = {
  info: () => (require("./log-info") as typeof import("./log-info")).logInfoCommand(),
  dump: () => (require("./log-dump") as typeof import("./log-dump")).logDumpCommand(),
  verify: () => (require("./log-verify") as typeof import("./log-verify")).logVerifyCommand(),
  rekey: () => (require("./log-rekey") as typeof import("./log-rekey")).logRekeyCommand(),
  "mark-incomplete": () =>
    (require("./log-mark-incomplete") as typeof import("./log-mark-incomplete")).logMarkIncompleteCommand(),
  prune: () => (require("./log-prune") as typeof import("./log-prune")).logPruneCommand(),
  copy: () => (require("./log-copy") as typeof import("./log-copy")).logCopyCommand(),
};

export function logCommands(args: readonly string[]): Command {
  const command = new Command("log").description("look into a log or a backup, or change a stopped log");
  return addSubcommands(command, COMMANDS, args);
}
