import { type Command, Option } from "commander";
import { type BackupOptions, type BackupProgress, type LogInfo, LogReader } from "../../log/index";
import { writeBackup } from "../../log/maintenance/backup";
import { openChannel } from "../../rpc/channel";
import { logAdminService, type ReceivedBackupPart } from "../../rpc/log-admin";
import { CommandFailure } from "../failure";
import { withExamples } from "../input/flags";
import { print } from "../output";
import { remoteCommand, remoteFailure, type RemoteFlags, securityOf, withOwner } from "../remote/call";
import { forDirectoriesOnly } from "./directories-only";

const SILENCE_MS = 60_000;

interface BackupFlags extends RemoteFlags {
  readonly from?: string;
}

export function backupCommand(): Command {
  const command = forDirectoriesOnly(remoteCommand("backup"))
    .description("write a verified backup of a server's log, while commits go on")
    .argument("<dir>", "a new or empty directory on this host")
    .addOption(new Option("--from <dir>", "read this log directory instead of asking a server"))
    .action(backUp);
  return withExamples(
    command,
    "unanim backup /backups/monday",
    "unanim backup /backups/monday --from /var/lib/unanim --json",
  );
}

async function backUp(directory: string, flags: BackupFlags): Promise<void> {
  const controller = new AbortController();
  for (const signal of ["SIGINT", "SIGTERM", "SIGHUP"]) process.once(signal, () => controller.abort());
  const options = { signal: controller.signal, onProgress: flags.json ? undefined : progressPrinter() };
  const info = await (flags.from === undefined
    ? withOwner(flags, (url) => fromServer(url, flags, directory, options))
    : fromDirectory(flags.from, directory, options));
  print(flags, info, () => [
    `Backed up the log ${info.identity} to ${directory}, and verified it: ${info.liveRecordCount} live record(s).`,
  ]);
}

/** A line for each tenth of the way. */
function progressPrinter(): (progress: BackupProgress) => void {
  let lastTenth = 0;
  return ({ copiedRows, totalRows }) => {
    const tenth = Math.floor((10 * copiedRows) / totalRows);
    if (tenth > lastTenth) process.stderr.write(`copied ${copiedRows} of ${totalRows} rows\n`);
    lastTenth = tenth;
  };
}

async function fromDirectory(source: string, directory: string, options: BackupOptions): Promise<LogInfo> {
  const reader = await LogReader.open({ directory: source });
  return reader.backup(directory, options).finally(() => reader.close());
}

async function fromServer(
  url: string,
  flags: RemoteFlags,
  directory: string,
  options: BackupOptions,
): Promise<LogInfo> {
  if (options.signal?.aborted) throw new CommandFailure("failed", "the backup was cancelled");
  // A page ends after the row that fills it, however large that row is.
  const { client, metadata } = openChannel(url, securityOf(flags), { "grpc.max_receive_message_length": -1 });
  const { path, requestSerialize, responseDeserialize } = logAdminService.Backup;
  const call = client.makeServerStreamRequest(path, requestSerialize, responseDeserialize, {}, metadata);
  const parts = call.on("error", () => undefined)[Symbol.asyncIterator]() as AsyncIterator<ReceivedBackupPart, void>;
  const cancel = (): void => call.cancel();
  options.signal?.addEventListener("abort", cancel);

  /** Undefined at the end. */
  async function nextPart(): Promise<ReceivedBackupPart | void> {
    const silence = new CommandFailure("unreachable", `${url} sent nothing for ${SILENCE_MS / 1000} s`);
    const timer = setTimeout(() => call.destroy(silence), SILENCE_MS);
    try {
      return (await parts.next()).value;
    } catch (error) {
      if (options.signal?.aborted) throw new CommandFailure("failed", "the backup was cancelled");
      throw error === silence ? silence : remoteFailure(url, error);
    } finally {
      clearTimeout(timer);
    }
  }

  try {
    const first = await nextPart();
    if (!first) throw new CommandFailure("failed", `${url} sent no backup`);
    const readPage = async (): Promise<Uint8Array> => (await nextPart())?.page ?? new Uint8Array();
    return await writeBackup({ head: first.head, copy: first.copyState, readPage }, directory, options);
  } catch (error) {
    const { cause } = error as Error;
    throw cause instanceof CommandFailure ? cause : error;
  } finally {
    options.signal?.removeEventListener("abort", cancel);
    cancel();
    client.close();
  }
}
