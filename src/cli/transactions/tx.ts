import { Command } from "commander";
import { listCommand } from "./tx-list";
import { abandonCommand, abortCommand, dismissCommand, retryCommand } from "./tx-repairs";
import { showCommand } from "./tx-show";

export function txCommand(): Command {
  return new Command("tx")
    .description("find and mend transactions")
    .addCommand(listCommand())
    .addCommand(showCommand())
    .addCommand(abortCommand())
    .addCommand(retryCommand())
    .addCommand(dismissCommand())
    .addCommand(abandonCommand());
}
