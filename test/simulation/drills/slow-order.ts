import { resolve, restoreFrom } from "../actors/operator";
import type { Drill } from "./drill";

/** An order is slow to land, the log is lost, and an operator who sees the branch prepared resolves it the other way. */
export async function slowOrder(drill: Drill): Promise<boolean> {
  const { setting, deployment } = drill;
  const { world, safety, databases } = setting;
  const [orders] = databases;
  const [holder] = drill.applications;
  if (orders.naming !== "all") return false;
  const backup = await drill.backUp();
  const transaction = await drill.begin(holder);
  const { id } = transaction;
  const branch = await drill.write(holder, orders, transaction);
  const order = orders.holdOrders(branch, holder.process!, world.chance.happens(0.5));
  const [right, wrong] = world.chance.happens(0.5)
    ? (["committed", "aborted"] as const)
    : (["aborted", "committed"] as const);
  void (right === "committed" ? transaction.commit({ applyWaitMs: 0 }) : transaction.rollback()).catch(() => undefined);
  await drill.expect("the order leaves for the database", () => order.held.length > 0);

  const resume = world.chance.happens(0.5) ? holder.process!.pause(60_000) : undefined;
  await drill.wait("the restore ends", restoreFrom(backup, setting, deployment));
  await drill.expect("the restored log is served", () => drill.serving && !deployment.unready?.());
  if (resume) {
    safety.excuse(id);
    const refusal = await tryToResolve(wrong);
    order.land();
    await drill.pass(10, 1000);
    resume();
    // A sibling may have been given the order too, and told of it.
    if (refusal) await tryToResolve(right);
    else
      await drill.expect("a wrong resolution is reported", () =>
        drill.serving?.run(({ ledger }) => ledger.heuristics.of(id)),
      );
  } else {
    const isAttached = ({ roster }) => [...roster.of(orders.name).keys()].some((name) => name.startsWith(holder.name));
    await drill.expect("the participant attaches again", () => drill.serving?.run(isAttached));
    if (!(await tryToResolve(wrong))) throw new Error(`split: ${id} was resolved against an order that is under way`);
    await tryToResolve(right);
    order.land();
  }
  return true;

  /** Gives the refusal, if there is one. */
  async function tryToResolve(outcome: "committed" | "aborted"): Promise<Error | undefined> {
    try {
      await drill.wait("a resolution is written", resolve(setting, drill.serving!, id, outcome));
    } catch (error) {
      if (error.name !== "Refusal" || outcome === right) throw error;
      world.note("resolution refused", id);
      return error;
    }
  }
}
