import * as first from "../../src/index";
import * as firstLog from "../../src/log/index";

let second: typeof first;
let secondLog: typeof firstLog;
jest.isolateModules(() => {
  second = jest.requireActual("../../src/index");
  secondLog = jest.requireActual("../../src/log/index");
});

const ID = "aaaaaaaaaa-1aaaaaa-1";

const errorClasses = (exports): [string, any][] =>
  Object.entries<any>(exports).filter(([, value]) => Object.prototype.isPrototypeOf.call(Error, value));

test("two copies of the package share the ambient id", () => {
  expect(second.connect).not.toBe(first.connect);
  expect(first.withTransactionId(ID, second.transactionHeaders)).toEqual({ "unanim-tx": ID });
  expect(first.withTransactionId(ID, () => second.withTransactionId(undefined, first.currentTransactionId))).toBe(
    undefined,
  );
});

test("instanceof gives the same answer whichever copy made the error", () => {
  const ours = errorClasses({ ...first, ...firstLog });
  const theirs = { ...second, ...secondLog };
  expect(ours).toHaveLength(5);
  for (const [made, Made] of ours) {
    for (const [asked, Asked] of ours) {
      const expected = Made === Asked || Object.prototype.isPrototypeOf.call(Asked, Made);
      expect([made, asked, new theirs[made]("a", {}) instanceof Asked]).toEqual([made, asked, expected]);
    }
    for (const other of [null, undefined, made, { name: made }, Object.create(null), new Error(), Made.prototype])
      expect(other instanceof Made).toBe(false);
  }
});

test("an application's subclass matches only its own errors, which match the base class of either copy", () => {
  class LostInFailover extends first.HeuristicError {}
  expect(new first.HeuristicError("a")).not.toBeInstanceOf(LostInFailover);
  expect(new second.HeuristicError("a")).not.toBeInstanceOf(LostInFailover);
  for (const Class of [LostInFailover, first.HeuristicError, second.HeuristicError, second.UnanimError])
    expect(new LostInFailover("a")).toBeInstanceOf(Class);
});
