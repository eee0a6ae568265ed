// A program for the tests that kill, trace or starve a real process: writer-process.ts SCENARIO DIRECTORY [ARCHIVE]
import { writeSync } from "node:fs";
import { LogReader, rekeyLog, TransactionLogger } from "../../../src/log";

const [scenario, directory, archiveDirectory] = process.argv.slice(2);
const say = (line) => writeSync(1, `${line}\n`);
const record = (text, callbacks = {}) => {
  const ignore = () => {};
  const base = { type: "entry", serialize: () => Buffer.from(text), onDisk: ignore, onError: ignore };
  return { ...base, onRecovery: ignore, ...callbacks };
};
const open = () => TransactionLogger.open({ directory, archiveDirectory, types: { entry: (bytes) => record(bytes) } });

const scenarios = {
  /** Stores 0, 1, 2... from several callers at once, until it is killed or the log fails. */
  async stream() {
    const log = await open();
    let count = log.getInitialRecoveredTransactionTotalCount();
    const limit = count + 50_000;
    const next = () => {
      const number = count++;
      const onDisk = () => (say(`disk ${number}`), number < limit && setImmediate(next));
      const onError = (error) => (say(`error ${error.code}`), log.close().catch(() => {}));
      log.store(record(String(number).padEnd(200), { onDisk, onError }));
    };
    for (let caller = 0; caller < 8; caller++) next();
  },

  async steps() {
    const log = await open();
    const store = (entry) => (log.store(entry), log.flush().then(() => entry));
    let previous = await store(record("warm-up"));
    say("step lone");
    for (let i = 0; i < 10; i++) await store(record("lone"));
    say("step released");
    for (let i = 0; i < 10; i++) {
      log.release(previous);
      await new Promise((resolve) => setImmediate(resolve));
      previous = await store(record("after a release"));
    }
    say("step grouped");
    await Promise.all(Array.from({ length: 100 }, () => store(record("grouped"))));
    say("step end");
    await log.close();
  },

  /** Leaves its reader open, and so runs until it is killed. */
  async read() {
    const reader = await LogReader.open({ directory });
    say(`records ${(await reader.verify()).liveRecordCount}`);
  },

  rekey: () => rekeyLog({ directory, newKey: Buffer.alloc(32, 7) }),
};

scenarios[scenario]().catch((error) => say(`refused ${error.code}`));
