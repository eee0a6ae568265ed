// Drives a logger one step at a time, on a disk and a clock that move only when told to, and checks each thing that it
// says at the moment when it says it.
import assert from "node:assert/strict";
import { setImmediate as turn } from "node:timers/promises";
import type { OwnedLog } from "../../src/log/owned-log";
import { openOwnedLog } from "../../src/log/transaction-logger";
import { systemRuntime } from "../../src/runtime";
import { MemoryDisk, type WriteFault } from "../support/memory-store";

export type Step =
  | { do: "store" | "checkpoint" | "freeze" | "unfreeze" | "close" | "tick" | "disk" | "settle" | "crash" | "takeOver" }
  | { do: "release" | "flush" | "storeTwice"; pick: number }
  | { do: "wait"; ms: number }
  | { do: "fail"; fault: WriteFault };

const THAW_AFTER_MS = 3000;

/** One open of the log. */
class Session {
  log: OwnedLog;
  records = [];
  /** The positions that are live after each accepted store or release. The first is what the open recovered. */
  states: number[][] = [];
  /** The disk is known to have reached this state, and may never go back behind it. */
  durableState = 0;
  promises = [];
  deferred = [];
  timers = new Set<{ at: number; action: () => void }>();
  /** What the disk held when the next open began. */
  lastOnDisk: number[] | undefined;
  thawTimer: { at: number; action: () => void } | undefined;
  now = 0;
  failed = false;
  closing = false;
  refusedAny = false;
  /** What the disk had done when the freeze took hold. */
  frozenAt: string | undefined;
  recoveredCount = 0;
  completedCount = 0;

  readonly runtime = {
    ...systemRuntime,
    now: () => this.now,
    defer: (action) => void this.deferred.push(action),
    after: (delayMs, action) => {
      const timer = { at: this.now + delayMs, action };
      this.timers.add(timer);
      return { cancel: () => void this.timers.delete(timer) };
    },
  };

  get live() {
    return this.states.at(-1);
  }

  get accepts() {
    return !this.failed && !this.closing;
  }
}

export class Model {
  private readonly disk = new MemoryDisk();
  private session: Session;
  /** Positions of the log's own rows, which are not records. */
  private ownRows = new Set<number>();
  private readonly texts = new Map<number, string>();
  /** Where the disk waits for its next step. */
  private readonly diskSteps = [];
  private storeCount = 0;
  /** Checks that failed in a callback, where the logger would catch them. */
  private readonly violations = [];

  constructor(private readonly checkpointBytes: number) {}

  async run(steps: Step[]) {
    await this.open();
    for (const step of [...steps, { do: "settle" }, { do: "close" }, { do: "settle" }, { do: "crash" }] as Step[]) {
      await this.take(step);
      if (this.violations.length > 0) throw this.violations[0];
      this.checkAlways();
    }
  }

  private async take(step: Step) {
    const { session } = this;
    const { log } = session;
    const picked = "pick" in step ? session.records.at(-1 - (step.pick % (session.records.length + 1))) : undefined;
    switch (step.do) {
      case "store":
        return this.store();
      case "storeTwice":
        return picked && assert.throws(() => log.store(picked), /stored before/);
      case "release":
        return picked && this.release(picked);
      case "flush":
        return this.flush(picked);
      case "checkpoint":
        return this.expectCheckpoint(log.checkpoint());
      case "freeze":
        return this.freeze();
      case "unfreeze":
        return this.thaw(() => log.unfreeze());
      case "close":
        if (session.accepts) this.thaw(() => this.expectCheckpoint(log.close()));
        return void (session.closing = true);
      case "tick":
        return this.tick();
      case "disk":
        this.diskSteps.shift()?.();
        return turn();
      case "wait":
        return this.wait(step.ms);
      case "fail":
        return this.disk.failNextWrite(step.fault);
      case "settle":
        return this.settle();
      case "crash":
        this.disk.powerCut();
        this.diskSteps.length = 0;
        return this.open();
      case "takeOver":
        return this.takeOver();
    }
  }

