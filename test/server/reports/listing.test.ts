import { listParticipants } from "../../../src/server/reports/participant-list";
import { ProtocolSnapshot } from "../../../src/server/reports/snapshot";
import { countTransactions } from "../../../src/server/reports/transaction-counts";
import { listTransactions } from "../../../src/server/reports/transaction-list";
import { Stage } from "../../protocol/stage";
import { caller } from "../../support/caller";
import { inProcess, unanim } from "../../support/coordinator";

const snapshotOf = (stage) =>
  new ProtocolSnapshot(stage.protocol, { now: () => stage.now, wallClock: () => stage.wallClockOffset + stage.now });
const list = (stage, query = {}) => listTransactions(snapshotOf(stage), query);
const idsIn = (page) => page.transactions.map(({ id }) => id);

test("filters by state, resource, age and label", () => {
  const stage = new Stage();
  const [orders, stock] = [stage.attach("orders"), stage.attach("stock")];
  const committing = stage.decided(orders).tx;
  stage.now += 1000;
  const open = stage.begin(0, "nightly import");
  stock.join(open);

  expect(idsIn(list(stage))).toEqual([committing, open]);
  expect(idsIn(list(stage, { states: ["open", "aborting"] }))).toEqual([open]);
  expect(idsIn(list(stage, { resource: "orders" }))).toEqual([committing]);
  expect(idsIn(list(stage, { minAgeMs: 1000 }))).toEqual([committing]);
  expect(idsIn(list(stage, { label: "import" }))).toEqual([open]);
  expect(idsIn(list(stage, { label: "import", resource: "orders" }))).toEqual([]);
  expect(() => list(stage, { states: ["opened"] })).toThrow("not one of the states");
});

test("a commit is stuck after 5 s, and an undecided transaction that holds work after 10 s", () => {
  const stage = new Stage();
  const orders = stage.attach("orders");
  const committing = stage.decided(orders).tx;
  const holding = stage.begin();
  orders.join(holding).vote("yes");
  stage.begin();
  const stuckAt = (now) => idsIn(list(Object.assign(stage, { now }), { onlyStuck: true }));
  expect([4999, 5000, 10_000].map(stuckAt)).toEqual([[], [committing], [committing, holding]]);
  expect(countTransactions(snapshotOf(stage))).toMatchObject({ stuck: 2, inDoubt: 2, oldestInDoubtMs: 10_000 });
  expect(list(stage).transactions[1].diagnosis).toBe(
    "Not decided: its initiator has not asked for the commit. It aborts by itself in 20 s.",
  );
});

test("pages miss and repeat nothing, though recovery is out of order and a page's last transaction finishes", () => {
  const stage = new Stage();
  const orders = stage.attach("orders");
  const recovered = Array.from({ length: 40 }, () => stage.begin());
  for (const id of recovered.toReversed()) {
    orders.join(id).vote("yes");
    stage.commit(id);
  }
  stage.sync();
  stage.crash();
  const begunHere = Array.from({ length: 40 }, () => stage.begin());

  const seen = [];
  let after = "";
  do {
    const page = list(stage, { pageSize: 7, after });
    seen.push(...idsIn(page));
    after = page.next;
    if (begunHere.includes(after)) stage.rollback(after);
  } while (after);
  expect(seen).toEqual([...recovered, ...begunHere]);
});

test("the first page of many open transactions looks at no more than it needs", () => {
  const stage = new Stage();
  const ids = Array.from({ length: 1000 }, () => stage.begin());
  const far = stage.protocol.ledger.transactions.get(ids[300]);
  Object.defineProperty(far, "begunAt", { get: () => JSON.parse("it was looked at") });
  expect(list(stage)).toMatchObject({ next: ids[99] });
});

test("a page of large transactions is cut to fit one message", () => {
  const stage = new Stage();
  const orders = stage.attach("orders");
  for (let i = 0; i < 40; i++) {
    for (const branch of stage.decided(...Array(128).fill(orders)).branches) {
      branch.acknowledge("commit", "failed", "e".repeat(1024));
    }
  }
  const page = list(stage);
  expect(JSON.stringify(page).length).toBeLessThan(2 * 2 ** 20);
  expect(page.next).toBe(idsIn(page).at(-1));
});

test("participants are paged", () => {
  const stage = new Stage();
  for (let i = 0; i < 1500; i++) stage.attach(`p${i}`, `r${i % 7}`);
  const first = listParticipants(snapshotOf(stage), {});
  const second = listParticipants(snapshotOf(stage), { after: first.next });
  expect([first.participants.length, second.participants.length, second.next]).toEqual([1000, 500, ""]);
  expect(new Set([...first.participants, ...second.participants].map(({ id }) => id)).size).toBe(1500);
});

test("the command line follows pages up to its limit", async () => {
  const { address } = await inProcess();
  const app = caller(address);
  await Promise.all(Array.from({ length: 1005 }, () => app.begin()));
  const run = async (...flags) => (await unanim(["tx", "list", "--json", "--address", address, ...flags])).json;
  const [all, some] = await Promise.all([run("--all"), run("--limit", "1002")]);
  expect([all.transactions.length, all.next]).toEqual([1005, ""]);
  expect([...idsIn(some), ...idsIn(await run("--after", some.next))]).toEqual(idsIn(all));
});
