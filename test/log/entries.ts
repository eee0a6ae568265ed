import { openOwnedLog, TransactionLogger } from "../../src/log/transaction-logger";
import { onTestEnd } from "../support/cleanup";

/** A record that holds a text, and notes its callbacks in `events`. */
export class Entry {
  readonly type = "entry";
  error;

  constructor(
    readonly text,
    readonly events = [],
  ) {}

  serialize() {
    return Buffer.from(this.text);
  }
  onDisk() {
    this.events.push(`disk ${this.text}`);
  }
  onError(error) {
    this.error = error;
    this.events.push(`error ${this.text}`);
  }
  onRecovery() {
    this.events.push(`recovered ${this.text}`);
  }
}

/** Opens a directory or a store, until the end of the test. */
export async function openLog(place, { leaveOpen = false, ...options } = {}) {
  const events = [];
  const recovered = [];
  const types = { entry: (bytes) => recovered[recovered.push(new Entry(bytes.toString(), events)) - 1] };
  const log =
    typeof place === "string"
      ? await TransactionLogger.open({ directory: place, types, ...options })
      : await openOwnedLog(place, { types, ...options });
  if (!leaveOpen) onTestEnd(() => log.close().catch(() => {}));
  const store = (text) => {
    const entry = new Entry(text, events);
    log.store(entry);
    return entry;
  };
  return { log, events, recovered, texts: recovered.map((entry) => entry.text), store };
}

/** The `OwnedLog` behind a log that `openLog` gave: a directory gives a `TransactionLogger`, and a store the `OwnedLog`. */
export function internalsOf(log) {
  return log instanceof TransactionLogger ? log["owned"] : log;
}

/** Opens, stores the texts and closes. */
export async function fillLog(place, texts, options = {}) {
  const { log, store } = await openLog(place, options);
  texts.forEach(store);
  await log.close();
  return log;
}

/** What an open recovers. */
export async function textsIn(place, options = {}) {
  const { log, texts } = await openLog(place, options);
  await log.close();
  return texts;
}

export function refusal(code, message = /./) {
  return { name: "LogError", code, message: expect.stringMatching(message) };
}
