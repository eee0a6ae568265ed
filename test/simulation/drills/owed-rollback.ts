import type { Drill } from "./drill";

/** A resource's only participant prepares and dies, and the transaction aborts. That is listed until it is mended. */
export async function owedRollback(drill: Drill): Promise<boolean> {
  const [orders] = drill.setting.databases;
  const [owner, initiator] = drill.applications;
  if (drill.applications.length > 2 || orders === drill.setting.impersonated) return false;
  const transaction = await drill.begin(initiator);
  const branch = await drill.write(owner, orders, transaction);
  const isListed = () =>
    drill.serving?.run(({ owedRollbacks }) => [...owedRollbacks].some(({ branchId }) => branchId === branch.id));

  owner.keepDown();
  await drill.wait("the transaction aborts", transaction.rollback());
  await drill.pass(1, 20_000);
  await drill.expect("the rollback is listed as owed", isListed);
  owner.start();
  await drill.expect("the rollback is done, and no longer listed", () => branch.state === "rolled back" && !isListed());
  return true;
}
