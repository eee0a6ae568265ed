import type { ServingState } from "../../coordinator/serving-state";

/** Waits until earlier changes are durable and the log has proved to be this server's, or until it stops serving. */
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
