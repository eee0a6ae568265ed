import { systemRuntime } from "../../runtime";
import { ArchiveWriter } from "../archive/archive-writer";
import { fenced } from "../errors";
import { requireExpectedLog, requireLogId } from "../expected-log";
import type { Batch } from "../format/batch";
import { cipherFor } from "../format/cipher";
import { withView } from "../format/contents";
import { type CopyState, decodeCopyState, sameBytes } from "../format/head";
import { checkCommonOptions, DEFAULT_CHECKPOINT_BYTES, type StoreOptions } from "../options";
import type { Sinks } from "../sinks";
import type { Storable } from "../storable";
import type { LogStore } from "../store";
import type { WriterDependencies } from "./batch-writer";
import { startEpoch } from "./epoch-start";
import { recover, type Recovered } from "./recovery";

export interface Opened<Stored> extends Recovered<Stored> {
  readonly deps: WriterDependencies;
  /** The batch that started the epoch. */
  readonly first: Batch;
  readonly copy: CopyState;
}

/**
 * Starts a new epoch, and only then reads the records. Once the epoch is durable, the store refuses every write of an
 * earlier owner. In the other order, such a write could land after the read, and this owner would never know of it.
 */
export async function fenceAndRecover<Stored extends Storable>(
  store: LogStore,
  sinks: Sinks,
  options: StoreOptions<Stored>,
): Promise<Opened<Stored>> {
  checkCommonOptions(options);
  const { types, url, key, archiveDirectory, archiveSegmentBytes } = options;
  const { runtime = systemRuntime, checkpointBytes = DEFAULT_CHECKPOINT_BYTES } = options;
  await requireExpectedLog(store, options.expectLog);
  if (archiveDirectory !== undefined) sinks.add(await ArchiveWriter.open(store, archiveDirectory, archiveSegmentBytes));
  const first = await startEpoch(store, { ...options.withEpoch, runtime, url, key });
  // Checked again, because the database may have been replaced since the check above.
  requireLogId(store.location, first.head.identity, options.expectLog);
  await sinks.write(first);
  const cipher = cipherFor(first.head, key, runtime);
  return withView(store, async (view) => {
    // Only another owner can have moved the head since this epoch began.
    if (!sameBytes(view.head, first.headBytes)) throw fenced(store.location);
    const recovered = await recover(view, cipher, types);
    const deps = { store, sinks, notes: recovered.notes, cipher, runtime, checkpointBytes };
    return { ...recovered, deps, first, copy: decodeCopyState(view.copy) };
  });
}
