import { Client } from "pg";
import { startPostgres } from "../../../scripts/rig/postgres";
import { moveLog } from "../../../src/log/maintenance/copy-to-postgres";
import { openPostgresStore } from "../../../src/log/postgres/open";
import { PostgresPlace } from "../../../src/log/postgres/place";
import { PostgresStore } from "../../../src/log/postgres/postgres-store";
import { startEpoch } from "../../../src/log/writer/epoch-start";
import { systemRuntime } from "../../../src/runtime";
import { onTestEnd } from "../../support/cleanup";
import { describeWithPgBouncer, poolerTo } from "../../support/databases";
import { MemoryDisk } from "../../support/memory-store";
import { until } from "../../support/until";
import { Entry, fillLog, openLog, refusal, textsIn } from "../entries";

const WAITING = "FROM pg_stat_activity WHERE wait_event = 'SyncRep'";
/** With these, a commit waits for no replica, or says nothing when its wait is cut short. */
const CARELESS = ["synchronous_commit = off", "client_min_messages = error", "statement_timeout = 300"];
const ROLE = "keeper";

let primary, replica;
let databaseCount = 0;

beforeAll(async () => {
  primary = await startPostgres({ fast: true });
  await primary.query(`CREATE ROLE ${ROLE} LOGIN PASSWORD 'secret'`);
  for (const setting of CARELESS) await primary.query(`ALTER ROLE ${ROLE} SET ${setting}`);
  replica = await primary.startReplica({ synchronous: true });
}, 120_000);
afterEach(() => replica.thaw());
afterAll(() => Promise.all([replica?.destroy(), primary?.destroy()]));

async function newDatabase() {
  const name = `db${++databaseCount}`;
  await primary.query(`CREATE DATABASE ${name} OWNER ${ROLE}`);
  return (port = primary.port) => new PostgresPlace(`postgres://${ROLE}:secret@127.0.0.1:${port}/${name}`);
}

/** A store with no lease to renew, so that only the test's own writes wait for the replica. */
async function storeAt(place, directPlace = place) {
  await (await openPostgresStore(directPlace, "create")).close();
  const store = new PostgresStore({ place, timeoutMs: 60_000, claim: { name: place.name, holder: "test" } });
  onTestEnd(() => store.close());
  return store;
}

const someoneWaits = (seconds = 0) =>
  until(async () => (await primary.query(`SELECT ${WAITING} AND now() - query_start > '${seconds} s'`)).length > 0);

async function endWait(how = "cancel") {
  await someoneWaits();
  await primary.query(`SELECT pg_${how}_backend(pid) ${WAITING}`);
  await until(async () => (await primary.query(`SELECT ${WAITING}`)).length === 0);
}

const outcomeOf = (promise) =>
  promise.then(
    () => "done",
    (error) => error.code,
  );

describe("with the synchronous replica away, and a role whose settings would hide that", () => {
  test("a write outwaits the role's statement_timeout", async () => {
    const { log, store, events } = await openLog(await storeAt((await newDatabase())()));
    replica.freeze();
    store("a");
    await someoneWaits(0.6);
    expect(events).toEqual([]);
    replica.thaw();
    await log.flush();
    expect(events).toEqual(["disk a"]);
  });

  test.each(["cancel", "terminate"])("a write fails on a %s, and is recovered only once replicated", async (how) => {
    const place = (await newDatabase())();
    const [first, second, third] = [await storeAt(place), await storeAt(place), await storeAt(place)];
    const { log } = await openLog(first);
    replica.freeze();
    const flushed = outcomeOf(log.flush(log.store(new Entry("a"))));
    await endWait(how);
    expect(await flushed).toBe("io");

    const reopened = outcomeOf(openLog(second));
    await endWait(how);
    expect(await reopened).toBe("io");
    replica.thaw();
    expect(await textsIn(third)).toEqual(["a"]);
  });

  test("a command that finds its last write already there does not succeed", async () => {
    const place = (await newDatabase())();
    const source = new MemoryDisk();
    await fillLog(source.open(), ["a"]);
    const target = await storeAt(place);
    // The source's one write is its retirement, and only the release of the draft follows that.
    const retiring = new Promise((resolve) => {
      source.pause = (operation) => void (operation === "write" && resolve(replica.freeze()));
    });
    const moved = outcomeOf(moveLog(source.open(), target));
    await retiring;
    await endWait();
    expect(await moved).toBe("io");

    const repeated = outcomeOf(openPostgresStore(place, "create").then((store) => moveLog(source.open(), store)));
    await endWait();
    expect(await repeated).toBe("io");
  });
});

describeWithPgBouncer("behind PgBouncer", () => {
  const poolerWith = (options) => poolerTo(primary.port, { users: { [ROLE]: "secret" }, ...options });

  test("session mode works", async () => {
    const place = (await newDatabase())((await poolerWith({ mode: "session" })).port);
    await fillLog(await openPostgresStore(place, "create"), ["a"]);
    expect(await textsIn(await openPostgresStore(place, "write"))).toEqual(["a"]);
  });

  test.each([
    { mode: "transaction" },
    { mode: "transaction", poolSize: 1 },
    { mode: "transaction", settings: { server_round_robin: 1 } },
    { mode: "statement" },
  ])("%j is refused by name, and no setting is left in the pool", async (options) => {
    const place = (await newDatabase())((await poolerWith(options)).port);
    const connect = async () => {
      const client = await place.url.connect({ create: (config) => new Client(config) });
      onTestEnd(() => client.end());
      return client;
    };
    const others = [await connect(), await connect()];
    const askAll = () =>
      Promise.all(
        others.map((other) => other.query("SELECT pg_sleep(0.05), current_setting('enable_seqscan') AS value")),
      );
    await askAll();
    const opened = openPostgresStore(place, "create").then((store) => store.close());
    await expect(opened).rejects.toMatchObject(refusal("io", /pooler in transaction mode/));
    expect((await askAll()).map(({ rows }) => rows[0].value)).toEqual(["on", "on"]);
  });

  // As when the pooler's mode is changed under a running server.
  test("a write that lands in a session with none of the log's settings still needs the replica", async () => {
    const placeAt = await newDatabase();
    const settings = { server_reset_query: "RESET ALL", server_reset_query_always: 1 };
    const pooler = await poolerWith({ poolSize: 1, settings });
    const store = await storeAt(placeAt(pooler.port), placeAt());
    replica.freeze();
    const started = outcomeOf(startEpoch(store, { runtime: systemRuntime }));
    await endWait();
    expect(await started).toBe("io");
    const { head, copy } = await store.readState();
    const written = outcomeOf(store.writeCopy(head, copy));
    await endWait();
    expect(await written).toBe("io");
  });
});
