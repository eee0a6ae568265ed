import { type Command, Option } from "commander";
import { readKeyFile, rekeyLog } from "../../log/index";
import { rekeyStore } from "../../log/maintenance/rekey";
import { CommandFailure } from "../failure";
import { durableWithoutFsyncFlag, withExamples } from "../input/flags";
import { print } from "../output";
import { keyFileFlag, keyOf, logCommand, type LogFlags, withLog } from "./log-flags";

interface RekeyFlags extends LogFlags {
  readonly newKeyFile?: string;
  readonly decrypt?: boolean;
}

export function logRekeyCommand(): Command {
  const command = logCommand("rekey")
    .description("encrypt a stopped log, change its key or decrypt it; after a crash, run it again")
    .addOption(keyFileFlag("the present key, if the log is encrypted"))
    .addOption(new Option("--new-key-file <file>", "the key to encrypt with").conflicts("decrypt"))
    .addOption(new Option("--decrypt", "leave the log unencrypted"))
    .addOption(durableWithoutFsyncFlag())
    .action(rekey);
  return withExamples(
    command,
    "openssl rand -hex 32 > new.key && unanim log rekey --new-key-file new.key",
    "unanim log rekey --key-file old.key --new-key-file new.key",
    "unanim log rekey --key-file old.key --decrypt",
  );
}

async function rekey(flags: RekeyFlags): Promise<void> {
  const { newKeyFile, decrypt, logUrl } = flags;
  if (newKeyFile === undefined && !decrypt) throw new CommandFailure("usage", "give --new-key-file or --decrypt");
  const keys = { key: keyOf(flags), newKey: newKeyFile === undefined ? null : readKeyFile(newKeyFile) };
  const info = await (logUrl === undefined
    ? rekeyLog({ directory: flags.data, ...keys })
    : withLog(flags, "write", (store) => rekeyStore(store, keys)));
  const earlier = logUrl === undefined ? "backups and archive segments" : "database backups and PostgreSQL's WAL";
  print(flags, info, () => [
    `The log ${info.identity} is ${info.encrypted ? `encrypted with the key in ${newKeyFile}` : "not encrypted"}.`,
    `Earlier ${earlier} stay as they were. Take a new backup.`,
  ]);
}
