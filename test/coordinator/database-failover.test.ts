import { startPostgres } from "../../scripts/rig/postgres";
import { onTestEnd } from "../support/cleanup";
import { application, following, join, leaderAmong, member, outcomeAt, statusAt } from "../support/cluster";
import { proxyTo } from "../support/databases";
import { eventually, until } from "../support/until";

/** The proxy plays the address that follows the database's primary. */
async function replicatedDatabase(synchronous, settings = {}) {
  const primary = await startPostgres({ fast: true, settings });
  onTestEnd(() => primary.destroy());
  const replica = await primary.startReplica({ synchronous });
  onTestEnd(() => replica.destroy());
  const proxy = await proxyTo(primary.port);
  async function failOver() {
    await primary.kill();
    await replica.start();
    await replica.promote();
    proxy.retarget(replica.port);
  }
  return { primary, replica, failOver, url: primary.url().replace(`:${primary.port}/`, `:${proxy.port}/`) };
}

test("the database fails over to its synchronous replica under load, and no decision is lost", async () => {
  const { url, replica, failOver } = await replicatedDatabase(true);
  const [first, second] = [await join(url), await join(url)];
  await following(second, first);
  await expect((await member(replica.url())).start()).rejects.toThrow(/read-only replica/);
  const app = await application([first, second]);
  app.startLoad();
  await app.moreCommits();
  await failOver();
  await app.moreCommits();
  await app.verify(first, second);
  expect([...first.lines, ...second.lines].join("\n")).not.toContain("lost writes");
});

test("a decision waits for the replica whatever the server's default, and a cancelled wait is not taken for a commit", async () => {
  const { url, primary, replica } = await replicatedDatabase(true, { synchronous_commit: "off" });
  const server = await join(url, ["--lease-ms", "20000"]);
  const app = await application([server]);
  const transaction = await app.prepare();
  replica.freeze();
  const asked = transaction.finish();
  const waiting = "FROM pg_stat_activity WHERE wait_event = 'SyncRep' AND query LIKE '%WITH owned%'";
  await until(async () => (await primary.query(`SELECT ${waiting}`)).length === 1);
  expect(await outcomeAt(server, transaction.id)).toBe("pending");

  await primary.query(`SELECT pg_cancel_backend(pid) ${waiting}`);
  await until(() => server.logged("a write to the log failed").length === 1);
  expect(app.left.store.committed).toEqual([]);
  replica.thaw();
  expect(await asked).toBe("committed");
  await app.verify(server);
});

test("a leader that finds writes lost in a failover marks the log incomplete, and rolls nothing back", async () => {
  const { url, primary, replica, failOver } = await replicatedDatabase(false);
  const server = await join(url);
  const app = await application([server]);
  const kept = await app.transact();
  const caughtUp = "SELECT FROM pg_stat_replication WHERE flush_lsn >= pg_current_wal_flush_lsn()";
  await until(async () => (await primary.query(caughtUp)).length === 1);
  await replica.kill();
  app.right.store.before.commit = () => Promise.reject(new Error("not now"));
  const lost = await app.transact();
  expect(lost.outcome).toBe("committed");
  await failOver();

  await until(async () => (await app.transact()).outcome === "committed");
  await leaderAmong(server);
  expect([await outcomeAt(server, kept.id), await outcomeAt(server, lost.id)]).toEqual(["committed", "unknown"]);
  await eventually(async () => expect((await statusAt(server)).unknownBranches).toBeGreaterThan(0));
  expect([...app.right.store.prepared.values()]).toContainEqual([lost.id]);
});
