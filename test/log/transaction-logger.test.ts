import { TransactionLogger } from "../../src/log";
import { Entry, fillLog, openLog } from "./entries";
import { newPath } from "./log-files";

test("a TransactionLogger has only the methods of its contract", () => {
  expect(Object.getOwnPropertyNames(TransactionLogger.prototype).sort()).toEqual([
    "backup",
    "checkpoint",
    "close",
    "constructor",
    "flush",
    "freeze",
    "getFirstUnflushedPosition",
    "getInitialRecoveredTransactionTotalCount",
    "getMigratedCoordinatorURL",
    "getPreviousCoordinatorURL",
    "getRecoveredTransactionCompletionCount",
    "hasTransactionLogRecords",
    "release",
    "scan",
    "store",
    "unfreeze",
  ]);
});

test("onRecovery gets the TransactionLogger that open returns, and may use it at once", async () => {
  const directory = newPath();
  await fillLog(directory, ["a"]);
  const given = [];
  class SelfReleasing extends Entry {
    onRecovery(log?) {
      given.push(log);
      log.release(this);
    }
  }
  const { log } = await openLog(directory, { types: { entry: (bytes) => new SelfReleasing(bytes.toString()) } });
  expect(log).toBeInstanceOf(TransactionLogger);
  expect(given).toHaveLength(1);
  expect(given[0]).toBe(log);
  expect([log.getRecoveredTransactionCompletionCount(), log.hasTransactionLogRecords()]).toEqual([1, false]);
});
