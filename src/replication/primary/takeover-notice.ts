import type { OwnedLog } from "../../log/owned-log";
import { Refusal } from "../../refusal";
import type { CallStatus } from "../../rpc/call-status";
import type { Timer } from "../../runtime";
import type { ReplicationDependencies } from "../dependencies";
import { dialPrimary, type PrimaryPeer } from "../peer";
import { hasCode, positionOf, REPLICATION_VERSION } from "../wire";

const FIRST_RETRY_MS = 50;
const LONGEST_RETRY_MS = 1000;

/**
 * Tells the former primary, whenever it can be reached, that this copy has taken over, so that it retires and redirects
 * its clients. Safety does not rest on this: a primary announces nothing without its standby.
 */
export function announceTakeover(
  { url: ownUrl, dial, settings: { runtime, logger } }: ReplicationDependencies,
  url: string,
  log: OwnedLog,
  answered: () => void,
): Timer {
  const position = positionOf(log.flushedHead);
  const tookOver = { version: REPLICATION_VERSION, copyId: log.copy.id, url: ownUrl, position };
  let peer: PrimaryPeer | undefined;
  let timer: Timer | undefined;
  let delayMs = FIRST_RETRY_MS;
  let cancelled = false;

  const cancel = (): void => {
    cancelled = true;
    timer?.cancel();
    peer?.close(new Refusal("UNAVAILABLE", "there is no more to say"));
  };
  const finish = (): void => {
    cancel();
    answered();
  };
  const retry = (): void => {
    timer = runtime.after(delayMs, attempt);
    delayMs = Math.min(2 * delayMs, LONGEST_RETRY_MS);
  };
  const ended = (status: CallStatus): void => {
    if (cancelled) return;
    if (!hasCode(status, "FAILED_PRECONDITION")) return retry();
    logger.error({ formerPrimary: url, reason: status.message }, "the former primary has not stepped down");
    finish();
  };
  const attempt = (): void => {
    try {
      peer = dialPrimary({ runtime, dial, url }, { message: ({ steppedDown }) => steppedDown && finish(), ended });
      peer.send({ tookOver });
    } catch {
      retry();
    }
  };
  attempt();
  return { cancel };
}
