import type { Seat } from "../../coordinator/serving-state";

/** Waits until earlier changes are durable and the log has proved to be this server's, or until it stops serving. */
export function confirm(seat: Seat): Promise<void> {
  return new Promise((resolve, reject) => {
    const occupant = { evict: reject };
    seat
      .enter(occupant)
      .confirm()
      .then(resolve, reject)
      .finally(() => seat.leave(occupant));
  });
}
