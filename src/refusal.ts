/** The gRPC status codes that a server answers with, by name. */
export type RefusalCode =
  | "INVALID_ARGUMENT"
  | "NOT_FOUND"
  | "PERMISSION_DENIED"
  | "RESOURCE_EXHAUSTED"
  | "FAILED_PRECONDITION"
  | "UNAVAILABLE"
  | "UNAUTHENTICATED";

/** A request that is turned down for a reason its caller should hear. Any other error in a server is a fault. */
export class Refusal extends Error {
  override name = "Refusal";
  /** The name of the limit that the request ran into, if that is the reason. */
  limit?: string;

  constructor(
    readonly code: RefusalCode,
    message: string,
    /** With UNAVAILABLE: the URL to ask instead. */
    readonly movedTo?: string,
  ) {
    super(message);
  }
}

class BrokenInvariant extends Error {
  override name = "BrokenInvariant";
}

/** A broken invariant stops the coordinator: to go on could split an outcome. */
export function invariant(holds: boolean, what: string): asserts holds {
  if (!holds) throw new BrokenInvariant(`broken invariant: ${what}`);
}
