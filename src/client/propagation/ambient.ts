import { AsyncLocalStorage } from "node:async_hooks";
import { parseTransactionId } from "../../protocol/ids/format";
import { quote } from "../../text";
import { UnanimError } from "../errors";

/** Every copy of this package in the process uses the storage that the first one made. */
const STORAGE = Symbol.for("unanim.transactionId");
const shared = globalThis as { [STORAGE]?: AsyncLocalStorage<string | undefined> };
const storage = (shared[STORAGE] ??= new AsyncLocalStorage());

/** The id of the transaction that the running code belongs to. */
export function currentTransactionId(): string | undefined {
  return storage.getStore();
}

/**
 * Runs the action with this id as the current one; with undefined, outside any transaction. If the action returns a
 * thenable that is no ordinary promise, such as a query builder, that is started too, and a promise takes its place.
 */
export function withTransactionId<Value>(transactionId: string | undefined, action: () => Value): Value {
  const refusal = transactionId === undefined ? undefined : malformedId(transactionId);
  if (refusal) throw refusal;
  return runWithId(transactionId, () => started(action()) as Value);
}

/** For the application's callbacks, under an id that is known to be well-formed. */
export function runWork<Value>(transactionId: string, work: () => Value | PromiseLike<Value>): Promise<Value> {
  return runWithId(transactionId, () => new Promise((resolve) => resolve(work())));
}

/** For an id that is known to be well-formed. */
export function runWithId<Value>(transactionId: string | undefined, action: () => Value): Value {
  return storage.run(transactionId, action);
}

/**
 * Runs the action with no current transaction. Use it for whatever outlives the call, or is shared between transactions.
 * A timer or a socket keeps the id under which it was made, and a pool serves its next waiter under the id of whoever gave a
 * connection back. Unrelated callbacks would inherit that id, and their branches would join the wrong transaction.
 */
export function outsideTransaction<Value>(action: () => Value): Value {
  return runWithId(undefined, action);
}

/** The error for anything that is not a transaction id. */
export function malformedId(id: unknown): UnanimError | undefined {
  if (typeof id === "string" && parseTransactionId(id)) return undefined;
  const shown = typeof id === "string" ? quote(id) : `a value of type ${typeof id}`;
  return new UnanimError("INVALID_ARGUMENT", `${shown} is not a transaction id`);
}

/** A thenable may start its work in `then`, which would otherwise be called by whoever awaits it, under their id. */
function started(value: unknown): unknown {
  const then = (value as { then?: unknown } | null | undefined)?.then;
  return typeof then === "function" && then !== Promise.prototype.then
    ? new Promise((resolve) => resolve(value))
    : value;
}
