import type { ServingState } from "../../coordinator/serving-state";
import type { Callers } from "../../shared-limit";
import type { AccessRole } from "./identity";
import type { Security } from "./security";

/**
 * The names in the credentials file, kept up to date across reloads. A reload that removes a client aborts that
 * client's undecided transactions.
 */
export function watchCallers(security: Security, servingState: ServingState): Callers {
  const namesOf = (role: AccessRole): Set<string> | undefined =>
    security.identities &&
    new Set(security.identities.flatMap(({ name, roles }) => (roles.includes(role) ? name : [])));
  const read = (): Callers => ({ clients: namesOf("client"), admins: namesOf("admin") });
  const callers = read();
  security.onReload(() => {
    Object.assign(callers, read());
    servingState.coordinator?.abortRevoked();
  });
  return callers;
}
