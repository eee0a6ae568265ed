import { unansweredCommands } from "../../protocol/transaction";
import type { ParticipantPage, ParticipantQuery } from "../../rpc/admin";
import { MAX_PAGE_SIZE } from "../../rpc/admin";
import type { ProtocolSnapshot } from "./snapshot";
import { countTransactions } from "./transaction-counts";

export function listParticipants(
  snapshot: ProtocolSnapshot,
  { resource, after }: Partial<ParticipantQuery>,
): ParticipantPage {
  const { roster } = snapshot.protocol;
  const remaining = [...(resource ? roster.of(resource).values() : roster)]
    // A newline is a safe separator, because no name holds a control character.
    .map((participant) => ({ participant, sortKey: `${participant.resource}\n${participant.id}` }))
    .filter(({ sortKey }) => sortKey > (after ?? ""))
    .sort((a, b) => (a.sortKey < b.sortKey ? -1 : 1));
  const page = remaining.slice(0, MAX_PAGE_SIZE);
  const unserved = after
    ? []
    : countTransactions(snapshot).unserved.filter((entry) => !resource || entry.resource === resource);
  return {
    participants: page.map(({ participant }) => ({
      resource: participant.resource,
      id: participant.id,
      identity: participant.callerName,
      databaseId: participant.databaseId,
      attachedAt: snapshot.timestamp(participant.attachedAt),
      working: participant.unvoted.size,
      finishing: unansweredCommands(participant),
    })),
    unserved: unserved.slice(0, MAX_PAGE_SIZE),
    next: remaining.length > page.length ? (page.at(-1)?.sortKey ?? "") : "",
  };
}
