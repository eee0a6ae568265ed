import { connect } from "node:net";
import { readRetirement } from "../../log/maintenance/restore";
import { successorMayLive } from "../../log/maintenance/retired-copy";
import { parseAddress } from "../../rpc/address";
import { grpcTransport } from "../../rpc/transport";
import { messageOf } from "../../text";
import { CommandFailure } from "../failure";
import { type DialFlags, dialSecurity } from "../remote/dial-flags";

const TIMEOUT_MS = 3000;

/**
 * Whether a retired copy may be restored: refuses if its successor has the log, and asks for the operator's
 * confirmation if something is there that will not say. False for a copy that is not retired.
 */
export async function checkSuccessor(source: string, flags: DialFlags & { successorLost?: boolean }): Promise<boolean> {
  const retirement = await readRetirement(source);
  if (!retirement) return false;
  const { identity, movedTo } = retirement;
  // A log that moved into PostgreSQL outlives every one of its servers.
  if (movedTo === undefined || retirement.isInPostgres) {
    if (flags.successorLost) return true;
    throw successorMayLive(source, movedTo);
  }
  const status = await grpcTransport(dialSecurity(flags))
    .askStatus(movedTo, TIMEOUT_MS)
    // A server answers before it has opened its log. Only a standby can be without one after that.
    .then((status) => (status.logId || status.role === "standby" ? status : (status.notServingReason ?? "no log id")))
    .catch((error: unknown) => messageOf(error));
  if (typeof status !== "string") {
    if (status.logId !== identity) return true;
    const risk = "Two servers with one log give two answers, so nothing was restored";
    const found =
      status.role === "migrated" ? `has handed the log on to ${status.migratedCoordinatorUrl}` : "still has the log";
    throw new CommandFailure("failed", `${source} was retired, and its successor at ${movedTo} ${found}. ${risk}`);
  }
  if (flags.successorLost || (await refusesConnections(movedTo))) return true;
  throw new CommandFailure(
    "failed",
    `${source} was retired, and its successor at ${movedTo} may still have the log: asking it failed (${status}). ` +
      "Try again, with any flags that dialling it needs. If it is lost for good, confirm that with --successor-lost",
  );
}

/** Silence proves less: the successor may be serving on the other side of a partition. */
function refusesConnections(url: string): Promise<boolean> {
  const socket = connect({ ...parseAddress(url), timeout: TIMEOUT_MS });
  return new Promise<boolean>((resolve) => {
    socket.once("error", (error: NodeJS.ErrnoException) => resolve(error.code === "ECONNREFUSED"));
    socket.once("connect", () => resolve(false)).once("timeout", () => resolve(false));
  }).finally(() => socket.destroy());
}
