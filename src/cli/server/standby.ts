import { Command } from "commander";
import { failoverService } from "../../replication/wire";
import { withExamples } from "../input/flags";
import { print } from "../output";
import { callAt, onlyAddress, remoteCommand, type RemoteFlags } from "../remote/call";

const DETACH_TIMEOUT_MS = 30_000;

interface DetachFlags extends RemoteFlags {
  readonly neverPromoted?: boolean;
}

export function standbyCommand(): Command {
  // Unanim cannot check this, so the operator confirms it each time. That is why the flag has no environment variable.
  const command = remoteCommand("detach")
    .description("let the primary at --address commit without its standby")
    .option("--never-promoted", "vouch that the standby has not been promoted; needed if it does not answer")
    .action(detach);
  const examples = [
    "unanim standby detach --address primary:7420",
    "unanim standby detach --address primary:7420 --never-promoted",
  ];
  const group = new Command("standby").description("manage a primary's standby");
  return withExamples(group.addCommand(withExamples(command, ...examples)), ...examples);
}

async function detach(flags: DetachFlags): Promise<void> {
  const request = { neverPromoted: flags.neverPromoted };
  const reply = await callAt(onlyAddress(flags), flags, failoverService.DetachStandby, request, DETACH_TIMEOUT_MS);
  const { standbyUrl = null, standbyKnows } = reply;
  print(flags, { standbyUrl, standbyKnows }, () => {
    if (standbyUrl === null) return ["There is no standby to detach."];
    return [
      `The standby at ${standbyUrl} is detached. Decisions are on one disk only from now on.`,
      standbyKnows
        ? "It follows no more until it is restarted."
        : "It does not know: until it has followed this primary again, never promote it with --never-detached.",
    ];
  });
}
