import type { Transaction } from "../../../src/client/api";
import { formatTransactionId, parseTransactionId } from "../../../src/protocol/ids/format";
import type { Drill } from "./drill";

/** One caller begins all that it can, guesses at another's id, and is revoked. The other must not notice. */
export async function greedyCaller(drill: Drill): Promise<boolean> {
  const { setting, deployment, applications } = drill;
  const { world, limits, credentials, safety, databases } = setting;
  const [modest, greedy] = applications;
  if (!credentials.clients) return false;
  const { maxOpenTransactions } = limits;
  Object.assign(limits, { maxOpenTransactions: world.chance.between(8, 20) });

  const leaked: Transaction[] = [];
  for (let next; (next = await drill.begin(greedy).catch(() => undefined));) leaked.push(next);
  const transaction = await drill.begin(modest).catch(() => undefined);
  if (!transaction) throw new Error("harm: one caller has used up the open transactions");

  const own = parseTransactionId(leaked.at(-1)?.id ?? transaction.id)!;
  const guess = formatTransactionId({ ...own, sequence: own.sequence + 1 });
  const answer = await drill.wait("a guess is answered", greedy.client.outcome(guess));
  if (answer !== "unknown") throw new Error(`harm: the id that follows a caller's own is ${answer}`);

  const reinstate = credentials.revoke(greedy.name, deployment.servers)!;
  for (const { id } of leaked) {
    const outcome = await drill.wait("the coordinator answers", modest.ask(id));
    if (outcome === "pending") throw new Error(`harm: ${id} stays open after its initiator was revoked`);
  }
  databases[0].countOn(await drill.write(modest, databases[0], transaction));
  await drill.wait("the other caller commits", transaction.commit());
  safety.told(transaction.id, modest.name, "committed");
  reinstate();
  Object.assign(limits, { maxOpenTransactions });
  return true;
}
