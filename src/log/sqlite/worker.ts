import { parentPort, workerData } from "node:worker_threads";
import { messageOf } from "../../text";
import { asLogError, damaged, type LogError, type LogErrorCode } from "../errors";
import { systemErrorCode } from "../files/permissions";
import { IDLE_CHECK_MS } from "../files/tampering";
import { type Access, LogDirectory } from "./log-directory";

export type Method = keyof LogDirectory;
export type Request = [method: Method, ...parameters: unknown[]];
/** Replies come in the order of the requests. */
export type Reply = { value: unknown } | Failure;
/** Answers no request: the files have been lost. */
export type Alarm = { alarm: Failure };
type Failure = { code: LogErrorCode; message: string };

const { directory, access } = workerData as { directory: string; access: Access };
const log = new LogDirectory(directory, access);
const CHANGES = new Set<Method>(["write", "writeCopy", "beginReplacing", "addRows", "commit", "checkpoint"]);
const ENDINGS = new Set<Method>(["rollBack", "closeView", "close"]);
const idleCheck = access.readOnly ? undefined : setInterval(watchFiles, IDLE_CHECK_MS).unref();
let hasRaisedAlarm = false;

function watchFiles(): void {
  try {
    log.checkFiles("idle");
  } catch (error) {
    const { code, message } = explain(error);
    if (!hasRaisedAlarm) parentPort?.postMessage({ alarm: { code, message } } satisfies Alarm);
    hasRaisedAlarm = true;
  }
}

function explain(error: unknown): LogError {
  // The SQL is fixed, so a plain SQLITE_ERROR means that the schema is not what was written.
  const isDamage = /^SQLITE_(CORRUPT|NOTADB|ERROR|CONSTRAINT)/.test(systemErrorCode(error));
  return isDamage ? damaged(`SQLite says of ${directory}: ${messageOf(error)}`) : asLogError(error, directory);
}

function perform([method, ...parameters]: Request): unknown {
  if (!ENDINGS.has(method)) log.checkFiles("idle");
  if (method === "close") {
    clearInterval(idleCheck);
    watchFiles();
  }
  try {
    const value = (log[method] as (...parameters: unknown[]) => unknown).apply(log, parameters);
    if (CHANGES.has(method)) log.checkFiles("after-change");
    return value;
  } catch (error) {
    if (CHANGES.has(method)) log.rollBack();
    throw error;
  }
}

parentPort?.on("message", (request: Request) => {
  let reply: Reply;
  try {
    reply = { value: perform(request) };
  } catch (error) {
    const { code, message } = explain(error);
    reply = { code, message };
  }
  parentPort?.postMessage(reply);
  if (request[0] === "close") parentPort?.close();
});
