import type { Caller } from "../../protocol/transaction";

export const ACCESS_ROLES = ["client", "admin", "replica"] as const;
export type AccessRole = (typeof ACCESS_ROLES)[number];

export interface Identity extends Caller {
  readonly roles: readonly AccessRole[];
  /** The only resources that it may serve. Undefined means any. */
  readonly resources?: ReadonlySet<string>;
}

/** Every caller of a server that has no credentials set. */
export const ANYONE: Identity = { name: "anonymous", isAdmin: true, roles: ACCESS_ROLES };
/** A caller who has shown no credentials. */
export const STRANGER: Identity = { name: "anonymous", isAdmin: false, roles: [] };
