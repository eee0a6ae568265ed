import { Refusal } from "../../refusal";
import { quote } from "../../text";
import { ACCESS_ROLES, type AccessRole, type Identity } from "./identity";

const COORDINATOR = "/unanim.v1.Coordinator/";

/** Who may call what. The first prefix that matches counts, and a call that matches none is for admins only. */
const POLICY: readonly (readonly [pathPrefix: string, allowed: readonly AccessRole[] | "everyone"])[] = [
  ["/grpc.health.v1.Health/", "everyone"],
  ["/grpc.reflection.", ACCESS_ROLES],
  [`${COORDINATOR}GetStatus`, ACCESS_ROLES],
  [`${COORDINATOR}GetOutcome`, ["client", "admin"]],
  [`${COORDINATOR}Rollback`, ["client", "admin"]],
  [`${COORDINATOR}Exchange`, ["client", "admin"]],
  [COORDINATOR, ["client"]],
  ["/unanim.v1.Replication/", ["replica"]],
  ["GET /healthz", "everyone"],
  ["GET /readyz", "everyone"],
  ["GET /metrics", ACCESS_ROLES],
];

const allowedByPath = new Map<string, readonly AccessRole[] | "everyone">();

function allowedFor(path: string): readonly AccessRole[] | "everyone" {
  let allowed = allowedByPath.get(path);
  if (!allowed) {
    allowed = POLICY.find(([prefix]) => path.startsWith(prefix))?.[1] ?? ["admin"];
    allowedByPath.set(path, allowed);
  }
  return allowed;
}

export function isOpenToEveryone(path: string): boolean {
  return allowedFor(path) === "everyone";
}

/**
 * The one permission check for every RPC and HTTP request. An operation on an Exchange stream is checked under the path
 * of the equivalent unary RPC. `resource` is the resource that the caller claims to serve.
 */
export function authorize(identity: Identity, path: string, resource?: string): void {
  const allowed = allowedFor(path);
  if (allowed === "everyone") return;
  const deny = (why: string): Refusal => new Refusal("PERMISSION_DENIED", `${quote(identity.name)} ${why}`);
  if (!identity.roles.some((role) => allowed.includes(role))) {
    throw deny(`may not call ${path}, which needs the role ${allowed.join(" or ")}`);
  }
  if (resource === undefined) return;
  if (!mayActFor(identity, resource)) {
    throw deny(`may not act for the resource ${quote(resource)}`);
  }
}

export function mayActFor({ roles, resources }: Identity, resource: string): boolean {
  return roles.includes("client") && resources?.has(resource) !== false;
}
