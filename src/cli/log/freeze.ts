import { type Command, InvalidArgumentError, Option } from "commander";
import { DEFAULT_THAW_AFTER_MS, LONGEST_FREEZE_MS } from "../../log/writer/freezer";
import { logAdminService } from "../../rpc/log-admin";
import { duration, formatDuration } from "../input/duration";
import { withExamples } from "../input/flags";
import { print } from "../output";
import { callAt, onlyAddress, remoteCommand, type RemoteFlags } from "../remote/call";
import { forDirectoriesOnly } from "./directories-only";

/** The server gives up by itself at the time of the thaw, and its answer says more than a time-out would. */
const ANSWER_MARGIN_MS = 10_000;

function freezeDuration(text: string): number {
  const ms = duration(text);
  if (ms < 1 || ms > LONGEST_FREEZE_MS) throw new InvalidArgumentError("It must be from 1ms to 1h.");
  return ms;
}

export function freezeCommand(): Command {
  const command = forDirectoriesOnly(remoteCommand("freeze"))
    .description("hold a server's log files still for a disk snapshot; commits wait meanwhile")
    .addOption(
      new Option("--thaw-after <duration>", "when the log thaws by itself")
        .argParser(freezeDuration)
        .default(DEFAULT_THAW_AFTER_MS, formatDuration(DEFAULT_THAW_AFTER_MS)),
    )
    .action(async (flags: RemoteFlags & { thawAfter: number }) => {
      const request = { thawAfterMs: flags.thawAfter };
      const timeoutMs = flags.thawAfter + ANSWER_MARGIN_MS;
      const reply = await callAt(onlyAddress(flags), flags, logAdminService.Freeze, request, timeoutMs);
      print(flags, reply, () => [`Frozen until "unanim unfreeze", or for ${formatDuration(reply.thawAfterMs)}.`]);
    });
  return withExamples(command, "unanim freeze --thaw-after 10s && take-snapshot; unanim unfreeze");
}
