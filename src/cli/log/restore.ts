import { statSync } from "node:fs";
import { Command, Option } from "commander";
import { restoreLog, type RestoreReport } from "../../log/index";
import { CommandFailure } from "../failure";
import { flag, jsonFlag, positiveNumber, withExamples } from "../input/flags";
import { print } from "../output";
import { addDialFlags, type DialFlags } from "../remote/dial-flags";
import { forDirectoriesOnly } from "./directories-only";
import { incompleteLines } from "./info";
import { checkSuccessor } from "./successor-check";

interface RestoreFlags extends DialFlags {
  readonly data: string;
  readonly rollForward?: string;
  readonly archiveComplete?: boolean;
  readonly toSegment?: number;
  readonly successorLost?: boolean;
  readonly json?: boolean;
}

const RETIRED_WARNING =
  "warning: this was a retired copy. Its successor, and any standby of that, must never run again: two servers with " +
  "one log give two answers. Stop the server of the retired copy too, since it sends clients to the successor.\n";

export function restoreCommand(): Command {
  const command = forDirectoriesOnly(new Command("restore"))
    .description("make a log from a backup; the lost log's server must never run again")
    .argument("<backup>", "a backup, a disk snapshot of a log, or a copy that a migration retired")
    .addOption(flag("--data <dir>", "where the log goes: a new or empty directory").makeOptionMandatory())
    .addOption(new Option("--roll-forward <archive>", "replay this archive onto the backup"))
    .addOption(new Option("--archive-complete", "your word that the archive holds all that the lost log wrote"))
    .addOption(
      new Option(
        "--to-segment <n>",
        "stop after this segment, to choose a branch of an archive that has forked",
      ).argParser(positiveNumber),
    )
    .addOption(
      new Option("--successor-lost", "confirm that the copy which took over from a retired one is lost for good"),
    )
    .addOption(jsonFlag())
    .action(async (backup: string, flags: RestoreFlags) => {
      const { data: directory, rollForward: archiveDirectory, archiveComplete: archiveIsComplete } = flags;
      if (archiveIsComplete && archiveDirectory === undefined) {
        throw new CommandFailure("usage", "--archive-complete needs --roll-forward");
      }
      const { toSegment } = flags;
      if (toSegment !== undefined && archiveDirectory === undefined) {
        throw new CommandFailure("usage", "--to-segment needs --roll-forward");
      }
      const successorIsLost = await checkSuccessor(backup, flags);
      const report = await restoreLog({
        backup,
        directory,
        archiveDirectory,
        archiveIsComplete,
        toSegment,
        successorIsLost,
      });
      print(flags, report, () => describe(report, directory));
      if (successorIsLost) process.stderr.write(RETIRED_WARNING);
    });
  addDialFlags(command.optionsGroup("Asking a retired copy's successor:"));
  return withExamples(
    command,
    "unanim restore /backups/monday --data /var/lib/unanim",
    "unanim restore /backups/monday --data /var/lib/unanim --roll-forward /mnt/archive --archive-complete",
  );
}

function isRoots(directory: string): boolean {
  return process.geteuid?.() === 0 && statSync(directory).uid === 0;
}

function describe(report: RestoreReport, directory: string): string[] {
  const { identity, liveRecordCount, rolledForward } = report;
  return [
    `Restored the log ${identity} to ${directory}, with ${liveRecordCount} live record(s).`,
    ...(rolledForward ? [`Rolled forward by ${rolledForward.batchCount} batch(es).`] : []),
    ...(rolledForward?.tornTail ? ["The archive ends in part of a batch, which was left out."] : []),
    ...(rolledForward?.leftOut ?? []).map(
      ({ lastSegment }) =>
        `The archive's branch that ends with segment ${lastSegment} was left out, with any decisions in it.`,
    ),
    ...incompleteLines(report),
    ...(isRoots(directory)
      ? ['The log belongs to root. If the server runs as another user, "chown -R" it to that user.']
      : []),
  ];
}
