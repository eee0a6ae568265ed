import { Command } from "commander";
import { pruneArchive } from "../../log/index";
import { flag, jsonFlag, withExamples } from "../input/flags";
import { print } from "../output";
import { forDirectoriesOnly } from "./directories-only";

export function logPruneCommand(): Command {
  const command = forDirectoriesOnly(new Command("prune"))
    .description("remove the archive segments that are older than a backup; the server may be running")
    .argument("<backup>", "the oldest backup that must still roll forward")
    .addOption(flag("--archive-dir <dir>", "the archive").makeOptionMandatory())
    .addOption(jsonFlag())
    .action(async (backup: string, flags: { archiveDir: string; json?: boolean }) => {
      const report = await pruneArchive({ archiveDirectory: flags.archiveDir, backup });
      const { removedSegments, removedBytes, keptSegments } = report;
      print(flags, report, () => [
        `Removed ${removedSegments} segment(s), ${removedBytes} bytes. Kept ${keptSegments}.`,
      ]);
    });
  return withExamples(command, "unanim log prune /backups/monday --archive-dir /mnt/archive");
}
