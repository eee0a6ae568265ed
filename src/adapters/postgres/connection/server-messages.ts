import type { EventEmitter } from "node:events";
import type { PoolClient } from "pg";

/**
 * The server's routine that waits for a synchronous standby. Its warning is recognised by this name, since the text may
 * be translated.
 */
const STANDBY_WAIT = "SyncRepWaitForLSN";

const byClient = new WeakMap<PoolClient, ServerMessages>();

/**
 * What the server says between results. Older versions of pg keep none of it, so this listens for as long as the client
 * lives.
 */
export class ServerMessages {
  /** "I" outside a transaction, "T" inside one, "E" inside a failed one; unknown before the first answer. */
  status: string | undefined;
  /** The status in which the server took the latest request. */
  previousStatus: string | undefined;
  /** The settings that the server has reported as changed. */
  readonly reported = new Map<string, string>();
  /** How often a wait for the synchronous standby has ended early. The statement succeeds all the same. */
  waitsCutShort = 0;
  /** False with pg-native, which passes none of this on. */
  readonly isAvailable: boolean;
  private readonly events: (EventEmitter & { stream?: { destroy(): void } }) | undefined;

  static of(client: PoolClient): ServerMessages {
    let messages = byClient.get(client);
    if (!messages) byClient.set(client, (messages = new ServerMessages(client)));
    return messages;
  }

  private constructor(client: PoolClient) {
    this.events = (client as { connection?: EventEmitter }).connection;
    this.isAvailable = this.events !== undefined;
    this.events
      ?.prependListener("readyForQuery", (message?: { status: string }) => {
        this.previousStatus = this.status;
        this.status = message?.status;
      })
      .on("parameterStatus", (message: { parameterName: string; parameterValue: string }) => {
        this.reported.set(message.parameterName, message.parameterValue);
      })
      .on("notice", ({ routine }: { routine?: string }) => {
        if (routine === STANDBY_WAIT) this.waitsCutShort++;
      });
  }

  /** Closes the socket. The driver's polite goodbye would wait for ever on a dead network. */
  cut(): void {
    const { events } = this;
    if (!events) return;
    events.stream?.destroy();
    // A cursor's close() waits for the server's next answer, which will never come.
    const answerCursors = (): void => {
      for (const listener of events.rawListeners("readyForQuery")) if ("listener" in listener) listener.call(events);
    };
    events.on("newListener", (event) => event === "readyForQuery" && setImmediate(answerCursors));
    setImmediate(answerCursors);
  }
}
