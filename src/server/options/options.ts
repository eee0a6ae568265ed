import type { Logger } from "pino";
import type { Limits } from "../../limits";
import type { ClientSecurity } from "../../rpc/channel";
import type { SecurityOptions } from "../security/security";
import type { LogOptions } from "./log-options";

/** The flags of `unanim serve`, with defaults that suit a test: a free port, no HTTP and no output. */
export interface CoordinatorOptions extends SecurityOptions, LogOptions {
  /** The directory of the log. */
  readonly data?: string;
  /** A libpq connection string. With it the log lives there, in place of `data`, and any number of servers can share it. */
  readonly logUrl?: string;
  /** Which of that database's logs. The default is "default". */
  readonly logName?: string;
  /** Accepts a database with `fsync = off`. Only for one whose storage makes every commit durable by other means. */
  readonly logDurableWithoutFsync?: boolean;
  /** How long a silent leader of a cluster keeps the lead. 2,000 by default. */
  readonly leaseMs?: number;
  /** HOST:PORT for gRPC. The default is a free port on loopback. */
  readonly listen?: string;
  /** HOST:PORT for health, metrics and the console, or "off", the default. */
  readonly http?: string;
  /** More host names under which the console answers, such as a proxy's. */
  readonly httpHosts?: readonly string[];
  /** The address at which others reach this server. The default is the one that it listens on. */
  readonly advertise?: string;
  /** How long a stop waits for running transactions before it aborts them. 5,000 by default. */
  readonly drainMs?: number;
  readonly limits?: Partial<Limits>;
  readonly logger?: Logger;
  /** The address of a primary to follow, unless `data` holds the active copy of the log. */
  readonly standbyOf?: string;
  /** How this server identifies itself when it dials another coordinator. */
  readonly peer?: ClientSecurity;
}
