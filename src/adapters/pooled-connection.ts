import { UnanimError } from "../client/errors";
import type { BorrowedConnection } from "./database";

interface DriverClient {
  on(event: "error", listener: (error: Error) => void): unknown;
  off(event: "error", listener: (error: Error) => void): unknown;
  release(): void;
}

export interface OpenConnection extends BorrowedConnection {
  /** Why the connection broke, which says more than the driver's later errors. */
  readonly failure: Error | undefined;
  /** Says goodbye to the server, which would otherwise log a lost connection. Never rejects. */
  close(): Promise<void>;
}

/** A connection out of a pool. It goes back once at most, and never after it has broken. */
export abstract class PooledConnection<Client extends DriverClient> implements OpenConnection {
  failure: Error | undefined;
  private returned = false;
  private readonly unanswered = new Set<(error: Error) => void>();
  private readonly onError = (error: Error): void => void (this.failure ??= error);

  protected constructor(readonly client: Client) {
    client.on("error", this.onError);
  }

  release(): void {
    if (this.failure) return this.discard();
    if (this.returned) return;
    this.returned = true;
    this.client.off("error", this.onError);
    this.client.release();
  }

  discard(): void {
    if (this.returned) return;
    this.returned = true;
    this.failure ??= new UnanimError("UNAVAILABLE", "the connection to the database was closed");
    // Drivers do not always call back on a connection that was closed under them.
    for (const reject of this.unanswered) reject(this.failure);
    this.destroy();
  }

  async close(): Promise<void> {
    if (!this.failure) await this.sayGoodbye().catch(() => undefined);
    this.discard();
  }

  /** Sends one of the adapter's own requests. */
  protected request<Result>(
    send: (done: (error: Error | null | undefined, result: Result) => void) => void,
  ): Promise<Result> {
    return new Promise((resolve, reject) => {
      if (this.failure) return reject(this.failure);
      this.unanswered.add(reject);
      send((error, result) => {
        this.unanswered.delete(reject);
        if (error) reject(error);
        else resolve(result);
      });
    });
  }

  protected abstract sayGoodbye(): Promise<void>;
  protected abstract destroy(): void;
}
