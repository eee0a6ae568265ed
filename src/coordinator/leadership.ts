import { isLogError } from "../log/errors";
import type { Notice } from "../log/lease";
import type { StoreOptions } from "../log/options";
import type { OwnedLog } from "../log/owned-log";
import type { LogStore } from "../log/store";
import { openOwnedLog, type RecordTypes } from "../log/transaction-logger";
import type { RepeatingWarnings } from "../repeating-warnings";
import type { Timer } from "../runtime";
import { messageOf, toError } from "../text";
import { Coordinator, type CoordinatorSettings } from "./coordinator";
import { noticeOf, type RewindWatch } from "./rewind-watch";
import type { ServingState } from "./serving-state";

export interface LeadershipDependencies {
  readonly servingState: ServingState;
  /** This server's advertised URL. */
  readonly url: string;
  readonly settings: CoordinatorSettings;
  /** Called for each epoch. The store is closed with that epoch's log. */
  readonly openStore: () => Promise<LogStore>;
  readonly logOptions?: Pick<StoreOptions, "key" | "checkpointBytes" | "expectLog">;
  /** Called for a fault that another try cannot mend, such as a damaged log. It should stop the server. */
  readonly fail: (error: Error) => void;
  readonly rewinds: RewindWatch;
  /** Shared by successive leaderships, since the same fault may end one after another. */
  readonly warnings: RepeatingWarnings;
}

/**
 * One unbroken hold on the lease. It opens the log, opens it again after a failed write, and serves only while it is
 * sure that the lease has not run out.
 */
export class Leadership {
  /** Resolves when the latest attempt to open the log has ended, either way. */
  opened: Promise<void>;
  /** The log could not be opened, so another server should have a try. */
  hasGivenUp = false;
  private coordinator: Coordinator | undefined;
  /** Fires when the lease may have run out. Undefined from then until the next renewal. */
  private expiryTimer: Timer | undefined;
  private reopenOnRenewal = false;
  private ended = false;

  constructor(
    private readonly deps: LeadershipDependencies,
    sureUntil: number,
  ) {
    this.extendTo(sureUntil);
    this.opened = this.open();
  }

  get isSure(): boolean {
    return this.expiryTimer !== undefined;
  }

  get notice(): Notice | undefined {
    return this.coordinator && noticeOf(this.coordinator.log);
  }

  /**
   * `sureUntil` must be counted from before the lease was asked for. The database starts counting later, so this server
   * stops serving before another can take the lease.
   */
  extendTo(sureUntil: number): void {
    const { runtime } = this.deps.settings;
    if (sureUntil <= runtime.now()) return;
    const wasSure = this.isSure;
    this.expiryTimer?.cancel();
    this.expiryTimer = runtime.after(sureUntil - runtime.now(), () => {
      this.expiryTimer = undefined;
      this.deps.warnings.log("warn", {}, "the lease was not renewed in time");
      this.updateServingState();
    });
    if (!wasSure) this.updateServingState();
    if (this.reopenOnRenewal) this.opened = this.opened.then(() => this.open());
    this.reopenOnRenewal = false;
  }

  /** Stops answering at once, and resolves when the log is closed. The caller updates the `ServingState`. */
  async end(): Promise<void> {
    this.ended = true;
    this.expiryTimer?.cancel();
    await Promise.all([this.closeLog(), this.opened]);
  }

  private updateServingState(): void {
    const { coordinator, deps } = this;
    if (!coordinator) return;
    if (this.isSure) deps.servingState.serve(coordinator);
    else deps.servingState.suspend(coordinator, "this server could not renew its lease, and may no longer lead");
  }

  private async open(): Promise<void> {
    const { settings, warnings } = this.deps;
    if (this.ended) return;
    try {
      const coordinator = await Coordinator.open((types) => this.openLog(types), settings);
      this.coordinator = coordinator;
      if (this.ended) return await this.closeLog();
      coordinator.onFailure((error) => this.onFailure(error));
      this.updateServingState();
    } catch (error) {
      this.hasGivenUp = true;
      if (isTransient(error)) warnings.log("warn", { problem: messageOf(error) }, "cannot open the log");
      else this.deps.fail(toError(error));
    }
  }

  private async openLog(types: RecordTypes): Promise<OwnedLog> {
    const { openStore, logOptions, url, settings, rewinds } = this.deps;
    const store = await openStore();
    const markIncomplete = await rewinds.firstEpochToMark(store).catch(async (error: unknown) => {
      await store.close();
      throw error;
    });
    const options = {
      ...logOptions,
      types,
      url,
      runtime: settings.runtime,
      withEpoch: { markIncomplete, keyed: true },
    };
    const log = await openOwnedLog(store, options);
    rewinds.accept(noticeOf(log));
    if (markIncomplete !== undefined) {
      settings.logger.error({ fromEpoch: markIncomplete }, "the log's database has lost writes; marked it incomplete");
    }
    return log;
  }

  private onFailure(error: Error): void {
    this.opened = this.closeLog();
    if (!isTransient(error)) return this.deps.fail(error);
    this.deps.warnings.log("warn", { problem: messageOf(error) }, "a write to the log failed");
    // Reopen only after the next renewal. If another server has the lease by now, a new epoch from this one would fence
    // the rightful leader.
    this.reopenOnRenewal = true;
  }

  private async closeLog(): Promise<void> {
    const { coordinator } = this;
    if (!coordinator) return;
    this.coordinator = undefined;
    this.deps.rewinds.see(noticeOf(coordinator.log));
    // A close that fails is no worse than a crash, which the next owner recovers from.
    await coordinator.close().catch(() => undefined);
  }
}

function isTransient(error: unknown): boolean {
  return isLogError(error, "io") || isLogError(error, "fenced");
}
