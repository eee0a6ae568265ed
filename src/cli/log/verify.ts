import type { Command } from "commander";
import { inspectLog } from "../../log/inspection";
import { withExamples } from "../input/flags";
import { print } from "../output";
import { keyFileFlag, keyOf, logCommand, type LogFlags, withLog } from "./log-flags";

export function logVerifyCommand(): Command {
  const command = logCommand("verify")
    .description("check a log's or a backup's integrity and every checksum; the exit code is 1 if it is damaged")
    .addOption(keyFileFlag("also decrypt and authenticate every record with this key"))
    .action(async (flags: LogFlags) => {
      const key = keyOf(flags);
      const info = await withLog(flags, "read", (store) => inspectLog(store, key));
      print(flags, info, () => [
        `The log ${info.identity} is sound. It has ${info.liveRecordCount} live record(s).`,
        ...(info.encrypted && !key ? ["It is encrypted: give --key-file to check that it decrypts, too."] : []),
      ]);
    });
  return withExamples(command, "unanim log verify --data /backups/monday --key-file /etc/unanim/key");
}
