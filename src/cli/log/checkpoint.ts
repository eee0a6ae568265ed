import { type Command, Option } from "commander";
import { logAdminService } from "../../rpc/log-admin";
import { withExamples } from "../input/flags";
import { print } from "../output";
import { callOwner, remoteCommand, type RemoteFlags } from "../remote/call";
import { forDirectoriesOnly } from "./directories-only";

const CHECKPOINT_TIMEOUT_MS = 300_000;

export function checkpointCommand(): Command {
  const command = forDirectoriesOnly(remoteCommand("checkpoint"))
    .description("make a server give its log's freed space back to the file system")
    .addOption(new Option("--no-wait", "return once the checkpoint has been asked for"))
    .action(async (flags: RemoteFlags & { wait: boolean }) => {
      const reply = await callOwner(flags, logAdminService.Checkpoint, { noWait: !flags.wait }, CHECKPOINT_TIMEOUT_MS);
      const { finished, usedBytes = null, freeBytes = null } = reply;
      print(flags, { finished, usedBytes, freeBytes }, () => [
        finished ? `Checkpoint done: ${usedBytes} bytes used, ${freeBytes} free.` : "Checkpoint asked for.",
      ]);
    });
  return withExamples(command, "unanim checkpoint", "unanim checkpoint --no-wait");
}
