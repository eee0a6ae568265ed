import { Metadata, status, type StatusObject } from "@grpc/grpc-js";
import { Refusal } from "../refusal";
import { messageOf } from "../text";
import { explainDialFailure } from "./dial-failure";

const MOVED_TO_KEY = "unanim-moved-to";

/** Why a call or a stream ended without success. */
export interface CallStatus {
  readonly code: status;
  readonly message: string;
  readonly movedTo?: string;
}

/** Reads a refusal, a gRPC status or a gRPC error. Anything else counts as `fallback`. */
export function callStatusOf(cause: unknown, fallback = status.INTERNAL): CallStatus {
  if (cause instanceof Refusal) return { code: status[cause.code], message: cause.message, movedTo: cause.movedTo };
  const { code, details, metadata } = (cause ?? {}) as Partial<StatusObject>;
  if (typeof code !== "number" || details === undefined) return { code: fallback, message: messageOf(cause) };
  const message = explainDialFailure(details.replace(/\.? Resolution note: *$/, ""));
  return { code, message, movedTo: metadata?.get(MOVED_TO_KEY)[0]?.toString() };
}

export function toGrpcStatus({ code, message, movedTo }: CallStatus): StatusObject {
  const metadata = new Metadata();
  if (movedTo !== undefined) metadata.set(MOVED_TO_KEY, movedTo);
  return { code, details: message, metadata };
}
