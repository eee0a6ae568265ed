import { messageOf, quote } from "../../text";
import { LogError } from "../errors";
import { type Contents, readContents } from "../format/contents";
import type { RowCipher, RowReference } from "../format/rows";
import type { Rebuilders, Storable } from "../storable";
import type { StoreView } from "../store";

export interface Recovered<Stored> extends Contents {
  readonly records: readonly { record: Stored; row: RowReference }[];
}

function rebuild<Stored extends Storable>(
  types: Rebuilders<Stored>,
  type: string,
  bytes: Buffer,
  position: number,
): Stored {
  const parse = Object.hasOwn(types, type) ? types[type] : undefined;
  const what = (): string => `The record at position ${position}, of type ${quote(type)},`;
  const advice = "Open the log with the program that wrote it, or a newer one.";
  if (!parse) throw new LogError("unknown-type", `${what()} is of no type that was given in "types". ${advice}`);
  try {
    return parse(bytes);
  } catch (cause) {
    throw new LogError("unknown-type", `${what()} cannot be rebuilt: ${messageOf(cause)}. ${advice}`, { cause });
  }
}

/**
 * Rebuilds every live record. The caller calls `onRecovery` afterwards, so that nothing acts on a log that turns out to
 * be damaged further on.
 */
export async function recover<Stored extends Storable>(
  view: StoreView,
  cipher: RowCipher | null,
  types: Rebuilders<Stored>,
): Promise<Recovered<Stored>> {
  const records: Recovered<Stored>["records"][number][] = [];
  const contents = await readContents(view, cipher, (type, bytes, { position, checksum }) => {
    records.push({ record: rebuild(types, type, bytes, position), row: { position, checksum } });
  });
  return { ...contents, records };
}
