import { parseBranchId } from "../../protocol/ids/format";
import { outcomes } from "../../rpc/enums";
import { codeOf } from "../failures";
import type { BranchDependencies } from "./branch";

const QUESTIONS_AT_ONCE = 500;

/** Lists some of a resource's branches, asks the coordinator about them, and finishes those that have an outcome. */
export class Sweep {
  private state: "idle" | "running" | "wanted again" | "stopped" = "idle";
  /** Reported already. */
  private unknown = new Set<string>();

  /** "running" sweeps the unprepared branches of other processes, which may be frozen and holding locks. */
  constructor(
    private readonly deps: BranchDependencies<unknown>,
    private readonly kind: "prepared" | "running",
  ) {}

  /** Never rejects. */
  async run(): Promise<void> {
    if (this.state === "running") this.state = "wanted again";
    if (this.state !== "idle") return;
    const { connection, settings, name } = this.deps;
    this.state = "running";
    try {
      if (connection.isUp) await this.sweep();
    } catch (error) {
      const what = this.kind === "prepared" ? "the recovery sweep" : "the sweep for running branches";
      if (!this.isStopped()) settings.report(codeOf(error, "RESOURCE_FAILED"), `${what} of ${name} failed`, error);
    }
    if (this.endRun()) void this.run();
  }

  stop(): void {
    this.state = "stopped";
  }

  private isStopped(): boolean {
    return this.state === "stopped";
  }

  private endRun(): boolean {
    const again = this.state === "wanted again";
    if (!this.isStopped()) this.state = "idle";
    return again;
  }

  private async sweep(): Promise<void> {
    const own = (await this.list()).filter((id) => parseBranchId(id)?.resourceTag === this.deps.tag);
    this.unknown = new Set(own.filter((id) => this.unknown.has(id)));
    for (let start = 0; start < own.length && !this.isStopped(); start += QUESTIONS_AT_ONCE) {
      await Promise.all(own.slice(start, start + QUESTIONS_AT_ONCE).map((id) => this.settle(id)));
    }
  }

  private async list(): Promise<string[]> {
    const { resource, phaseTwo } = this.deps;
    if (this.kind === "prepared") return phaseTwo.listPrepared(() => resource.recover());
    return (await resource.listRunning?.()) ?? [];
  }

  private async settle(branchId: string): Promise<void> {
    const { connection, phaseTwo, running, settings, name } = this.deps;
    const isPrepared = this.kind === "prepared";
    // Naming the resource tells the coordinator that the branch is prepared there.
    const getOutcome = { id: branchId, resource: isPrepared ? name : undefined };
    const { outcome: reply } = await connection.call({ getOutcome });
    // A branch that runs in this participant cleans up after itself.
    if (this.isStopped() || running.get(branchId)) return;
    switch (outcomes.fromWire(reply?.outcome)) {
      case "committed":
        if (isPrepared) void phaseTwo.finish("commit", branchId, reply?.receipt || undefined);
        return;
      case "aborted":
        return void phaseTwo.finish("rollback", branchId);
      case "forgotten":
        return phaseTwo.rollBackForgotten(branchId);
      case "unknown":
        if (!isPrepared || this.unknown.has(branchId)) return;
        this.unknown.add(branchId);
        return settings.report(
          "UNKNOWN_BRANCH",
          `${branchId} stays prepared in ${name}: this coordinator's log cannot know its outcome`,
        );
      default:
        return;
    }
  }
}
