import { OptionNames } from "../input/option-names";
import type { ScanOptions } from "./inspection";
import type { BackupOptions } from "./maintenance/backup";
import type { ReaderOptions } from "./maintenance/log-reader";
import type { MarkIncompleteOptions } from "./maintenance/mark-incomplete";
import type { PruneOptions } from "./maintenance/prune";
import type { RekeyOptions } from "./maintenance/rekey";
import type { RestoreOptions } from "./maintenance/restore";
import type { OpenOptions } from "./options";

export const OPEN_OPTIONS = new OptionNames<OpenOptions>("TransactionLogger.open()", {
  directory: true,
  types: true,
  url: true,
  checkpointBytes: true,
  key: true,
  archiveDirectory: true,
  archiveSegmentBytes: true,
});

export const READER_OPTIONS = new OptionNames<ReaderOptions>("LogReader.open()", { directory: true, key: true });

export const SCAN_OPTIONS = new OptionNames<ScanOptions>("scan()", { from: true, to: true, types: true });

export const BACKUP_OPTIONS = new OptionNames<BackupOptions>("backup()", { onProgress: true, signal: true });

export const RESTORE_OPTIONS = new OptionNames<RestoreOptions>("restoreLog()", {
  backup: true,
  directory: true,
  archiveDirectory: true,
  archiveIsComplete: true,
  toSegment: true,
  successorIsLost: true,
});

export const REKEY_OPTIONS = new OptionNames<RekeyOptions>("rekeyLog()", { directory: true, key: true, newKey: true });

export const PRUNE_OPTIONS = new OptionNames<PruneOptions>("pruneArchive()", { archiveDirectory: true, backup: true });

export const MARK_OPTIONS = new OptionNames<MarkIncompleteOptions>("markIncomplete()", {
  directory: true,
  fromEpoch: true,
});
