import { type Command, Option } from "commander";
import { USE_POSTGRES_TOOLS } from "../../rpc/log-admin";
import { CommandFailure } from "../failure";

/** For a command whose job PostgreSQL does with its own tools. */
export function forDirectoriesOnly(command: Command): Command {
  const refuse = (): never => {
    throw new CommandFailure("usage", USE_POSTGRES_TOOLS);
  };
  for (const flags of ["--log-url <url>", "--log-name <name>"]) {
    command.addOption(new Option(flags).hideHelp().argParser(refuse));
  }
  return command;
}
