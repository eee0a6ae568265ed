import { Command, type Option } from "commander";
import { readKeyFile } from "../../log/key-file";
import { type LogLocation, openLogAt } from "../../log/location";
import type { LogStore } from "../../log/store";
import { CommandFailure } from "../failure";
import { DEFAULT_DATA_DIRECTORY, flag, jsonFlag } from "../input/flags";

export interface LogFlags extends LogLocation {
  readonly data: string;
  readonly keyFile?: string;
  readonly json?: boolean;
}

/** A command that opens a log itself, in a directory or in PostgreSQL. */
export function logCommand(name: string): Command {
  return new Command(name)
    .addOption(flag("--data <dir>", "the directory of the log").default(DEFAULT_DATA_DIRECTORY))
    .addOption(flag("--log-url <url>", "or else the PostgreSQL database that holds it"))
    .addOption(flag("--log-name <name>", "and its name there"))
    .addOption(jsonFlag())
    .hook("preAction", chooseLocation);
}

/** The command line wins over a variable. Of two variables the URL wins, as it does for `unanim serve`. */
function chooseLocation(command: Command): void {
  const [data, url, name] = ["data", "logUrl", "logName"].map((key) => command.getOptionValueSource(key));
  if (data === "cli" && url === "cli") throw new CommandFailure("usage", "give either --data or --log-url, not both");
  if (data === "cli") command.setOptionValue("logUrl", undefined);
  if (name === "cli" && command.getOptionValue("logUrl") === undefined) {
    throw new CommandFailure("usage", "--log-name needs --log-url");
  }
}

export function keyFileFlag(description = "the file with the log's encryption key"): Option {
  return flag("--key-file <file>", description);
}

export function keyOf({ keyFile }: LogFlags): Buffer | undefined {
  return keyFile === undefined ? undefined : readKeyFile(keyFile);
}

export async function withLog<T>(
  flags: LogFlags,
  access: "read" | "write",
  use: (store: LogStore) => Promise<T>,
): Promise<T> {
  const store = await openLogAt(flags, access);
  return use(store).finally(() => store.close());
}
