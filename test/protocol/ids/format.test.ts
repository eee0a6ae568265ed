import fc from "fast-check";
import {
  BRANCH_UNIQUE_LENGTH,
  formatBranchId,
  formatTransactionId,
  parseBranchId,
  parseTransactionId,
  resourceTag,
} from "../../../src/protocol/ids/format";

const SEEDED = { seed: 1, numRuns: 500 };
const token = (length: number) => fc.stringMatching(new RegExp(`^[0-9a-v]{${length}}$`));

/** Up to a million and a half epochs, of a hundred million million transactions each. */
const transactionIds = fc.record({
  logId: token(10),
  epochId: fc.tuple(fc.integer({ min: 1, max: 36 ** 4 - 1 }), token(6)).map(([n, random]) => n.toString(36) + random),
  sequence: fc.maxSafeNat().map((n) => (n % (36 ** 9 - 1)) + 1),
});
const names = fc.oneof(fc.string({ minLength: 1, maxLength: 40 }), fc.string({ unit: "grapheme", minLength: 1 }));

test("a transaction id reads back as it was written", () => {
  fc.assert(
    fc.property(transactionIds, (id) => {
      expect(parseTransactionId(formatTransactionId(id))).toEqual({ ...id });
    }),
    SEEDED,
  );
});

test("whatever the resource is called, a branch id fits 64 plain characters and names its transaction", () => {
  fc.assert(
    fc.property(transactionIds, names, token(BRANCH_UNIQUE_LENGTH), (id, resource, unique) => {
      const transactionId = formatTransactionId(id);
      const branchId = formatBranchId(transactionId, resourceTag(resource), unique);
      expect(branchId).toMatch(/^[A-Za-z0-9._-]{1,64}$/);
      expect(parseBranchId(branchId)).toEqual({ transactionId, resourceTag: resourceTag(resource) });
    }),
    SEEDED,
  );
});

test("names that differ only where the tag cannot show it still get different tags", () => {
  fc.assert(
    fc.property(names, names, (a, b) => {
      fc.pre(a !== b);
      expect(resourceTag(`a long common beginning ${a}`)).not.toBe(resourceTag(`a long common beginning ${b}`));
    }),
    SEEDED,
  );
});

test("tags are what the wire contract tells other languages to compute", () => {
  expect(resourceTag("orders")).toBe("orders");
  expect(resourceTag("commandes payées")).toBe("commandes_80fcbee147");
});

test("an id with a character changed, added or dropped is refused or is another id, never a second spelling", () => {
  const edits = fc.tuple(fc.nat(40), fc.nat(1), fc.constantFrom("", "0", "A", "z", "-", ".", " ", "\n", "'", "é"));
  fc.assert(
    fc.property(transactionIds, edits, (id, [at, dropped, added]) => {
      const text = formatTransactionId(id);
      const edited = text.slice(0, at) + added + text.slice(at + dropped);
      const parsed = parseTransactionId(edited);
      if (parsed) expect(formatTransactionId(parsed)).toBe(edited);
      expect(parseBranchId(formatBranchId(edited, "orders", "u"))?.transactionId).toBe(parsed && edited);
    }),
    SEEDED,
  );
});

test("other programs' prepared transactions are not taken for branches", () => {
  fc.assert(
    fc.property(fc.string({ unit: "binary" }), (text) => {
      expect([parseBranchId(text), parseBranchId(`un.${text}`)]).toEqual([undefined, undefined]);
    }),
    SEEDED,
  );
});
