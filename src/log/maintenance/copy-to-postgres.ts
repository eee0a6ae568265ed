// Moves a stopped log into another store in three durable steps: a draft that cannot be served, the source's
// retirement, and the draft's release. A crash leaves at most one copy that can be served, and a repeat finishes the job.
import { type Runtime, systemRuntime } from "../../runtime";
import { LogError } from "../errors";
import { BatchBuilder } from "../format/batch";
import { readPages, withView } from "../format/contents";
import { addEvent } from "../format/epoch-history";
import { asBuffer, type CopyState, decodeCopyState, decodeHead, encodeChecked } from "../format/head";
import { Replica } from "../replica";
import type { LogStore, StoreState, StoreView } from "../store";
import { newCopyId, requireServable } from "../writer/epoch-start";

/** With `movedTo`, a server that is started on the source sends its callers there. */
export async function moveLog(
  source: LogStore,
  target: LogStore,
  movedTo?: string,
  runtime: Runtime = systemRuntime,
): Promise<void> {
  const state = await source.readState();
  if (!state) throw new LogError("no-log", `There is no log in ${source.location}.`);
  const from = decodeCopyState(state.copy);
  const replica = await Replica.on(target);
  const id = replica.copy?.id;

  if (id === undefined || from.details?.copiedTo !== id) {
    requireMovable(source, state, from);
    if (replica.copy && replica.copy.details?.draftOf !== from.id) {
      const advice = "Choose another name with --log-name, and start no coordinator on it before the copy is done.";
      throw new LogError("exists", `There is a log in ${target.location} already. ${advice}`);
    }
    const draft = { id: newCopyId(runtime), kind: "standby", details: { draftOf: from.id } } as const;
    await withView(source, (view) => replica.applySnapshot(view.head, pagesOf(view), draft));
    await retire(source, state, draft.id, movedTo);
  } else if (replica.copy && isDraft(replica.copy)) {
    // The earlier run may have died between writing the retirement and syncing it.
    await source.writeCopy(state.head, state.copy);
  }
  if (replica.copy && isDraft(replica.copy)) await replica.setCopy({ id: replica.copy.id, kind: "ordinary" });
}

export function isDraft(copy: CopyState): boolean {
  return copy.details?.draftOf !== undefined;
}

function requireMovable(source: LogStore, state: StoreState, copy: CopyState): void {
  requireServable(source, state);
  if (copy.details?.standbyId === undefined) return;
  const risk = "has a standby, which could be promoted beside the cluster";
  const advice = 'Serve it, run "unanim standby detach" while the standby is connected, and try again.';
  throw new LogError("not-servable", `The log in ${source.location} ${risk}. ${advice}`);
}

async function* pagesOf(view: StoreView): AsyncGenerator<Uint8Array> {
  for await (const { bytes } of readPages(view)) yield bytes;
}

function retire(source: LogStore, state: StoreState, successor: string, url: string | undefined): Promise<void> {
  const builder = new BatchBuilder(decodeHead(state.head), asBuffer(state.head), null);
  if (url !== undefined) addEvent(builder, { event: "hand-over", url, successor });
  const retired = { id: decodeCopyState(state.copy).id, kind: "retired", details: { copiedTo: successor } } as const;
  return source.write(builder.seal(), encodeChecked(retired));
}
