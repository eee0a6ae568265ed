import { every, systemRuntime } from "../../runtime";
import { LogError } from "../errors";
import type { LogStore } from "../store";
import { LogConnection } from "./connection";
import type { PostgresPlace } from "./place";
import { PostgresLease } from "./postgres-lease";
import { PostgresStore } from "./postgres-store";
import { isRegistered, register } from "./schema";

const SETUP_TIMEOUT_MS = 10_000;
const TOOL_TIMEOUT_MS = 60_000;
const TOOL_LEASE_MS = 10_000;

type PostgresAccess = "read" | "write" | "create";

/** Checks the database and its schema, and with "create" makes whatever the log lacks. */
export async function preparePlace(place: PostgresPlace, access: PostgresAccess): Promise<void> {
  const options = { place, timeoutMs: SETUP_TIMEOUT_MS, readOnly: access === "read", checksPooler: true };
  const connection = new LogConnection(options, "one-session");
  try {
    if (access !== "create" && !(await isRegistered(connection, place))) {
      throw new LogError("no-log", `There is no log in ${place.location}. Check the URL and the log's name.`);
    }
    if (access !== "read") await register(connection, place);
  } finally {
    connection.close();
  }
}

/** Opens a log for a tool. Unless it only reads, it holds the lease until it closes, and no server leads meanwhile. */
export async function openPostgresStore(place: PostgresPlace, access: PostgresAccess): Promise<LogStore> {
  await preparePlace(place, access);
  if (access === "read") return new PostgresStore({ place, timeoutMs: TOOL_TIMEOUT_MS, readOnly: true });

  const lease = new PostgresLease(place, null, TOOL_LEASE_MS);
  try {
    if (!(await lease.acquire())) {
      const holder = (await lease.read()).url;
      const who = holder === null ? "another command" : `the coordinator at ${holder}`;
      const advice = "Stop every coordinator of this log, and try again. A dead one's lease runs out within seconds.";
      throw new LogError("locked", `The log in ${place.location} is in use by ${who}. ${advice}`);
    }
  } catch (error) {
    lease.close();
    throw error;
  }
  // A tool that loses its lease is fenced by the next owner's epoch, like anyone else.
  const renewal = every(systemRuntime, TOOL_LEASE_MS / 4, () => void lease.renew().catch(() => undefined));
  const afterClose = async (): Promise<void> => {
    renewal.cancel();
    await lease.release().catch(() => undefined);
    lease.close();
  };
  return new PostgresStore({ place, timeoutMs: TOOL_TIMEOUT_MS, claim: lease, afterClose });
}