  private store() {
    const { session } = this;
    const text = `record ${this.storeCount++}`;
    const record = this.newRecord(text);
    record.position = session.log.store(record);
    record.text = "changed after the store";
    session.records.push(record);
    if (!session.accepts) return void (session.refusedAny = true);
    this.texts.set(record.position, text);
    record.state = session.states.push([...session.live, record.position]) - 1;
  }

  private newRecord(text: string) {
    const { session } = this;
    const record = {
      type: "entry",
      text,
      position: 0,
      /** The index of the first state that has it. Undefined if the log must refuse it. */
      state: undefined,
      told: undefined,
      serialize: () => Buffer.from(record.text),
      onRecovery: () => void session.records.push(Object.assign(record, { told: "recovery", state: 0 })),
      onDisk: () =>
        this.check(() => {
          assert(!record.told && record.state !== undefined && !session.failed, "onDisk is not due");
          const earlier = session.records.slice(0, session.records.indexOf(record));
          assert(
            earlier.every(({ told }) => told === "disk" || told === "recovery"),
            "onDisk is out of order",
          );
          record.told = "disk";
          this.requireDurable(session, record.state);
        }),
      onError: () =>
        this.check(() => {
          assert(!record.told && (session.failed || record.state === undefined), "onError is not due");
          record.told = "error";
        }),
    };
    return record;
  }

  private release(record) {
    const { session } = this;
    session.log.release(record);
    if (record.state === undefined || !session.live.includes(record.position)) return;
    if (!session.accepts) return void (session.refusedAny = true);
    session.states.push(session.live.filter((position) => position !== record.position));
    if (record.told === "recovery") session.completedCount++;
  }

  private flush(record) {
    const { session } = this;
    const state = record ? record.state : session.refusedAny ? undefined : session.states.length - 1;
    this.expect(session.log.flush(record?.position), session.closing, () => {
      assert(state !== undefined, "a flush vouched for a call that was refused");
      assert(record?.told !== "error" && (!record || record.told), "a flush resolved without its record's onDisk");
      this.requireDurable(session, state);
    });
  }

  private expectCheckpoint(promise, mayReject = false, andThen = () => {}) {
    const { session, disk } = this;
    const [state, checkpoints, refused] = [session.states.length - 1, disk.checkpointCount, !session.accepts];
    this.expect(promise, mayReject || refused, () => {
      assert(!refused, "a log that has failed or is closing made a checkpoint");
      assert(disk.checkpointCount > checkpoints, "no space was given back");
      this.requireDurable(session, state);
      andThen();
    });
  }

  private freeze() {
    const { session } = this;
    const isFrozen = session.timers.has(session.thawTimer);
    const before = new Set(session.timers);
    const frozen = session.log.freeze({ thawAfterMs: THAW_AFTER_MS });
    const timer = [...session.timers].find((timer) => !before.has(timer));
    session.thawTimer = timer ?? session.thawTimer;
    const hold = () => {
      if (session.timers.has(timer)) session.frozenAt ??= this.diskActivity();
    };
    // A second freeze only sets the time of the thaw anew.
    if (isFrozen) this.expect(frozen, true, hold);
    else this.expectCheckpoint(frozen, true, hold);
  }

  private thaw(action: () => void) {
    this.session.frozenAt = undefined;
    action();
  }

  private expect(promise: Promise<unknown>, mayReject: boolean, whenResolved: () => void) {
    const { session } = this;
    const watched = { settled: false };
    session.promises.push(watched);
    const whenRejected = (error) => assert(mayReject || session.failed, `rejected for no cause: ${error}`);
    void promise
      .then(whenResolved, whenRejected)
      .catch((violation) => this.violations.push(violation))
      .finally(() => (watched.settled = true));
  }

  private async tick(session = this.session) {
    for (const action of session.deferred.splice(0)) action();
    await turn();
  }

