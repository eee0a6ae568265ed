import { LISTED_AS_RUNNING_AFTER_MS } from "../world/database";
import type { Drill } from "./drill";

/** A process freezes with a branch open, and the transaction aborts. A sibling must free the locks. */
export async function frozenOwner(drill: Drill): Promise<boolean> {
  const { world, databases } = drill.setting;
  const [, stock] = databases;
  const serving = drill.applications.filter(({ databases }) => databases.includes(stock));
  if (serving.length < 2 || stock.naming !== "all") return false;
  const [owner, sibling] = world.chance.happens(0.5) ? serving : serving.toReversed();
  const transaction = await drill.begin(sibling);
  const branch = await drill.write(owner, stock, transaction, true);
  const resume = owner.process!.pause(60_000);
  const isFree = () => branch.state === "rolled back";

  if (world.chance.happens(0.6)) {
    void transaction.rollback();
    await drill.expect(
      "a sibling is told to roll back a frozen owner's branch",
      isFree,
      LISTED_AS_RUNNING_AFTER_MS - 500,
    );
  } else {
    // Nobody is sent a rollback for a transaction that dies with its coordinator.
    drill.deployment.servers.find(({ serving }) => serving)!.process!.die();
    await drill.expect("a sibling's sweep rolls back a frozen owner's branch", isFree);
  }
  resume();
  return true;
}
