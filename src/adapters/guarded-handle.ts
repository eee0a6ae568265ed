import type { StatementGate } from "./statement-gate";

export type Callback = (error: unknown, ...results: unknown[]) => void;

/** The drivers' methods that would take the connection or its transaction out of the adapter's hands. */
const FORBIDDEN_METHODS = [
  ...["release", "end", "destroy", "connect", "changeUser", "reset", "pause", "resume", "prepare", "unprepare"],
  ...["beginTransaction", "commit", "rollback", "on", "once", "addListener", "setTypeParser"],
];

/**
 * The base of what the application gets in place of a connection. Its fields are private, so the application cannot
 * reach the driver's connection and bypass the gate.
 */
export class GuardedHandle {
  readonly #gate: StatementGate;

  constructor(gate: StatementGate) {
    this.#gate = gate;
  }

  static {
    for (const name of FORBIDDEN_METHODS) {
      Object.defineProperty(this.prototype, name, {
        value(this: GuardedHandle) {
          throw this.#gate.refuse(`${name}()`);
        },
      });
    }
  }
}
