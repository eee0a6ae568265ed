import type { Logger } from "pino";
import type { ServingState } from "../../coordinator/serving-state";
import type { Head } from "../../log/format/head";
import type { OwnedLog } from "../../log/owned-log";
import { every, type Runtime, type Timer } from "../../runtime";
import { messageOf } from "../../text";
import type { CoordinatorOptions } from "../options/options";
import { Probe, ScratchFile } from "./probes";

const CHECK_MS = 500;
/** A log that has had no write for this long is probed. */
const IDLE_MS = 3000;
/** A write that takes this long counts as hanging. With the two above, a fault shows within 10 s. */
const STALL_MS = 5000;

/** Whether this server could commit now: it serves, and its log can be written. */
export class Readiness {
  private readonly listeners: (() => void)[] = [];
  private readonly logProbe: Probe;
  private readonly archiveProbe: Probe;
  private readonly logFile: ScratchFile | undefined;
  private readonly archiveFile: ScratchFile | undefined;
  private standbyProblem = (): string | undefined => undefined;
  private timer: Timer | undefined;
  private lastHead: Head | undefined;
  private quietSince = 0;
  private wasWritable = true;
  private wasReady = false;

  constructor(
    private readonly servingState: ServingState,
    private readonly runtime: Runtime,
    private readonly logger: Logger,
    { data, archiveDir, logUrl, readOnly }: CoordinatorOptions,
  ) {
    this.logProbe = new Probe(runtime);
    this.archiveProbe = new Probe(runtime);
    const scratchIn = (directory: string | undefined): ScratchFile | undefined =>
      directory && logUrl === undefined && !readOnly ? new ScratchFile(directory) : undefined;
    this.logFile = scratchIn(data);
    this.archiveFile = scratchIn(archiveDir);
    servingState.onChange(() => this.review());
  }

  /** Why this server is not ready, or undefined if it is. It names no path or address, since anyone may read it. */
  get refusal(): string | undefined {
    return this.servingState.refusal ? `not serving (${this.servingState.role})` : this.writeProblem;
  }

  /** Why a commit could not be made durable now, if it could not. */
  get writeProblem(): string | undefined {
    const { log } = this;
    if (!log) return this.diskProblem;
    if (this.hasStalled(log.frozenSince)) return "the log is frozen";
    if (this.hasStalled(log.oldestWriteAt)) return `a write to the log ${this.hangsSince(log.oldestWriteAt)}`;
    const standbyCannotWrite = this.standbyProblem() ? "the standby cannot write its copy of the log" : undefined;
    return this.diskProblem ?? this.problemOf(this.archiveProbe, "the archive") ?? standbyCannotWrite;
  }

  /** What the probes of this server's own copy of the log have found. A standby tells its primary. */
  get diskProblem(): string | undefined {
    return this.isProbed ? this.problemOf(this.logProbe, "the log") : undefined;
  }

  /** Of real writes and probes alike. Zero while none is under way. */
  get oldestWriteAgeMs(): number {
    const now = this.runtime.now();
    const starts = [this.log?.oldestWriteAt, this.logProbe.startedAt, this.archiveProbe.startedAt];
    return now - Math.min(...starts.map((startedAt) => startedAt ?? now));
  }

  /** Called when `refusal` has come or gone. */
  onChange(listener: () => void): void {
    this.listeners.push(listener);
  }

  /** To be called once the log's directory is this server's. `standbyProblem` is what a needed standby last reported. */
  async start(standbyProblem: () => string | undefined): Promise<void> {
    this.standbyProblem = standbyProblem;
    // A file that cannot be opened now fails its first probe.
    await Promise.allSettled([this.logFile?.open(), this.archiveFile?.open()]);
    this.quietSince = this.runtime.now();
    this.timer = every(this.runtime, CHECK_MS, () => {
      this.review();
      this.probeIfIdle();
    });
  }

  stop(): void {
    this.timer?.cancel();
    this.logFile?.close();
    this.archiveFile?.close();
  }

  private get log(): OwnedLog | undefined {
    const { coordinator, role } = this.servingState;
    return coordinator && !coordinator.isStopped && role !== "read-only" ? coordinator.log : undefined;
  }

  /** A cluster's follower and a retired copy write nothing. */
  private get isProbed(): boolean {
    return this.log !== undefined || (this.logFile !== undefined && this.servingState.role === "standby");
  }

  private probeIfIdle(): void {
    const { log, logFile, archiveFile } = this;
    const now = this.runtime.now();
    if (now - this.quietSince < IDLE_MS || !this.isProbed || log?.frozenSince !== undefined) return;
    this.quietSince = now;
    if (logFile) this.logProbe.run(() => logFile.write());
    else if (log) this.logProbe.run(() => log.probe());
    if (log && archiveFile) this.archiveProbe.run(() => archiveFile.write());
  }

  private review(): void {
    const head = this.log?.flushedHead;
    if (head !== this.lastHead) {
      // A real write has gone all the way, which is better proof than any probe.
      this.lastHead = head;
      this.logProbe.failure = this.archiveProbe.failure = undefined;
      this.quietSince = this.runtime.now();
    }
    this.logChange();
    const isReady = this.refusal === undefined;
    if (isReady === this.wasReady) return;
    this.wasReady = isReady;
    for (const listener of this.listeners) listener();
  }

  private logChange(): void {
    const problem = this.writeProblem;
    if (this.wasWritable === (problem === undefined)) return;
    this.wasWritable = problem === undefined;
    const failure = this.logProbe.failure ?? this.archiveProbe.failure;
    const cause = failure === undefined ? this.standbyProblem() : messageOf(failure);
    if (problem) this.logger.error({ problem, cause }, "the log cannot be written");
    else if (this.isProbed) this.logger.info("the log can be written again");
  }

  private problemOf({ startedAt, failure }: Probe, target: string): string | undefined {
    if (this.hasStalled(startedAt)) return `a trial write to ${target} ${this.hangsSince(startedAt)}`;
    if (failure === undefined) return undefined;
    const { errno, code } = failure as NodeJS.ErrnoException;
    return `a trial write to ${target} has failed${errno === undefined ? "" : ` (${code})`}`;
  }

  private hasStalled(since: number | undefined): since is number {
    return since !== undefined && this.runtime.now() - since >= STALL_MS;
  }

  private hangsSince(startedAt: number): string {
    return `has not finished after ${Math.floor((this.runtime.now() - startedAt) / 1000)} s`;
  }
}
