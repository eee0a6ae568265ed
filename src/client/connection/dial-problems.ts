import { status } from "@grpc/grpc-js";
import type { CallStatus } from "../../rpc/call-status";
import { UnanimError } from "../errors";
import { fromGrpc } from "../failures";
import type { ClientSettings } from "../settings";

/** Why each server did not serve, since a stream was last established. */
export class DialProblems {
  private readonly latest = new Map<string, CallStatus>();
  private readonly unreported = new Map<string, CallStatus>();

  constructor(private readonly settings: ClientSettings) {}

  add(url: string, callStatus: CallStatus, wasEstablished: boolean): void {
    const isNews =
      this.latest.get(url)?.code !== callStatus.code && (wasEstablished || callStatus.movedTo === undefined);
    this.latest.set(url, callStatus);
    if (isNews) this.unreported.set(url, callStatus);
  }

  /** Separate from `add`, because the application need not hear of a broken stream whose session is then resumed. */
  report(): void {
    const problems = [...this.unreported];
    this.unreported.clear();
    for (const [url, callStatus] of problems)
      this.settings.report(fromGrpc(callStatus).code, `no connection to ${url}: ${callStatus.message}`);
  }

  clear(): void {
    this.latest.clear();
    this.unreported.clear();
  }

  denial(): UnanimError | undefined {
    const denial = [...this.latest.values()].find(
      ({ code }) => code === status.UNAUTHENTICATED || code === status.PERMISSION_DENIED,
    );
    return denial && fromGrpc(denial);
  }

  timedOut(): UnanimError {
    const problems = [...this.latest].map(([url, { message }]) => `; ${url}: ${message}`).join("");
    return new UnanimError("UNAVAILABLE", `no coordinator answered in time${problems}`);
  }
}
