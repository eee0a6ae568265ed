import type { EpochChanges } from "../log/writer/epoch-start";
import { Refusal } from "../refusal";
import type { Status } from "../rpc/messages";
import type { Link, LinkListener } from "../rpc/transport";
import { within } from "../runtime";
import { toError } from "../text";
import { detailsOf } from "./copy-details";
import type { ReplicationDependencies } from "./dependencies";
import { openRole } from "./open-role";
import { acceptStandby, type StandbyPeer } from "./peer";
import { type Detached, PrimaryRole } from "./primary/primary-role";
import { SerialQueue } from "./serial-queue";
import { type PromoteOptions, StandbyRole, takeoverOf } from "./standby/standby-role";
import { checkGreeting, replicationRefusal, type StandbyMessage__Output, type TookOver } from "./wire";

export const DEFAULT_MIGRATION_DRAIN_MS = 5000;
const CONFIRMATION_MS = 10_000;

interface Promoted {
  readonly promoted: boolean;
  readonly url: string;
  readonly epoch: number;
  readonly markedIncomplete: boolean;
}

/**
 * A server with a copy of the log of its own. What is on its disk decides its role, at the start and after each change,
 * so a crash at any point leads where the change would have, or back to where it began.
 */
export class RoleManager {
  /** Undefined before the start, after the stop, and between two roles. */
  private role: PrimaryRole | StandbyRole | undefined;
  private readonly queue = new SerialQueue();
  private stopping = false;
  private wakeMigrations: (() => void)[] = [];

  constructor(private readonly deps: ReplicationDependencies) {}

  /** Resolves once the server has a role. If it rejects, it has left nothing open. */
  start(): Promise<void> {
    return this.queue.take(() => this.assumeRole());
  }

  async stop(): Promise<void> {
    this.stopping = true;
    // A primary's change may wait for its standby or for a drain, and closing its log ends both.
    const closing = this.role instanceof PrimaryRole ? this.closeRole("the server is shutting down") : undefined;
    for (const wake of this.wakeMigrations) wake();
    await Promise.all([closing, this.queue.last.then(() => this.closeRole("the server is shutting down"))]);
  }

  get standbyProblem(): string | undefined {
    return this.role instanceof PrimaryRole ? this.role.standbyProblem : undefined;
  }

  status(): Status {
    return this.role?.status() ?? {};
  }

  /** The listener for a replication stream that another server has dialled. */
  accept(link: Link): LinkListener {
    const message = (first: StandbyMessage__Output): void => this.greet(peer, first);
    const peer: StandbyPeer = acceptStandby(this.deps.settings.runtime, link, { message, ended: () => undefined });
    return peer;
  }

  promote(options: PromoteOptions): Promise<Promoted> {
    return this.queue.take(async () => {
      const role = this.currentRole();
      const { url } = this.deps;
      if (role instanceof PrimaryRole) {
        const { log } = role.coordinator;
        const { tookOverAt, standbyId } = detailsOf(log.copy);
        if (!tookOverAt || standbyId) throw replicationRefusal(`${url} is a primary; give the standby's address`);
        return { promoted: false, url, epoch: log.epoch.number, markedIncomplete: false };
      }
      const changes = role.planPromotion(options);
      const { coordinator } = await this.orFail(this.takeOver(role, changes));
      const markedIncomplete = changes.markIncomplete !== undefined;
      return { promoted: true, url, epoch: coordinator.log.epoch.number, markedIncomplete };
    });
  }

  detach({ neverPromoted = false }: { neverPromoted?: boolean }): Promise<Detached> {
    return this.queue.take(() => this.requirePrimary().detach(neverPromoted));
  }

