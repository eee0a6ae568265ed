import { OptionNames } from "../input/option-names";
import type { LogInfo, LogRecord, ScanOptions } from "./inspection";
import type { BackupOptions } from "./maintenance/backup";
import { checkCommonOptions, type CommonOptions, type StoreOptions } from "./options";
import { OwnedLog } from "./owned-log";
import { openSqliteStore } from "./sqlite/sqlite-store";
import type { Rebuilders, Storable } from "./storable";
import type { LogStore } from "./store";

export interface TransactionLoggable extends Storable {
  /** The record was found, unreleased, while the log was being opened. */
  onRecovery(log: TransactionLogger): void;
}

export type RecordTypes = Rebuilders<TransactionLoggable>;

export interface OpenOptions extends CommonOptions<TransactionLoggable> {
  readonly directory: string;
}

const OPEN_OPTIONS = new OptionNames<OpenOptions>("TransactionLogger.open()", {
  directory: true,
  types: true,
  url: true,
  checkpointBytes: true,
  key: true,
  archiveDirectory: true,
  archiveSegmentBytes: true,
});

/** Lets this file, and no other, call the private constructor. */
let newLogger: (owned: OwnedLog) => TransactionLogger;

/** A durable, ordered set of records with group commit. One process writes it at a time. */
export class TransactionLogger {
  static {
    newLogger = (owned) => new TransactionLogger(owned);
  }

  /** Random, and the same in every copy of this log. */
  readonly identity: string;

  /** Opens the log in a directory, creating it if need be, and recovers its records. */
  static async open(options: OpenOptions): Promise<TransactionLogger> {
    OPEN_OPTIONS.check(options);
    checkCommonOptions(options);
    const { logger } = await openAndRecover(await openSqliteStore(options.directory), options);
    return logger;
  }

  private constructor(private readonly owned: OwnedLog) {
    this.identity = owned.identity;
  }

  /** Serializes the record now, and later calls its `onDisk` or its `onError`. Returns its position. */
  store(record: TransactionLoggable): number {
    return this.owned.store(record);
  }

  /** The record need not be recovered any more. This reaches the disk with the next write, or within a second. */
  release(record: TransactionLoggable): void {
    this.owned.release(record);
  }

  /** Resolves when all earlier stores and releases are on disk or, given a position, the records up to and at it. */
  flush(upTo?: number): Promise<void> {
    return this.owned.flush(upTo);
  }

  /** Flushes, and gives freed space back to the file system. */
  checkpoint(): Promise<void> {
    return this.owned.checkpoint();
  }

  /** The flushed records that are live on disk, in store order. Space is not given back while a scan is unfinished. */
  scan(options: ScanOptions = {}): AsyncGenerator<LogRecord, void> {
    return this.owned.scan(options);
  }

  /** Writes a verified backup, with all earlier stores and releases, to a new directory. The log carries on. */
  backup(directory: string, options: BackupOptions = {}): Promise<LogInfo> {
    return this.owned.backup(directory, options);
  }

  /** Checkpoints, and then holds the files still until `unfreeze` or for `thawAfterMs` (30 s). Stores wait. */
  freeze(options: { thawAfterMs?: number } = {}): Promise<void> {
    return this.owned.freeze(options);
  }

  /** False if the log was not frozen, as after an automatic thaw: a snapshot taken meanwhile may be unsound. */
  unfreeze(): boolean {
    return this.owned.unfreeze();
  }

  /** Checkpoints, unless the log has failed, and lets go of the log. It may be called again. */
  close(): Promise<void> {
    return this.owned.close();
  }

  /** How many records were found when the log was opened. */
  getInitialRecoveredTransactionTotalCount(): number {
    return this.owned.getInitialRecoveredTransactionTotalCount();
  }

  /** How many of the records found at open have been released since. */
  getRecoveredTransactionCompletionCount(): number {
    return this.owned.getRecoveredTransactionCompletionCount();
  }

  hasTransactionLogRecords(): boolean {
    return this.owned.hasTransactionLogRecords();
  }

  /** Where the log's coordinator now serves, or null if the log has never changed hands to another URL. */
  getMigratedCoordinatorURL(): string | null {
    return this.owned.getMigratedCoordinatorURL();
  }

  /** Where it served before that. */
  getPreviousCoordinatorURL(): string | null {
    return this.owned.getPreviousCoordinatorURL();
  }

  /** Every record before this position has had its `onDisk`. */
  getFirstUnflushedPosition(): number {
    return this.owned.getFirstUnflushedPosition();
  }
}

/** @internal How the server opens a log, on any store. The store and the sinks are closed with it, or if the open fails. */
export async function openOwnedLog(store: LogStore, options: StoreOptions<TransactionLoggable>): Promise<OwnedLog> {
  const { owned } = await openAndRecover(store, options);
  return owned;
}

async function openAndRecover(
  store: LogStore,
  options: StoreOptions<TransactionLoggable>,
): Promise<{ logger: TransactionLogger; owned: OwnedLog }> {
  let logger!: TransactionLogger;
  const owned = await OwnedLog.open(store, options, (log, records) => {
    logger = newLogger(log);
    for (const record of records) record.onRecovery(logger);
  });
  return { logger, owned };
}
