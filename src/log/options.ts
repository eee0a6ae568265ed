import type { Runtime } from "../runtime";
import { quote } from "../text";
import { LogError } from "./errors";
import { keyCheckOf } from "./format/cipher";
import type { BatchSink } from "./sinks";
import type { Rebuilders, Storable } from "./storable";
import type { EpochChanges } from "./writer/epoch-start";

export const DEFAULT_CHECKPOINT_BYTES = 10 * 1024 * 1024;
const MAX_TYPE_BYTES = 255;

export interface CommonOptions<Stored extends Storable = Storable> {
  /** For each type of record, the function that rebuilds one from its bytes. */
  readonly types: Rebuilders<Stored>;
  /** Where the log's owner serves. A change from one open to the next shows in `getMigratedCoordinatorURL`. */
  readonly url?: string;
  /** The volume of writes after which a checkpoint runs by itself. 10 MiB by default. */
  readonly checkpointBytes?: number;
  /** 32 bytes. A new log is encrypted with it; an existing log must have been. */
  readonly key?: Uint8Array;
  /** Every batch also goes to this directory before `onDisk`, so that a backup can be rolled forward. */
  readonly archiveDirectory?: string;
  /** The size at which the archive starts a new file. 16 MiB by default. */
  readonly archiveSegmentBytes?: number;
}

/** @internal */
export interface StoreOptions<Stored extends Storable = Storable> extends CommonOptions<Stored> {
  readonly runtime?: Runtime;
  /** Refuses any log with another identity, and creates none. */
  readonly expectLog?: string;
  /** These also get the batch that starts the epoch, and the open waits for them. */
  readonly sinks?: readonly BatchSink[];
  readonly withEpoch?: EpochChanges;
}

export function requirePositive(name: string, value: number | undefined, max = Number.MAX_SAFE_INTEGER): void {
  if (value === undefined || (Number.isInteger(value) && value > 0 && value <= max)) return;
  throw new LogError("misuse", `${name} must be a whole number from 1 to ${max}, not ${String(value)}.`);
}

export function checkCommonOptions(options: CommonOptions): void {
  const { types, key } = options;
  if (typeof types !== "object" || types === null) {
    throw new LogError("misuse", '"types" must map each type of record to the function that rebuilds it.');
  }
  for (const [type, parse] of Object.entries(types)) {
    const stored = Buffer.from(type);
    if (typeof parse !== "function" || stored.length > MAX_TYPE_BYTES || stored.toString() !== type) {
      const needs = `a function, and a name that is valid Unicode of at most ${MAX_TYPE_BYTES} bytes`;
      throw new LogError("misuse", `The record type ${quote(type)} needs ${needs}.`);
    }
  }
  requirePositive("checkpointBytes", options.checkpointBytes);
  requirePositive("archiveSegmentBytes", options.archiveSegmentBytes);
  keyCheckOf(key, "");
}
