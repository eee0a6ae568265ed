import { readdirSync, statSync } from "node:fs";
import { join } from "node:path";
import { memoryParticipant } from "../support/client";
import { inProcess, serve, unanim } from "../support/coordinator";
import { proxyTo } from "../support/databases";
import { eventually, until } from "../support/until";
import { add, describeEach, POSTGRES } from "./products";
import { portOf, settlesAt, startService } from "./services";

describeEach((product, newBank) => {
  test("two deployments that share a database leave each other's branches alone, and a stranger's too", async () => {
    const bank = await newBank();
    await bank.query(product.prepareByHand("stranger", "INSERT INTO accounts VALUES (3, 1)"));
    const ours = await startService(product, bank, (await inProcess()).address);
    const theirs = await startService(product, bank, (await inProcess()).address);
    const [kept, undone] = [await ours.preparedTransaction(), await theirs.client.begin()];
    await theirs.run(undone, add(7, 2));
    await Promise.all([ours.swept(), theirs.swept()]);
    expect(await bank.prepared()).toHaveLength(3);
    await Promise.all([kept.commit(), undone.rollback()]);
    await eventually(async () => expect(await bank.prepared()).toEqual(["stranger"]));
    expect(await bank.balances()).toEqual([105, 100]);
  });

  test("a coordinator on an empty log reports prepared branches and leaves them for the right log", async () => {
    const bank = await newBank();
    const [right, empty] = [await inProcess(), await inProcess()];
    const front = await proxyTo(portOf(right.address));
    const switchTo = ({ address }) => (front.retarget(portOf(address)), front.cut());
    const { client, branchIds, preparedTransaction } = await startService(product, bank, `127.0.0.1:${front.port}`);
    const tx = await preparedTransaction();
    switchTo(empty);
    await until(() => client.errors.some(({ message }) => message.includes("this client keeps to the log")));
    // Only a service that starts now takes the empty log for its own.
    const restarted = await startService(product, bank, empty.address);
    await until(() => restarted.client.errors.some(({ code }) => code === "UNKNOWN_BRANCH"));
    await restarted.swept();
    expect([await bank.prepared(), (await restarted.client.status()).unknownBranches]).toEqual([branchIds, 1]);
    switchTo(right);
    await tx.commit();
    await settlesAt(bank, [105, 100]);
  });

  if (product !== POSTGRES) return;

  test("one transaction is stuck while thousands pass: the log stays small, and the stuck one is listed", async () => {
    const [bank, coordinator] = [await newBank(), await serve()];
    const { client, participant, preparedTransaction } = await startService(product, bank, coordinator.address);
    const stuck = await preparedTransaction();
    await participant.close();
    await stuck.commit({ applyWaitMs: 0 });
    // Together their decisions hold a megabyte of receipts.
    const busy = await memoryParticipant(client, "busy");
    const pass = () => client.transaction(() => busy.branch((values: any) => values.push("x".repeat(200))));
    for (let round = 0; round < 10; round++) await Promise.all(Array.from({ length: 500 }, pass));
    const { json } = await unanim(["tx", "list", "--json", "--address", coordinator.address]);
    expect(json.transactions.map(({ id }) => id)).toEqual([stuck.id]);
    await coordinator.stop();
    const sizes = readdirSync(coordinator.data).map((name) => statSync(join(coordinator.data, name)).size);
    expect(sizes.reduce((sum, size) => sum + size)).toBeLessThan(200_000);
    await coordinator.start();
    await startService(product, bank, coordinator.address);
    await settlesAt(bank, [105, 100]);
  });
});
