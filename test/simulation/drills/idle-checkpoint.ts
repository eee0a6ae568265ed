import { openOwnedLog } from "../../../src/log/transaction-logger";
import { sleep } from "../../../src/runtime";
import { MemoryDisk } from "../../support/memory-store";
import { localReach, slowStore } from "../world/disk";
import { Process } from "../world/process";
import type { Drill } from "./drill";

/**
 * A record is stored while an idle log checkpoints or freezes, and the power fails as soon as its flush resolves. The
 * coordinator waits for `onDisk` instead, so this has a log of its own, as a user of the library would.
 */
export async function idleCheckpoint(drill: Drill): Promise<boolean> {
  const { setting } = drill;
  const { world } = setting;
  const disk = new MemoryDisk();
  const note = { type: "note", serialize: () => Buffer.from("kept"), onDisk() {}, onError() {}, onRecovery() {} };
  const open = (runtime: Process) =>
    openOwnedLog(slowStore(disk, localReach(setting, runtime)), {
      types: { note: () => note },
      runtime,
    });

  const writer = new Process(world, "writer");
  const write = async () => {
    const log = await open(writer);
    void (world.chance.happens(0.5) ? log.checkpoint() : log.freeze({ thawAfterMs: 100 }).catch(() => undefined));
    await sleep(writer, world.chance.spread(1, 100));
    await log.flush(log.store({ ...note }));
    writer.die(true);
  };
  await drill.wait("a record is flushed", write());
  const reader = new Process(world, "reader");
  const log = await drill.wait("the log opens again", open(reader));
  reader.die();
  if (!log.hasTransactionLogRecords()) throw new Error("lost write: a flushed record was not recovered");
  return true;
}