  private async wait(ms: number) {
    const { session } = this;
    await turn();
    session.now += ms;
    for (const timer of [...session.timers].filter(({ at }) => at <= session.now)) {
      if (!session.timers.delete(timer)) continue;
      if (timer === session.thawTimer) this.thaw(timer.action);
      else timer.action();
    }
  }

  private async drain(session = this.session) {
    do {
      this.diskSteps.shift()?.();
      await this.tick(session);
    } while (this.diskSteps.length + session.deferred.length > 0);
  }

  /** With no timer, every call gets its answer. Within a second, every release is written too. */
  private async settle() {
    const { session } = this;
    this.thaw(() => session.log.unfreeze());
    await this.drain();
    assert(
      session.records.every(({ told }) => told),
      "a record was told nothing",
    );
    assert(
      session.promises.every(({ settled }) => settled),
      "a promise never settled",
    );
    await this.wait(1000);
    await this.drain();
    if (!session.failed) this.requireDurable(session, session.states.length - 1);
  }

  /** Another writer opens the log while this one lives on, with its writes still under way. */
  private async takeOver() {
    const old = this.session;
    await this.open();
    const onDisk = this.positionsOnDisk();
    await this.drain(old);
    assert.deepEqual(this.positionsOnDisk(), onDisk, "a fenced writer changed the log");
  }

  private async open() {
    const { disk } = this;
    await turn();
    const old = this.session;
    const survivors = old ? this.positionsOnDisk() : [];
    if (old) old.lastOnDisk = survivors;
    const session = (this.session = new Session());
    const types = { entry: (bytes) => this.newRecord(bytes.toString()) };
    const options = { types, runtime: session.runtime, checkpointBytes: this.checkpointBytes };
    disk.pause = () => {};
    while (!session.log) {
      session.log = await openOwnedLog(disk.open(), options).catch((error) => {
        assert.match(error.message, /The write failed/);
        return undefined;
      });
    }
    disk.landLateWrites();
    session.log.onFailure(() => (session.failed = true));
    disk.pause = () => new Promise<void>((resolve) => this.diskSteps.push(resolve));

    assert.deepEqual(
      session.records.map(({ text }) => text),
      survivors.map((position) => this.texts.get(position)),
    );
    session.records.forEach((record, index) => (record.position = survivors[index]));
    this.ownRows = new Set([...disk.rows.keys()].filter((position) => !survivors.includes(position)));
    session.states.push(survivors);
    session.recoveredCount = survivors.length;
  }

  private positionsOnDisk() {
    return [...this.disk.rows.keys()].filter((position) => !this.ownRows.has(position)).sort((a, b) => a - b);
  }

  /** The disk holds the result of a prefix of the calls, and that prefix reaches the state. */
  private requireDurable(session: Session, state: number) {
    session.durableState = Math.max(session.durableState, state);
    const onDisk = (session.lastOnDisk ?? this.positionsOnDisk()).join();
    const reached = session.states.slice(session.durableState).some((live) => live.join() === onDisk);
    assert(reached, `the disk holds [${onDisk}], which no prefix of ${session.durableState} or more calls leaves`);
  }

  private diskActivity() {
    return `${this.disk.writeCount} writes and ${this.disk.checkpointCount} checkpoints`;
  }

  private checkAlways() {
    const { session } = this;
    const { log } = session;
    this.requireDurable(session, 0);
    assert.equal(this.diskActivity(), session.frozenAt ?? this.diskActivity(), "a frozen log touched its files");
    assert.equal(log.getInitialRecoveredTransactionTotalCount(), session.recoveredCount);
    assert.equal(log.getRecoveredTransactionCompletionCount(), session.completedCount);
    assert.equal(log.hasTransactionLogRecords(), session.live.length > 0);
  }

  private check(assertions: () => void) {
    try {
      assertions();
    } catch (violation) {
      this.violations.push(violation);
    }
  }
}
