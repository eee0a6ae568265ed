import { IdCipher } from "../../../src/protocol/ids/cipher";
import { formatBranchId, parseBranchId } from "../../../src/protocol/ids/format";
import { APP, LOG_ID, shop, Stage } from "../stage";

const KEY = Uint8Array.from({ length: 32 }, (_, index) => index);

test("every sequence number has a number of its own, of the full length, and is read back from it", () => {
  const cipher = new IdCipher(KEY, 3);
  const numbers = cipher.encrypt(1, cipher.capacity);
  expect(new Set(numbers).size).toBe(35 * 36 * 36);
  expect(numbers.filter((number) => number.toString(36).length !== 3)).toEqual([]);
  for (let sequence = 1; sequence <= cipher.capacity; sequence += 97) {
    expect(cipher.decrypt(numbers[sequence - 1])).toBe(sequence);
  }
  expect([36 ** 2 - 1, 36 ** 3].map((number) => cipher.decrypt(number))).toEqual([Infinity, Infinity]);
});

// Logs depend on these for good: another permutation would misread every id in them.
test("the permutation is that of format 2", () => {
  const cipher = new IdCipher(KEY, 10);
  const numbers = [1, 2, cipher.capacity].flatMap((sequence) => cipher.encrypt(sequence, 1));
  expect(numbers.map((number) => number.toString(36))).toEqual(["z7cljcc65z", "ohjxf2az34", "omt4v9b4kd"]);
  expect(numbers.map((number) => cipher.decrypt(number))).toEqual([1, 2, cipher.capacity]);
});

test("consecutive ids agree in each digit no more often than chance has it", () => {
  const stage = new Stage();
  const numbers = Array.from({ length: 3600 }, () => stage.begin().split("-")[2]);
  for (let at = 0; at < 10; at++) {
    const agreements = numbers.filter((number, index) => number[at] === numbers[index - 1]?.[at]).length;
    expect(Math.abs(agreements - 100)).toBeLessThan(50);
  }
});

test.each([1, 36 ** 3 - 1, 36 ** 3])("an id of epoch %i leaves room for the longest branch id", (epoch) => {
  const stage = new Stage();
  stage.disk.epochs = Array.from({ length: epoch - 1 }, (_, index) => ({
    number: index + 1,
    id: "",
    incomplete: false,
  }));
  stage.crash();
  const tx = stage.finished(stage.attach("orders"));
  expect(parseBranchId(formatBranchId(tx, "t".repeat(20), "u".repeat(8)))?.transactionId).toBe(tx);
  expect(stage.outcome(tx)).toBe("committed");
});

test("a made-up id is unknown while its epoch lasts and aborted after it, and never reads as a commit", () => {
  const { stage, orders } = shop();
  const committed = [stage.finished(orders), stage.decided(orders).tx];
  const epochId = stage.disk.epochs[0].id;
  const [next] = new IdCipher(stage.disk.notes.get(`epoch-key/${epochId}`)!, 10).encrypt(3, 1);
  const madeUp = ["1", "2", "zzzzzzzzzz", next.toString(36)].map((number) => `${LOG_ID}-${epochId}-${number}`);
  expect(madeUp.map((id) => stage.outcome(id))).toEqual(madeUp.map(() => "unknown"));
  expect(stage.begin()).toBe(madeUp[3]);

  stage.crash();
  stage.attach("orders");
  const [recovered] = stage.protocol.ledger.transactions.values();
  const { id: branchId, resource } = recovered.branches[0];
  stage.protocol.acknowledge(APP, { branchId, resource, action: "commit", completion: "done", detail: "" });
  expect(stage.said()).toContain("log: release the decision");
  expect(committed.map((id) => stage.outcome(id))).toEqual(["committed", "committed"]);
  expect(madeUp.map((id) => stage.outcome(id))).toEqual(madeUp.map(() => "aborted"));
});

test("commits are still remembered at about a bit each", () => {
  const stage = new Stage();
  for (let count = 0; count < 4000; count++) stage.commit(stage.begin());
  stage.sync();
  const pages = [...stage.disk.notes].filter(([key]) => key.startsWith("committed/"));
  expect(pages.map(([, bytes]) => bytes.length)).toEqual([520]);
});
