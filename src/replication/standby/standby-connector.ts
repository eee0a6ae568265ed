import { newCopyId } from "../../log/writer/epoch-start";
import { Refusal } from "../../refusal";
import { RepeatingWarnings } from "../../repeating-warnings";
import { type CallStatus, callStatusOf } from "../../rpc/call-status";
import type { Status } from "../../rpc/messages";
import type { Timer } from "../../runtime";
import { messageOf, toError } from "../../text";
import type { ReplicationDependencies } from "../dependencies";
import { hasCode, replicationRefusal } from "../wire";
import type { InactiveCopy } from "./inactive-copy";
import { StreamEnded } from "./inbox";
import { StandbySession, type StandbySessionEnd } from "./standby-session";

const RETRY_MS = 200;
const RETRY_AFTER_REFUSAL_MS = 1000;

/** Keeps a copy caught up with the primary at an address: dials it, and dials again for as long as it takes. */
export class StandbyConnector {
  /** Why the primary is not being followed. */
  problem = "it has not been reached yet";
  private readonly copyId: string;
  private readonly finished: Promise<void>;
  private readonly warnings: RepeatingWarnings;
  private session: StandbySession | undefined;
  private pause: (Timer & { end(): void }) | undefined;
  private lastLag = 0;
  private stopped = false;

  /** `onChange` is called when the connection or the copy's role has changed. */
  constructor(
    private readonly deps: ReplicationDependencies,
    private readonly copy: InactiveCopy,
    readonly address: string,
    private readonly onChange: () => void,
  ) {
    this.warnings = new RepeatingWarnings(deps.settings);
    // A retired copy never serves again. What replaces it is a new copy.
    this.copyId = copy.state?.kind === "standby" ? copy.state.id : newCopyId(deps.settings.runtime);
    this.finished = this.run().catch((error) => deps.fail(toError(error)));
  }

  /** The primary's own URL, while it is heard or what it sent is being written. */
  get primaryUrl(): string | undefined {
    return this.session?.primaryUrl;
  }

  status(): Status["replication"] {
    return {
      peer: this.primaryUrl ?? this.address,
      connected: this.primaryUrl !== undefined,
      lagBatches: this.primaryUrl === undefined ? this.lastLag : this.session?.lagBatches,
      promotable: this.copy.isPromotable,
    };
  }

  /** Resolves when the copy is no longer being written. */
  stop(): Promise<void> {
    this.stopped = true;
    this.session?.close();
    this.pause?.cancel();
    this.pause?.end();
    return this.finished;
  }

  private async run(): Promise<void> {
    const { runtime, logger } = this.deps.settings;
    // Lets the constructor return first.
    await Promise.resolve();
    while (!this.stopped) {
      const end = await this.followOnce();
      if (this.stopped) return;
      if (end === "detached") {
        this.problem = "the operator has detached this standby; restart it to follow again";
        logger.warn({ primary: this.address }, "detached by the operator");
      } else if (end !== "handed-over") {
        this.problem = end.message;
        const entry = { primary: this.address, reason: end.message };
        if (isOutage(end)) this.warnings.log("warn", entry, "the primary cannot be reached");
        else this.warnings.log("error", entry, "the primary cannot be followed");
      }
      this.onChange();
      if (typeof end === "string" || this.stopped) return;
      await new Promise<void>((resolve) => {
        const timer = runtime.after(isOutage(end) ? RETRY_MS : RETRY_AFTER_REFUSAL_MS, resolve);
        this.pause = { cancel: () => timer.cancel(), end: resolve };
      });
    }
  }

  private async followOnce(): Promise<StandbySessionEnd | CallStatus> {
    let session: StandbySession;
    try {
      session = this.session = new StandbySession(this.deps, this.copy, this.copyId, this.address);
    } catch (error) {
      return callStatusOf(replicationRefusal(messageOf(error)));
    }
    try {
      return await session.run((step) => {
        if (step === "promotable") {
          this.problem = "";
          this.warnings.reset();
          this.deps.settings.logger.info({ primary: this.address }, "level with the primary, and promotable");
        }
        this.onChange();
      });
    } catch (error) {
      if (error instanceof StreamEnded) return error.status;
      if (error instanceof Refusal) return callStatusOf(error);
      throw error;
    } finally {
      if (session.primaryUrl !== undefined) this.lastLag = session.lagBatches;
      this.session = undefined;
    }
  }
}

function isOutage(status: CallStatus): boolean {
  return hasCode(status, "UNAVAILABLE");
}
