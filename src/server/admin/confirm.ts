import type { ServingState } from "../../coordinator/serving-state";

/**
 * Resolves when earlier changes are durable, which also proves that this server still owns the log. Rejects if the
 * server stops serving first.
 */
export function confirm(servingState: ServingState): Promise<void> {
  return new Promise((resolve, reject) => {
    const evictable = { evict: reject };
    servingState
      .enter(evictable)
      .confirm()
      .then(resolve, reject)
      .finally(() => servingState.leave(evictable));
  });
}
