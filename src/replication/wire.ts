import { Refusal, type RefusalCode } from "../refusal";
import { parseAddress } from "../rpc/address";
import { type CallStatus, callStatusOf } from "../rpc/call-status";
import { loadProtos } from "../rpc/definitions";
import type { FailoverDefinition } from "../rpc/generated/unanim/v1/Failover";
import type { LogPosition__Output } from "../rpc/generated/unanim/v1/LogPosition";
import type { ReplicationDefinition } from "../rpc/generated/unanim/v1/Replication";

export type { PrimaryMessage, PrimaryMessage__Output } from "../rpc/generated/unanim/v1/PrimaryMessage";
export type { PrimaryWelcome__Output as Welcome } from "../rpc/generated/unanim/v1/PrimaryWelcome";
export type { StandbyHello__Output as Hello } from "../rpc/generated/unanim/v1/StandbyHello";
export type { StandbyMessage, StandbyMessage__Output } from "../rpc/generated/unanim/v1/StandbyMessage";
export type { TookOver__Output as TookOver } from "../rpc/generated/unanim/v1/TookOver";

export type LogPosition = LogPosition__Output;

export const REPLICATION_VERSION = 1;
/** How a primary ends the stream of a standby that it has let go, once that is on its disk. */
export const DETACHED = "the operator has detached this standby";

const definitions = loadProtos("replication.proto");
export const replicationService = definitions["unanim.v1.Replication"] as unknown as ReplicationDefinition;
export const failoverService = definitions["unanim.v1.Failover"] as unknown as FailoverDefinition;

/** A refusal that trying again will not mend, until somebody changes something. */
export function replicationRefusal(reason: string): Refusal {
  return new Refusal("FAILED_PRECONDITION", reason);
}

export function hasCode(status: CallStatus, code: RefusalCode): boolean {
  return status.code === callStatusOf(new Refusal(code, "")).code;
}

/** Checks the first message of the other side. Its URL will be given to clients. */
export function checkGreeting({ version, url }: { version: number; url: string }, sender: "primary" | "standby"): void {
  if (version !== REPLICATION_VERSION) {
    const versions = `version ${version} of the replication protocol, and its peer version ${REPLICATION_VERSION}`;
    throw replicationRefusal(`the ${sender} speaks ${versions}; run the same release on both`);
  }
  try {
    if (url === url.trim() && parseAddress(url)) return;
  } catch {
    // Reported below.
  }
  throw replicationRefusal(`the ${sender} advertises something that is not an address`);
}

export function positionOf({ identity, epochNumber, epochId, sequence }: LogPosition): LogPosition {
  return { identity, epochNumber, epochId, sequence };
}
