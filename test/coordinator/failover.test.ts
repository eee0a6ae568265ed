import { callStatusOf } from "../../src/rpc/call-status";
import {
  application,
  following,
  join,
  leaderAmong,
  LONG_LEASE,
  member,
  outcomeAt,
  statusAt,
  unavailable,
} from "../support/cluster";
import { usePostgres } from "../support/databases";
import { eventually, gate, until } from "../support/until";

const postgres = usePostgres();

async function pair(flags?) {
  const database = await postgres.database();
  const first = await join(database.url, flags);
  const second = await join(database.url, flags);
  await following(second, first);
  return { database, first, second };
}

test("servers that start together on an empty database make one log and choose one leader", async () => {
  const { url } = await postgres.database();
  const servers = await Promise.all([1, 2, 3].map(() => join(url, LONG_LEASE)));
  const leader = await leaderAmong(...servers);
  const followers = servers.filter((server) => server !== leader);
  for (const follower of followers) await following(follower, leader);

  const app = await application([followers[0]]);
  const { id, outcome } = await app.transact();
  expect(outcome).toBe("committed");
  expect(await outcomeAt(followers[1], id).catch(callStatusOf)).toMatchObject({ code: 14, movedTo: leader.address });
  expect(await statusAt(leader)).toMatchObject({ role: "active", epoch: 1, cluster: { leaderUrl: leader.address } });
  expect((await statusAt(leader)).migratedCoordinatorUrl).toBeUndefined();
});

test("a killed leader's decisions are finished by its successor, and it rejoins as a follower", async () => {
  const { first, second } = await pair();
  const app = await application([first, second]);
  const stall = gate();
  app.right.store.before.commit = () => stall.opened;
  const decided = await app.transact();
  const undecided = await app.prepare();
  await first.kill();

  await leaderAmong(second);
  expect(await statusAt(second)).toMatchObject({
    initialRecoveredTransactionTotalCount: 1,
    recoveredTransactionCompletionCount: 0,
  });
  expect([await outcomeAt(second, decided.id), await undecided.finish()]).toEqual(["committed", "aborted"]);
  stall.open();
  await first.start();
  await following(first, second);
  await app.verify(first, second);

  const moved = { migratedCoordinatorUrl: second.address, previousCoordinatorUrl: first.address };
  await eventually(async () => {
    expect(await statusAt(second)).toMatchObject({ ...moved, recoveredTransactionCompletionCount: 1 });
    expect(await statusAt(first)).toMatchObject({ ...moved, logId: (await statusAt(second)).logId });
  });
});

test("callers under load follow the lead from one killed server to the next", async () => {
  const { first, second } = await pair();
  const app = await application([first, second]);
  app.startLoad();
  for (const leader of [first, second]) {
    await app.moreCommits();
    await leader.kill();
    await app.moreCommits();
    await leader.start();
  }
  await app.verify(first, second);
});

test("a leader that is frozen under load and later woken contradicts nothing, and follows", async () => {
  const { first, second } = await pair();
  const app = await application([first, second]);
  const undecided = await app.prepare();
  app.startLoad();
  await app.moreCommits();
  first.freeze();
  const asked = undecided.finish();
  await leaderAmong(second);
  await app.moreCommits();
  expect(await asked).toBe("aborted");
  const later = await app.transact();

  // These wait in its socket, as does the request to commit, and are the first things that it sees.
  const answers = Promise.all([undecided.id, later.id].map((id) => outcomeAt(first, id).catch(unavailable)));
  first.thaw();
  expect(await answers).toEqual([expect.stringMatching(/^(unavailable|pending|aborted)$/), "unavailable"]);
  await following(first, second);
  await app.moreCommits();
  await app.verify(first, second);
});

test("a clean shutdown hands over without waiting for the lease, and aborts nothing that was running", async () => {
  const { first, second } = await pair(LONG_LEASE);
  const app = await application([first, second]);
  const running = await app.prepare();
  app.startLoad();
  await app.moreCommits();
  const stopped = first.stop();
  await until(() => first.logged("draining").length > 0);
  expect(await running.finish()).toBe("committed");
  expect(await stopped).toBe(0);
  await app.moreCommits();
  await app.verify(second);
  expect(await second.stop()).toBe(0);
});

test("a lone server that was killed takes its log back under the same URL", async () => {
  const server = await join((await postgres.database()).url);
  const app = await application([server]);
  await app.transact();
  await server.kill();
  await server.start();
  expect((await app.transact()).outcome).toBe("committed");
  expect((await statusAt(server)).migratedCoordinatorUrl).toBeUndefined();
  await app.verify(server);
});

test("named logs in one database have their own leaders, and know nothing of each other", async () => {
  const { url } = await postgres.database();
  const [blue, green] = await Promise.all([
    join(url, ["--log-name", "blue"]),
    join(url, ["--log-name", "green", ...LONG_LEASE]),
  ]);
  const [blueApp, greenApp] = [await application([blue]), await application([green])];
  const [blueOne, greenOne] = [await blueApp.transact(), await greenApp.transact()];
  expect([await outcomeAt(green, blueOne.id), await outcomeAt(blue, greenOne.id)]).toEqual(["unknown", "unknown"]);

  const { epoch } = await statusAt(green);
  await blue.kill();
  const successor = await member(url, [], { UNANIM_LOG_NAME: "blue" });
  await successor.start();
  expect(await outcomeAt(await leaderAmong(successor), blueOne.id)).toBe("committed");
  expect(await statusAt(green)).toMatchObject({ epoch, serving: true, cluster: { logName: "green" } });
  await greenApp.verify(green);
});
