import { type Command, Option } from "commander";
import { markIncomplete, markStoreIncomplete } from "../../log/maintenance/mark-incomplete";
import { durableWithoutFsyncFlag, positiveNumber, withExamples } from "../input/flags";
import { print } from "../output";
import { incompleteLines } from "./info";
import { logCommand, type LogFlags, withLog } from "./log-flags";

export function logMarkIncompleteCommand(): Command {
  const command = logCommand("mark-incomplete")
    .description("record that a stopped log has gone back in time, before it is served; this cannot be undone")
    .addOption(
      new Option("--from-epoch <n>", "the first epoch to mark, if not the last that was served").argParser(
        positiveNumber,
      ),
    )
    .addOption(durableWithoutFsyncFlag())
    .action(async (flags: LogFlags & { fromEpoch?: number }) => {
      const { data, logUrl, fromEpoch } = flags;
      const info = await (logUrl === undefined
        ? markIncomplete({ directory: data, fromEpoch })
        : withLog(flags, "write", (store) => markStoreIncomplete(store, fromEpoch)));
      print(flags, info, () => incompleteLines(info));
    });
  return withExamples(
    command,
    "unanim log mark-incomplete --data /mnt/snapshot/unanim",
    "unanim log mark-incomplete --log-url postgres://unanim@db/unanim --from-epoch 12",
  );
}