  async migrate({ drainMs = DEFAULT_MIGRATION_DRAIN_MS }): Promise<{ url: string; confirmed: boolean }> {
    const { role, url } = await this.queue.take(async () => {
      if (!(this.role instanceof StandbyRole && this.role.handOver)) {
        await this.requirePrimary().handOver(drainMs);
        await this.orFail(this.reopen());
      }
      const role = this.currentRole();
      if (role instanceof StandbyRole && role.handOver) return { role, url: role.handOver.url };
      throw replicationRefusal("the standby was lost before the hand-over was written; nothing has moved");
    });
    const isConfirmed = (): boolean => !role.handOver || role.copy.details.supersededAt !== undefined;
    if (!isConfirmed()) {
      const woken = new Promise<void>((resolve) => this.wakeMigrations.push(resolve));
      await within(this.deps.settings.runtime, CONFIRMATION_MS, woken);
    }
    return { url, confirmed: isConfirmed() };
  }

  private greet(peer: StandbyPeer, { kind, hello, tookOver }: StandbyMessage__Output): void {
    if (kind === undefined) return;
    const greeting = hello ?? tookOver;
    if (!greeting) throw new Refusal("INVALID_ARGUMENT", "a replication stream begins with hello or took_over");
    checkGreeting(greeting, "standby");
    if (hello) return this.currentRole().admit(peer, hello);
    peer.listener = { message: () => undefined, ended: () => undefined };
    this.queue
      .take(() => this.stepDown(greeting))
      .then(
        () => peer.sendLast({ steppedDown: true }),
        (error: unknown) => peer.close(error),
      );
  }

  private async stepDown(notice: TookOver): Promise<void> {
    const role = this.currentRole();
    if (role instanceof StandbyRole) {
      await this.orFail(role.noteTakeover(notice));
      for (const wake of this.wakeMigrations.splice(0)) wake();
      return;
    }
    role.giveWay(notice);
    // Reopen first, which fails everyone who waits for a batch that the successor never got. The successor aborts those
    // decisions, but `retire` would report them as durable, and a backup that was waiting would keep them.
    await this.orFail(this.reopen());
    await this.orFail(
      this.requirePrimary()
        .retire(notice)
        .then(() => this.reopen()),
    );
  }

  private async assumeRole(): Promise<void> {
    this.role = await openRole(this.deps, (standbyRole) => this.acceptHandOver(standbyRole));
  }

  private acceptHandOver(standbyRole: StandbyRole): void {
    const changes = takeoverOf(standbyRole.copy, this.deps, this.deps.standbyOf);
    const change = async (): Promise<unknown> =>
      this.role === standbyRole && this.orFail(this.takeOver(standbyRole, changes));
    this.queue.take(change).catch(() => undefined);
  }

  private async takeOver(standbyRole: StandbyRole, changes: EpochChanges): Promise<PrimaryRole> {
    this.role = undefined;
    this.deps.servingState.vacate("standby", "it is taking over");
    await standbyRole.stop();
    const primary = (this.role = await PrimaryRole.open(this.deps, standbyRole.copy.store, changes));
    this.deps.settings.logger.info({ epoch: primary.coordinator.log.epoch.number }, "took over");
    return primary;
  }

  private async reopen(): Promise<void> {
    await this.closeRole();
    if (!this.stopping) await this.assumeRole();
  }

  private async closeRole(reason?: string): Promise<void> {
    const { role } = this;
    const { servingState } = this.deps;
    this.role = undefined;
    if (reason !== undefined) servingState.vacate(servingState.role, reason);
    if (role instanceof PrimaryRole) return role.close();
    await role?.stop();
    await role?.copy.close();
  }

  private currentRole(): PrimaryRole | StandbyRole {
    const { role } = this;
    if (role && !this.stopping && !(role instanceof PrimaryRole && role.hasLeft)) return role;
    throw new Refusal("UNAVAILABLE", "the server is starting, stopping or changing its role");
  }

  private requirePrimary(): PrimaryRole {
    const role = this.currentRole();
    if (role instanceof PrimaryRole) return role;
    throw replicationRefusal(
      `this is not the primary (${this.deps.servingState.refusal?.message}); give the primary's address`,
    );
  }

  /** A change of role that breaks off, other than by a refusal, leaves a server that only a restart can sort out. */
  private orFail<Result>(change: Promise<Result>): Promise<Result> {
    return change.catch((error: unknown) => {
      if (!(error instanceof Refusal) && !this.stopping) this.deps.fail(toError(error));
      throw error;
    });
  }
}
