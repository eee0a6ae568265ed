import type { CoordinatorObserver } from "../coordinator/coordinator";
import { Refusal } from "../refusal";

/** A unary call's refusal passes two places that report it. */
const reported = new WeakSet<Refusal>();

/** Tells the observer of a refusal, once. UNAVAILABLE is left out: it is about the server, whoever calls. */
export function reportRefusal(observer: CoordinatorObserver, callerName: string, error: unknown): void {
  if (!(error instanceof Refusal) || error.code === "UNAVAILABLE" || reported.has(error)) return;
  reported.add(error);
  observer.refused?.(callerName, error.limit ?? error.code);
}
