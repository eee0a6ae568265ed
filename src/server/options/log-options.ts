import { parseLogId } from "../../log/expected-log";
import { readKeyFile } from "../../log/key-file";
import type { OpenOptions } from "../../log/transaction-logger";

export interface LogOptions {
  /** The id of this server's log. Any other log is refused, and none is created. An empty standby may copy this one. */
  readonly expectLog?: string;
  /** A file with the log's encryption key. A new log is encrypted with it; an existing log must have been. */
  readonly keyFile?: string;
  /** Every batch also goes to this directory before it is announced, so that a backup can be rolled forward. */
  readonly archiveDir?: string;
  /** The size at which the archive starts a new file. 16 MiB by default. */
  readonly archiveSegmentBytes?: number;
  /** The volume of writes after which a checkpoint runs by itself. 10 MiB by default. */
  readonly checkpointBytes?: number;
  /** Serves the log for looking only: it is not changed, and no client or participant is answered. */
  readonly readOnly?: boolean;
}

export interface LogSettings extends Pick<
  OpenOptions,
  "key" | "archiveDirectory" | "archiveSegmentBytes" | "checkpointBytes"
> {
  readonly expectLog?: string;
}

/** What every mode passes on when it opens the log. It reads the key file, so call it once, at the start. */
export function logSettingsOf(options: LogOptions): LogSettings {
  const { keyFile, archiveDir, archiveSegmentBytes, checkpointBytes } = options;
  const expectLog = options.expectLog === undefined ? undefined : parseLogId(options.expectLog);
  const key = keyFile === undefined ? undefined : readKeyFile(keyFile);
  return { key, expectLog, archiveDirectory: archiveDir, archiveSegmentBytes, checkpointBytes };
}
