import type { Logger } from "pino";
import { toError } from "../text";

/** Shuts a server down once, by running its clean-up steps in the reverse of the order in which they were added. */
export class Lifetime {
  /** Rejects with the first fault, if there was one. */
  readonly ended: Promise<void>;
  private readonly steps: (() => unknown)[] = [];
  private beginShutdown = (): void => undefined;
  private fault: Error | undefined;
  private hasStarted = false;

  constructor(private readonly logger: Logger) {
    this.ended = new Promise<void>((resolve) => (this.beginShutdown = resolve)).then(() => this.shutDown());
    // Nobody has to listen: the fault is logged, and a later stop reports it.
    this.ended.catch(() => undefined);
  }

  atEnd(step: () => unknown): void {
    this.steps.unshift(step);
  }

  /** Call this once every clean-up step has been added. It throws if a fault came during the start. */
  started(): void {
    if (this.fault) throw this.fault;
    this.hasStarted = true;
  }

  fail(error: Error): void {
    this.recordFault(error);
    if (this.hasStarted) this.beginShutdown();
  }

  end(): Promise<void> {
    this.beginShutdown();
    return this.ended;
  }

  private recordFault(error: Error): void {
    if (!this.fault) this.logger.fatal({ err: error }, "stopping for a fault");
    this.fault ??= error;
  }

  private async shutDown(): Promise<void> {
    for (const step of this.steps) {
      try {
        await step();
      } catch (error) {
        this.recordFault(toError(error));
      }
    }
    if (this.fault) throw this.fault;
  }
}
