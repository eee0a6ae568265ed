import { spawnSync } from "node:child_process";
import { existsSync, realpathSync } from "node:fs";
import { homedir } from "node:os";
import { join } from "node:path";
import { findProgram, findPrograms } from "./find-program";

/** A list repeats the option, `true` gives it with no value, and `false` leaves it out. */
export type MysqlSettings = Record<string, string | number | boolean | readonly string[]>;

export const PASSWORD = "rig-password";

/** What differs between MySQL and MariaDB. */
export interface Flavor {
  readonly name: "mysql" | "mariadb";
  /** What to install. */
  readonly needs: string;
  /** The server program, if it is installed. */
  program(): string | undefined;
  /** The command that fills an empty data folder and runs the SQL in `sqlFile`, less the options common to both. */
  initializer(program: string, sqlFile: string): { program: string; args: string[] };
  readonly accountsSql: string;
  /** Needed both to fill the data folder and to run on it. */
  readonly fileSettings: MysqlSettings;
  readonly settings: MysqlSettings;
  readonly fastSettings: MysqlSettings;
  /** The driver's options without which it cannot log in. */
  readonly login: { allowPublicKeyRetrieval?: boolean };
  /** Holds commits back until the connection ends, where a copy taken in the middle of one would not recover. */
  readonly beforeCopySql: string;
  readonly readOnly: string;
  /** The words for the two sides in the names of semi-synchronous variables and plugins. */
  readonly source: string;
  readonly replica: string;
  followSql(port: number): string;
  /** The variable with the position of all that the server has written. */
  readonly writtenPosition: string;
  /** The column of SHOW REPLICA STATUS with the position of all that the replica has received. */
  readonly receivedPosition: string;
  /** An expression that is true once the replica has applied that position. */
  applied(position: string): string;
}

export const MARIADB: Flavor = {
  name: "mariadb",
  needs: "MariaDB (mariadb-server)",
  program: () => findProgram("mariadb-install-db") && findProgram("mariadbd"),
  initializer: (_, sqlFile) => ({
    program: findProgram("mariadb-install-db") ?? "mariadb-install-db",
    args: [
      "--skip-test-db",
      "--skip-name-resolve",
      "--auth-root-authentication-method=normal",
      `--extra-file=${sqlFile}`,
    ],
  }),
  accountsSql: `FLUSH PRIVILEGES;
    ALTER USER root@localhost IDENTIFIED BY '${PASSWORD}', root@'127.0.0.1' IDENTIFIED BY '${PASSWORD}';`,
  fileSettings: { innodb_log_file_size: "16M" },
  settings: {
    sync_binlog: 1,
    binlog_format: "ROW",
    log_slave_updates: 1,
    rpl_semi_sync_master_wait_point: "AFTER_SYNC",
  },
  fastSettings: { debug_no_sync: 1 },
  login: {},
  beforeCopySql: "BACKUP STAGE START; BACKUP STAGE BLOCK_COMMIT; FLUSH LOCAL ENGINE LOGS",
  readOnly: "read_only",
  source: "master",
  replica: "slave",
  followSql: (port) => `SET GLOBAL gtid_slave_pos = @@gtid_binlog_pos;
    CHANGE MASTER TO MASTER_HOST = '127.0.0.1', MASTER_PORT = ${port}, MASTER_USER = 'root',
      MASTER_PASSWORD = '${PASSWORD}', MASTER_USE_GTID = slave_pos, MASTER_CONNECT_RETRY = 1`,
  writtenPosition: "gtid_binlog_pos",
  receivedPosition: "Gtid_IO_Pos",
  applied: (position) => `MASTER_GTID_WAIT('${position}', 0) = 0`,
};

/** Where .ci/run installs MySQL. Root's home is closed to the account that runs the server. */
const MYSQL_CACHE = join(process.getuid?.() === 0 ? "/var/cache" : join(homedir(), ".cache"), "unanim/mysql-8.4/bin");

/** MariaDB installs a `mysqld` too. */
function isMysql(program: string): boolean {
  if (!existsSync(program)) return false;
  const { status, stdout } = spawnSync(program, ["--no-defaults", "--version"], { encoding: "utf8" });
  return status === 0 && !stdout.includes("MariaDB");
}

let mysqlProgram: string | undefined;

function findMysql(wish: string | undefined): string | undefined {
  const candidates = wish ? [join(wish, "mysqld")] : [join(MYSQL_CACHE, "mysqld"), ...findPrograms("mysqld")];
  const found = candidates.find(isMysql);
  if (wish && !found) throw new Error(`RIG_MYSQL must be a folder with MySQL's mysqld: ${wish}`);
  return found && realpathSync(found);
}

export const MYSQL: Flavor = {
  name: "mysql",
  needs: "MySQL 8.4 (.ci/install puts it in place, or name its bin folder in RIG_MYSQL)",
  program: () => (mysqlProgram ??= findMysql(process.env.RIG_MYSQL)),
  initializer: (program, sqlFile) => ({
    program,
    args: ["--initialize-insecure", "--skip-log-bin", `--init-file=${sqlFile}`],
  }),
  accountsSql: `ALTER USER root@localhost IDENTIFIED BY '${PASSWORD}';
    CREATE USER root@'127.0.0.1' IDENTIFIED BY '${PASSWORD}';
    GRANT ALL ON *.* TO root@'127.0.0.1' WITH GRANT OPTION;`,
  fileSettings: { innodb_redo_log_capacity: "16M" },
  settings: { mysqlx: "OFF", gtid_mode: "ON", enforce_gtid_consistency: "ON" },
  fastSettings: {},
  login: { allowPublicKeyRetrieval: true },
  beforeCopySql: "DO 0",
  readOnly: "super_read_only",
  source: "source",
  replica: "replica",
  followSql: (port) => `CHANGE REPLICATION SOURCE TO SOURCE_HOST = '127.0.0.1', SOURCE_PORT = ${port},
    SOURCE_USER = 'root', SOURCE_PASSWORD = '${PASSWORD}', SOURCE_AUTO_POSITION = 1, GET_SOURCE_PUBLIC_KEY = 1,
    SOURCE_CONNECT_RETRY = 1, SOURCE_RETRY_COUNT = 86400`,
  writtenPosition: "gtid_executed",
  receivedPosition: "Retrieved_Gtid_Set",
  applied: (position) => `GTID_SUBSET('${position}', @@GLOBAL.gtid_executed)`,
};
