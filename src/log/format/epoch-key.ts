// An epoch's key is a random secret for whoever owns the log. It is a note, so it is encrypted and copied like any other,
// and it is written in the epoch's first batch, so no copy of the log has the epoch without it.
import { createHash } from "node:crypto";
import type { Runtime } from "../../runtime";
import type { BatchBuilder } from "./batch";
import { RowKind } from "./rows";

/** At five bits each, over 256 bits. */
const RANDOM_CHARACTERS = 52;

export function epochKeyNote(epochId: string): string {
  return `epoch-key/${epochId}`;
}

export function addEpochKey(builder: BatchBuilder, epochId: string, runtime: Runtime): void {
  const key = createHash("sha256").update(runtime.randomToken(RANDOM_CHARACTERS)).digest();
  builder.add(RowKind.note, epochKeyNote(epochId), key);
}
