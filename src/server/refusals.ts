import type { CoordinatorObserver } from "../coordinator/coordinator";
import { Refusal } from "../refusal";

/** Both `perform` and `GrpcServer` report a unary call's refusal, and it must be counted only once. */
const reported = new WeakSet<Refusal>();

/**
 * Tells the observer of a refusal, once. UNAVAILABLE is left out, because it describes the server's state and not the
 * caller.
 */
export function reportRefusal(observer: CoordinatorObserver, callerName: string, error: unknown): void {
  if (!(error instanceof Refusal) || error.code === "UNAVAILABLE" || reported.has(error)) return;
  reported.add(error);
  observer.refused?.(callerName, error.limit ?? error.code);
}
