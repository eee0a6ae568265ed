import type { Command } from "commander";
import { failoverService } from "../../replication/wire";
import { withExamples } from "../input/flags";
import { print } from "../output";
import { callAt, onlyAddress, remoteCommand, type RemoteFlags } from "../remote/call";

/** Long enough for the standby to recover a large log. */
const PROMOTE_TIMEOUT_MS = 60_000;

interface PromoteFlags extends RemoteFlags {
  readonly neverDetached?: boolean;
  readonly force?: boolean;
}

export function promoteCommand(): Command {
  // The operator must choose these flags anew for each promotion, so neither has an environment variable.
  const command = remoteCommand("promote")
    .description("make the standby at --address active, in place of a primary that is lost")
    .option("--never-detached", "vouch that nobody has detached this standby since it last heard its primary")
    .option("--force", "promote a standby that is not promotable; what it lacks reads as unknown")
    .action(promote);
  return withExamples(
    command,
    "unanim promote --address standby:7420 --never-detached",
    "unanim promote --address standby:7420 --json",
  );
}

async function promote(flags: PromoteFlags): Promise<void> {
  const request = { neverDetached: flags.neverDetached, force: flags.force };
  const reply = await callAt(onlyAddress(flags), flags, failoverService.Promote, request, PROMOTE_TIMEOUT_MS);
  const { promoted, url, epoch, markedIncomplete } = reply;
  print(flags, { promoted, url, epoch, markedIncomplete }, () => [
    promoted ? `${url} is active, in epoch ${epoch}. It has no standby now.` : `${url} was active already.`,
    ...(markedIncomplete
      ? [
          "The primary's last epoch is marked incomplete: its transactions that have no decision here are unknown,",
          'and their branches stay prepared. "unanim tx list" shows them, and "unanim resolve" settles them.',
        ]
      : []),
  ]);
}
