import type { BatchBuilder } from "./batch";
import { RowKind, type RowReference } from "./rows";

/** Keyed bookkeeping. Each note is one row, replaced by a new row in each batch in which it changed. */
export class Notes {
  readonly values = new Map<string, Uint8Array>();
  private readonly rows = new Map<string, RowReference>();
  private readonly changed = new Set<string>();

  get hasChanges(): boolean {
    return this.changed.size > 0;
  }

  load(key: string, value: Uint8Array, { position, checksum }: RowReference): void {
    this.values.set(key, Buffer.from(value));
    this.rows.set(key, { position, checksum });
  }

  set(key: string, value: Uint8Array): void {
    this.values.set(key, value);
    this.changed.add(key);
  }

  delete(key: string): void {
    if (this.values.delete(key)) this.changed.add(key);
  }

  moveChangesTo(builder: BatchBuilder): void {
    for (const key of this.changed) {
      const oldRow = this.rows.get(key);
      if (oldRow) builder.remove(oldRow);
      const value = this.values.get(key);
      if (value) this.rows.set(key, builder.add(RowKind.note, key, value));
      else this.rows.delete(key);
    }
    this.changed.clear();
  }
}
