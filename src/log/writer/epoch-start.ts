import type { Runtime } from "../../runtime";
import { isLogError, LogError } from "../errors";
import { type Batch, BatchBuilder } from "../format/batch";
import { cipherFor, keyCheckOf, requireKey } from "../format/cipher";
import { readContents, withView } from "../format/contents";
import { addEvent } from "../format/epoch-history";
import { addEpochKey } from "../format/epoch-key";
import {
  asBuffer,
  type CopyState,
  decodeCopyState,
  decodeHead,
  encodeChecked,
  FORMAT_VERSION,
  type Head,
  KEYED_FORMAT,
} from "../format/head";
import type { LogStore, StoreState } from "../store";

/**
 * An earlier owner that is still alive may write between the new owner's read of the head and its write. The store then
 * refuses the new epoch, and it is tried again.
 */
const MAX_ATTEMPTS = 20;

/** What else changes, atomically, with the start of an epoch. */
export interface EpochChanges {
  /** The copy's new state. Giving it is the only way to start an epoch on a copy that is not ordinary. */
  readonly copy?: CopyState;
  /** Marks epochs incomplete: from the given number on, or from the last one in which records could be stored. */
  readonly markIncomplete?: number | "last";
  /** Notes to set or, with null, to delete. */
  readonly notes?: ReadonlyMap<string, Uint8Array | null>;
  /** Gives the epoch a key, which raises the log's format. */
  readonly keyed?: boolean;
}

interface EpochRequest extends EpochChanges {
  readonly runtime: Runtime;
  readonly url?: string;
  readonly key?: Uint8Array;
  /** For tools that store no records. They need no key. */
  readonly maintenance?: boolean;
}

const WHY_NOT_SERVABLE = {
  backup: 'is a backup, which may lack later decisions. Make a log from it with "unanim restore"',
  standby: 'is a standby\'s copy. Serve it with --standby-of, and use "unanim promote" to make it active',
  retired: "was retired when its coordinator moved. Use the copy that took over",
};

/** Refuses, without writing anything, a copy that a plain open may not take. */
export function requireServable(store: LogStore, state: StoreState): void {
  const { kind } = decodeCopyState(state.copy);
  if (kind !== "ordinary")
    throw new LogError("not-servable", `The log in ${store.location} ${WHY_NOT_SERVABLE[kind]}.`);
}

export function newCopyId(runtime: Runtime): string {
  return runtime.randomToken(12);
}

/** The head as it stands when the next epoch begins, before that epoch's first batch. */
export function nextEpochOf(head: Head, runtime: Runtime): Head {
  const epochNumber = head.epochNumber + 1;
  return { ...head, epochNumber, epochId: epochNumber.toString(36) + runtime.randomToken(6) };
}

export function addEpoch(builder: BatchBuilder, head: Head, { runtime, url, maintenance }: EpochRequest): void {
  addEvent(builder, {
    event: "epoch",
    number: head.epochNumber,
    id: head.epochId,
    url: url ?? null,
    startedAtMs: runtime.wallClock(),
    firstSequence: head.sequence + 1,
    maintenance: maintenance ?? false,
  });
}

function headOfNewLog({ runtime, key }: EpochRequest): Head {
  const identity = runtime.randomToken(10);
  const empty = { sequence: 0, epochNumber: 0, epochId: "", nextPosition: 1, rowCount: 0, digest: 0 };
  return { format: FORMAT_VERSION, identity, ...empty, keyCheck: keyCheckOf(key, identity) };
}

async function buildBatch(store: LogStore, state: StoreState | null, request: EpochRequest): Promise<Batch> {
  const { runtime, key, markIncomplete, notes, keyed } = request;
  const last = state ? decodeHead(state.head) : headOfNewLog(request);
  const head = nextEpochOf(keyed ? { ...last, format: KEYED_FORMAT } : last, runtime);
  if (state && !request.copy) requireServable(store, state);
  if (!request.maintenance) requireKey(head, key);
  const cipher = notes || keyed ? cipherFor(head, key, runtime) : null;
  const builder = new BatchBuilder(head, state && asBuffer(state.head), cipher);
  if (markIncomplete !== undefined || notes) {
    // If the log changes during this scan, the store refuses the batch, which names the head from before the scan.
    const contents = await withView(store, (view) => readContents(view, notes ? cipher : "no-key"));
    if (markIncomplete !== undefined) {
      const lastServed = contents.history.epochs.findLast((epoch) => !epoch.maintenance)?.number ?? 1;
      const fromEpoch = markIncomplete === "last" ? lastServed : markIncomplete;
      addEvent(builder, { event: "incomplete", fromEpoch, toEpoch: head.epochNumber - 1 });
    }
    notes?.forEach((value, name) => (value ? contents.notes.set(name, value) : contents.notes.delete(name)));
    contents.notes.moveChangesTo(builder);
  }
  addEpoch(builder, head, request);
  if (keyed) addEpochKey(builder, head.epochId, runtime);
  return builder.seal();
}

/** Makes a new epoch durable, creating the log if there is none. From then on every earlier writer is fenced. */
export async function startEpoch(store: LogStore, request: EpochRequest): Promise<Batch> {
  for (let attempt = 1; ; attempt++) {
    const state = await store.readState();
    const batch = await buildBatch(store, state, request);
    const copy = request.copy ?? (state ? undefined : { id: newCopyId(request.runtime), kind: "ordinary" as const });
    try {
      await store.write(batch, copy && encodeChecked(copy));
      return batch;
    } catch (error) {
      if (!isLogError(error, "fenced") || attempt === MAX_ATTEMPTS) throw error;
    }
  }
}
