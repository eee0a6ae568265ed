import type { Command } from "commander";
import { logAdminService } from "../../rpc/log-admin";
import { CommandFailure } from "../failure";
import { withExamples } from "../input/flags";
import { print } from "../output";
import { callAt, onlyAddress, remoteCommand, type RemoteFlags } from "../remote/call";
import { forDirectoriesOnly } from "./directories-only";

export function unfreezeCommand(): Command {
  const command = forDirectoriesOnly(remoteCommand("unfreeze"))
    .description("let a frozen log go on; the exit code is 1 if it had thawed already")
    .action(async (flags: RemoteFlags) => {
      const reply = await callAt(onlyAddress(flags), flags, logAdminService.Unfreeze, {});
      print(flags, reply, () => (reply.wasFrozen ? ["Thawed."] : []));
      if (reply.wasFrozen) return;
      throw new CommandFailure("failed", "the log was not frozen; if it thawed during a snapshot, take another");
    });
  return withExamples(command, "unanim unfreeze");
}
