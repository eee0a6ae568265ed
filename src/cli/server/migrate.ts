import type { Command } from "commander";
import { DEFAULT_MIGRATION_DRAIN_MS } from "../../replication/role-manager";
import { failoverService } from "../../replication/wire";
import { CommandFailure } from "../failure";
import { flag, milliseconds, withExamples } from "../input/flags";
import { print } from "../output";
import { callAt, onlyAddress, remoteCommand, type RemoteFlags } from "../remote/call";

/** The time allowed for the rest of the migration, after the drain. */
const HAND_OVER_TIMEOUT_MS = 30_000;

interface MigrateFlags extends RemoteFlags {
  readonly drainMs: number;
}

export function migrateCommand(): Command {
  const command = remoteCommand("migrate")
    .description("hand the log of the primary at --address over to its standby")
    .addOption(
      flag("--drain-ms <duration>", "how long running transactions may take before they are aborted")
        .argParser(milliseconds)
        .default(DEFAULT_MIGRATION_DRAIN_MS),
    )
    .action(migrate);
  return withExamples(
    command,
    "unanim migrate --address primary:7420",
    "unanim migrate --address primary:7420 --drain-ms 500 --json",
  );
}

async function migrate(flags: MigrateFlags): Promise<void> {
  const { drainMs } = flags;
  // A redirect is not followed: a repeated command must not move the log back.
  const from = onlyAddress(flags);
  const timeoutMs = drainMs + HAND_OVER_TIMEOUT_MS;
  const { url, confirmed } = await callAt(from, flags, failoverService.Migrate, { drainMs }, timeoutMs);
  print(flags, { url, confirmed }, () => [`The coordinator has moved to ${url}. ${from} redirects clients there.`]);
  if (confirmed) return;
  throw new CommandFailure(
    "timedOut",
    `${url} has not confirmed that it serves. Keep ${from} running, and start ${url} if it is down: it then takes over`,
  );
}
