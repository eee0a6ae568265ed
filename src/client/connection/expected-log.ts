import { quote } from "../../text";

/**
 * The log that a client first met, and keeps to. A server that has started on an empty directory would otherwise take the
 * client over, and leave its prepared branches undecided while the real log is still there to decide them.
 */
export class ExpectedLog {
  private id = "";

  /** Gives the problem, if a server with this log must get nothing from the client. */
  meet(logId: string): string | undefined {
    this.id ||= logId;
    return this.check(logId);
  }

  /** A server that has no log open names none. */
  check(logId: string): string | undefined {
    if (this.id === "" || logId === "" || logId === this.id) return undefined;
    return (
      `it serves the log ${quote(logId)}, but this client keeps to the log ${quote(this.id)}; ` +
      "serve that log again or, if it is lost for good, restart this service"
    );
  }
}
