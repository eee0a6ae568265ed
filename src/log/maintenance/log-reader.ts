import { OptionNames } from "../../input/option-names";
import { systemRuntime } from "../../runtime";
import { noLog } from "../errors";
import { cipherFor, requireKey } from "../format/cipher";
import { withView } from "../format/contents";
import { decodeHead, type Head } from "../format/head";
import { inspectLog, type LogInfo, type LogRecord, type ScanOptions, scanRecords } from "../inspection";
import { openSqliteStore } from "../sqlite/sqlite-store";
import type { LogStore } from "../store";
import { type BackupOptions, writeBackup } from "./backup";

export interface ReaderOptions {
  /** A log, in use or not, or a backup. */
  readonly directory: string;
  /** Only `scan` needs the key of an encrypted log. */
  readonly key?: Uint8Array;
}

const READER_OPTIONS = new OptionNames<ReaderOptions>("LogReader.open()", { directory: true, key: true });

/** Lets this file, and no other, call the private constructor. */
let newReader: (store: LogStore, head: Head, key: Uint8Array | undefined) => LogReader;

/** A log opened for reading only: no lock, no epoch, no recovery and no write, so it works on read-only media. */
export class LogReader {
  static {
    newReader = (store, head, key) => new LogReader(store, head, key);
  }

  static async open(options: ReaderOptions): Promise<LogReader> {
    READER_OPTIONS.check(options);
    const { directory, key } = options;
    return openLogReader(await openSqliteStore(directory, { readOnly: true }), key);
  }

  private constructor(
    private readonly store: LogStore,
    private readonly head: Head,
    private readonly key: Uint8Array | undefined,
  ) {}

  /** Checks every row, and describes the log. Rejects with "damaged" if anything is amiss. */
  verify(): Promise<LogInfo> {
    return inspectLog(this.store, this.key);
  }

  /** The live records, in the order in which they were stored. */
  async *scan(options: ScanOptions = {}): AsyncGenerator<LogRecord, void> {
    yield* scanRecords(this.store, cipherFor(this.head, this.key, systemRuntime), options);
  }

  backup(directory: string, options?: BackupOptions): Promise<LogInfo> {
    return withView(this.store, (view) => writeBackup(view, directory, options));
  }

  close(): Promise<void> {
    return this.store.close();
  }
}

/** @internal Reads any store. The store is closed with the reader, or if the open fails. */
export async function openLogReader(store: LogStore, key: Uint8Array | undefined): Promise<LogReader> {
  try {
    const state = await store.readState();
    if (!state) throw noLog(store.location);
    const head = decodeHead(state.head);
    if (key !== undefined) requireKey(head, key);
    return newReader(store, head, key);
  } catch (error) {
    await store.close();
    throw error;
  }
}
