import { Command } from "commander";
import { inspectLog } from "../../log/inspection";
import { moveLog } from "../../log/maintenance/copy-to-postgres";
import { openPostgresStore } from "../../log/postgres/open";
import { DEFAULT_LOG_NAME, PostgresPlace } from "../../log/postgres/place";
import { withSqliteStore } from "../../log/sqlite/sqlite-store";
import { address, DEFAULT_DATA_DIRECTORY, durableWithoutFsyncFlag, flag, jsonFlag, withExamples } from "../input/flags";
import { print } from "../output";

interface CopyFlags {
  readonly data: string;
  readonly logUrl: string;
  readonly logName: string;
  readonly logDurableWithoutFsync?: boolean;
  readonly movedTo?: string;
  readonly json?: boolean;
}

export function logCopyCommand(): Command {
  const command = new Command("copy")
    .description("move a stopped log into PostgreSQL, and retire its directory")
    .addOption(flag("--data <dir>", "the directory of the log").default(DEFAULT_DATA_DIRECTORY))
    .addOption(flag("--log-url <url>", "the database to move it to").makeOptionMandatory())
    .addOption(flag("--log-name <name>", "its name there").default(DEFAULT_LOG_NAME))
    .addOption(durableWithoutFsyncFlag())
    .addOption(flag("--moved-to <url>", "where a server on the old directory should send callers").argParser(address))
    .addOption(jsonFlag())
    .action(copy);
  return withExamples(command, "unanim log copy --data /var/lib/unanim --log-url postgres://unanim@db/unanim");
}

async function copy(flags: CopyFlags): Promise<void> {
  const place = new PostgresPlace(flags.logUrl, flags.logName, flags.logDurableWithoutFsync);
  const { identity, liveRecordCount } = await withSqliteStore(flags.data, { mustExist: true }, async (source) => {
    const target = await openPostgresStore(place, "create");
    try {
      await moveLog(source, target, flags.movedTo);
      return await inspectLog(target);
    } finally {
      await target.close();
    }
  });
  print(flags, { identity, liveRecordCount, logUrl: place.shownUrl, logName: place.name }, () => [
    `The log ${identity} is now in ${place.location}. Live records: ${liveRecordCount}.`,
    `${flags.data} is retired, and will never serve again.`,
  ]);
}
