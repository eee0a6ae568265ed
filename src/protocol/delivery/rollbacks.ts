import type { ProtocolDependencies } from "../dependencies";
import { canFinish, type Roster } from "../roster";
import { TimerWheel } from "../timer-wheel";
import type { Branch, Participant } from "../transaction";

/** A participant that is silent for this long may be frozen, with the branch's locks held. */
const ANSWER_WAIT_MS = 1000;
/** When the database is down every participant fails, and there may be hundreds. */
const MAX_PARTICIPANTS_ASKED = 5;

/**
 * Carries the rollbacks of aborting transactions: first to the branch's own participant, then to one sibling after another
 * until one has done it. Each is asked once. The participants' sweeps catch what this misses.
 */
export class RollbackDelivery {
  private readonly asked = new Map<Branch, Participant[]>();
  private readonly timers: TimerWheel<Branch>;

  constructor(
    private readonly deps: ProtocolDependencies,
    private readonly roster: Roster,
  ) {
    this.timers = new TimerWheel(deps.clock.now());
  }

  /** False if there is nobody to tell. */
  start(branch: Branch): boolean {
    this.askNext(branch);
    if (!this.asked.has(branch)) this.timers.clear(branch);
    return this.asked.has(branch);
  }

  /** One of these participants has failed the rollback, or is lost. Says whether any other may yet do it. */
  passOn(branch: Branch, suspects: readonly Participant[]): boolean {
    const owes = ({ owedRollbacks }: Participant): boolean => owedRollbacks.has(branch);
    if (suspects.find(owes)?.owedRollbacks.delete(branch)) this.askNext(branch);
    return this.asked.get(branch)?.some(owes) === true;
  }

  stop(branch: Branch): void {
    this.timers.clear(branch);
    for (const participant of this.asked.get(branch) ?? []) participant.owedRollbacks.delete(branch);
    this.asked.delete(branch);
  }

  tick(): void {
    this.timers.wakeDue(this.deps.clock.now(), (branch) => this.askNext(branch));
  }

  private askNext(branch: Branch): void {
    const { abort } = branch.transaction;
    const asked = this.asked.get(branch) ?? [];
    if (!abort || asked.length >= MAX_PARTICIPANTS_ASKED) return;
    // The timer is set even if nobody is left to ask, since a sibling may attach meanwhile.
    this.timers.set(branch, this.deps.clock.now() + ANSWER_WAIT_MS);
    const participant = this.choose(branch, asked);
    if (!participant) return;
    this.asked.set(branch, [...asked, participant]);
    branch.attempts++;
    participant.owedRollbacks.add(branch);
    participant.channel.send({ action: "rollback", branchId: branch.id, abort });
  }

  private choose(branch: Branch, asked: readonly Participant[]): Participant | undefined {
    const isFit = (participant: Participant): boolean => canFinish(participant, branch) && !asked.includes(participant);
    const owner = this.roster.find(branch.resource, branch.participantId);
    if (owner && isFit(owner)) return owner;
    // The one with the fewest unanswered rollbacks is the least likely to be frozen too.
    const siblings = [...this.roster.of(branch.resource).values()].filter(isFit);
    return siblings.sort((a, b) => a.owedRollbacks.size - b.owedRollbacks.size)[0];
  }
}
