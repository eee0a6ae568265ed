import type { Command } from "commander";
import { adminService, type ParticipantPage } from "../../rpc/admin";
import { quote } from "../../text";
import { withExamples } from "../input/flags";
import { print, table } from "../output";
import { callOwner, remoteCommand, type RemoteFlags } from "../remote/call";

type Participants = Omit<ParticipantPage, "next">;

export function participantsCommand(): Command {
  const command = remoteCommand("participants")
    .description("list the attached participants, and the resources that are owed commits but have none")
    .option("--resource <name>", "only this resource")
    .action(async (flags: RemoteFlags & { resource?: string }) => {
      const all: Participants = { participants: [], unserved: [] };
      let after = "";
      do {
        const page = await callOwner(flags, adminService.ListParticipants, { resource: flags.resource, after });
        all.participants.push(...page.participants);
        all.unserved.push(...page.unserved);
        after = page.next;
      } while (after !== "");
      print(flags, all, () => describe(all));
    });
  return withExamples(command, "unanim participants", "unanim participants --resource orders --json");
}

function describe({ participants, unserved }: Participants): string[] {
  const heading = ["RESOURCE", "PARTICIPANT", "IDENTITY", "ATTACHED", "WORKING", "FINISHING"];
  const rows = participants.map((row) => [
    row.resource,
    row.id,
    row.identity,
    row.attachedAt,
    row.working,
    row.finishing,
  ]);
  return [
    ...(rows.length > 0 ? table([heading, ...rows]) : ["No participant is attached."]),
    ...(unserved.length > 0 ? [""] : []),
    ...unserved.map(
      ({ resource, owedCommits }) => `${quote(resource)} has no participant. Commits waiting for one: ${owedCommits}`,
    ),
  ];
}
