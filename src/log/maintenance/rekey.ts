import { join } from "node:path";
import { OptionNames } from "../../input/option-names";
import { systemRuntime as runtime } from "../../runtime";
import { LogError } from "../errors";
import { resolveDirectory } from "../files/directories";
import { BatchBuilder } from "../format/batch";
import { cipherFor, keyCheckOf } from "../format/cipher";
import { Audit, readPages, withView } from "../format/contents";
import { decodeHead, type Head } from "../format/head";
import { openRow, PageBuilder } from "../format/rows";
import { inspectLog, type LogInfo } from "../inspection";
import { sizeOf, WAL_FILE } from "../sqlite/files";
import { withSqliteStore } from "../sqlite/sqlite-store";
import type { LogStore, StoreView } from "../store";
import { addEpoch, nextEpochOf, requireServable } from "../writer/epoch-start";

interface Keys {
  /** The present key, if the log is encrypted. */
  readonly key?: Uint8Array;
  /** Null decrypts the log. */
  readonly newKey: Uint8Array | null;
}

export interface RekeyOptions extends Keys {
  readonly directory: string;
}

const REKEY_OPTIONS = new OptionNames<RekeyOptions>("rekeyLog()", { directory: true, key: true, newKey: true });

async function rewrite(store: LogStore, view: StoreView, head: Head, { key, newKey }: Keys): Promise<void> {
  const rekeyed = { ...nextEpochOf(head, runtime), keyCheck: keyCheckOf(newKey ?? undefined, head.identity) };
  const oldCipher = cipherFor(head, key, runtime);
  const newCipher = cipherFor(rekeyed, newKey ?? undefined, runtime);
  let headBytes: Uint8Array;
  async function* pages(): AsyncGenerator<Uint8Array> {
    const audit = new Audit();
    for await (const { rows } of readPages(view)) {
      const page = new PageBuilder();
      for (const row of rows) {
        const { name, value } = openRow(row, oldCipher);
        page.add(row.position, row.kind, name, value, newCipher);
      }
      audit.check(page.bytes());
      yield page.bytes();
    }
    const builder = new BatchBuilder({ ...rekeyed, digest: audit.digest }, null, null);
    addEpoch(builder, rekeyed, { runtime, maintenance: true });
    const epoch = builder.seal();
    headBytes = epoch.headBytes;
    yield epoch.added;
  }
  // Free pages hold released records, and must not be taken into use again with those still in them.
  await store.checkpoint();
  await store.replace(view.head, pages(), () => ({ head: headBytes, copy: view.copy }));
}

/** Rewrites every row in one atomic change. Run again after a crash, it finishes whatever is left to do. */
export async function rekeyStore(store: LogStore, keys: Keys): Promise<LogInfo> {
  if (keys.newKey === undefined) throw new LogError("misuse", '"newKey" must be a key, or null to decrypt the log.');
  const newKey = keys.newKey ?? undefined;
  await withView(store, async (view) => {
    requireServable(store, view);
    const head = decodeHead(view.head);
    if (head.keyCheck !== keyCheckOf(newKey, head.identity)) await rewrite(store, view, head, keys);
  });
  await store.checkpoint();
  return inspectLog(store, newKey);
}

/** Encrypts a stopped log, changes its key or decrypts it. */
export async function rekeyLog(options: RekeyOptions): Promise<LogInfo> {
  REKEY_OPTIONS.check(options);
  const directory = resolveDirectory(options.directory);
  const info = await withSqliteStore(directory, { mustExist: true }, (store) => rekeyStore(store, options));
  if (sizeOf(join(directory, WAL_FILE)) === 0) return info;
  const left = `another process is reading ${directory}, so its files still hold the old records`;
  throw new LogError("locked", `The new key is in force, but ${left}. Stop that process, and rekey again.`);
}
