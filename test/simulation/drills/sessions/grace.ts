import { AFTER_GRACE_MS, GRACE_MS, type SessionDrill } from "./service";

/** A client is paused as its stream is cut. It wakes sure that it is in time, and must take the server's word that it is not. */
export const serverGivesUp: SessionDrill = async (drill, start) => {
  const { world, databases, safety } = drill.setting;
  const [orders] = databases;
  const [initiator, owner] = [await start("initiator", []), await start("owner", [orders])];
  const transaction = await drill.begin(initiator);
  let hasFailed = false;
  owner
    .branch(orders, transaction.id, ({ write }) => write().then(() => new Promise(() => {})))
    .catch(() => (hasFailed = true));
  await drill.expect("the branch writes", () => orders.inState("running").some(({ wrote }) => wrote));

  const resume = owner.process!.pause(60_000);
  owner.stream!.cut(() => world.chance.spread(0.1, 100));
  await world.runFor(AFTER_GRACE_MS);
  const outcome = await drill.wait("the coordinator answers", initiator.client.outcome(transaction.id));
  if (outcome !== "aborted") throw new Error(`stuck: ${transaction.id} is ${outcome} after its participant's grace`);
  safety.told(transaction.id, "its initiator", outcome);

  resume();
  await drill.expect("the owner learns that its branch is lost", () => hasFailed, 8000);
  const next = await drill.begin(initiator);
  await drill.write(owner, orders, next);
  await drill.wait("the next transaction commits", next.commit());
  return true;
};

/**
 * A client is cut off for longer than its grace, while the server notices nothing. The client must free its locks, and what
 * arrives late from the session that it gave up must not harm its next one.
 */
export const clientGivesUp: SessionDrill = async (drill, start) => {
  const { world, network, databases } = drill.setting;
  const [orders] = databases;
  const hasBranch = world.chance.happens(0.5);
  const service = await start("cut-off", hasBranch ? [orders] : []);
  const lateMs = AFTER_GRACE_MS + 8000;
  const cutOff = () => {
    service.stream!.dropClient(100, lateMs);
    for (const { name } of drill.deployment.servers) network.block(name, service.name, AFTER_GRACE_MS);
  };

  if (hasBranch) {
    const branch = await drill.write(service, orders, await drill.begin(service), true);
    cutOff();
    await drill.expect(
      "a client frees its locks after its grace",
      () => branch.state === "rolled back",
      GRACE_MS * 1.9,
    );
    return true;
  }
  const arrivesAt = world.now + lateMs;
  cutOff();
  const participant = await drill.wait(
    "the attach is repeated",
    service.client.participant(orders.name, orders.resourceIn(service.process!)),
  );
  const transaction = await drill.begin(service);
  await drill.wait(
    "a branch writes",
    participant.branch(transaction.id, ({ write }) => write(), { holdOpen: true }),
  );
  await world.runFor(Math.max(0, arrivesAt - world.now) + 500);
  await drill.wait("the transaction ends", transaction.commit()).catch((error) => {
    throw new Error(`needless abort: a late message of an old session ended a new one: ${error.message}`);
  });
  return true;
};
