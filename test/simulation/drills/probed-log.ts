import { openOwnedLog } from "../../../src/log/transaction-logger";
import { sleep } from "../../../src/runtime";
import { MemoryDisk } from "../../support/memory-store";
import { localReach, slowStore } from "../world/disk";
import { Process } from "../world/process";
import type { Drill } from "./drill";

/**
 * A probe of an idle log fails, and may land before or after the next record. The log must carry on and keep that
 * record. But a probe that finds another owner must stop it.
 */
export async function probedLog(drill: Drill): Promise<boolean> {
  const { setting } = drill;
  const { chance } = setting.world;
  const disk = new MemoryDisk();
  const note = { type: "note", serialize: () => Buffer.from("kept"), onDisk() {}, onError() {}, onRecovery() {} };
  const runtime = new Process(setting.world, "prober");
  const open = () =>
    openOwnedLog(slowStore(disk, localReach(setting, runtime)), {
      types: { note: () => note },
      runtime,
    });
  const fails = (promise: Promise<void>) =>
    promise.then(
      () => false,
      () => true,
    );

  const probeAndWrite = async () => {
    const log = await open();
    let hasStopped = false;
    log.onFailure(() => (hasStopped = true));
    disk.failNextWrite(chance.pick(["landed", "lost", "late"]));
    if (!(await fails(log.probe()))) throw new Error("wrong answer: a probe whose write failed has passed");
    runtime.after(chance.spread(1, 100), () => disk.landLateWrites());
    const probed = fails(log.probe());
    await sleep(runtime, chance.spread(1, 100));
    if ((await fails(log.flush(log.store({ ...note })))) || (await probed)) {
      throw new Error("stuck: a failed probe has stopped the log");
    }

    const successor = await open();
    if (!successor.hasTransactionLogRecords()) throw new Error("lost write: a flushed record was not recovered");
    await fails(log.probe());
    if (!hasStopped) throw new Error("wrong answer: a log goes on after its probe has found another owner");
  };
  await drill.wait("a probed log is written and taken over", probeAndWrite());
  runtime.die();
  return true;
}
