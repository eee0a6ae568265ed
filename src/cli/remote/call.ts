import { status } from "@grpc/grpc-js";
import { Command } from "commander";
import { Refusal } from "../../refusal";
import { DEFAULT_ADDRESS, wantsTls } from "../../rpc/address";
import { callStatusOf } from "../../rpc/call-status";
import { callOnce, type ClientSecurity, type UnaryMethod } from "../../rpc/channel";
import { coordinatorService } from "../../rpc/definitions";
import { CommandFailure } from "../failure";
import { addressList, flag, jsonFlag } from "../input/flags";
import { addDialFlags, type DialFlags, dialSecurity } from "./dial-flags";
import { OwnerSearch, SEARCH_MS } from "./owner-search";

const CALL_TIMEOUT_MS = 10_000;

const FAILURE_KINDS: Partial<Record<status, CommandFailure["kind"]>> = {
  [status.INVALID_ARGUMENT]: "usage",
  [status.UNAVAILABLE]: "unreachable",
  [status.DEADLINE_EXCEEDED]: "unreachable",
  [status.NOT_FOUND]: "notFound",
  [status.UNAUTHENTICATED]: "denied",
  [status.PERMISSION_DENIED]: "denied",
};

export interface RemoteFlags extends DialFlags {
  readonly address: string[];
  readonly json?: boolean;
}

/** A command that talks to a server. */
export function remoteCommand(name: string): Command {
  const command = new Command(name)
    .addOption(
      flag("--address <list>", "the server's HOST:PORT, or several parted by commas")
        .argParser(addressList)
        .default([DEFAULT_ADDRESS], DEFAULT_ADDRESS),
    )
    .addOption(jsonFlag())
    .optionsGroup("Credentials:");
  return addDialFlags(command)
    .addOption(flag("--insecure", "send the token to another host without TLS"))
    .optionsGroup("Options:");
}

export function securityOf(flags: RemoteFlags): ClientSecurity {
  const security = dialSecurity(flags);
  return { ...security, tls: security.tls || wantsTls(flags.address) };
}

/** Describes a gRPC error, with the exit code that suits it. */
export function remoteFailure(url: string, error: unknown): CommandFailure {
  const { code, message } = callStatusOf(error);
  const kind = FAILURE_KINDS[code] ?? "failed";
  return new CommandFailure(kind, kind === "unreachable" ? `no answer from ${url}: ${message}` : message, {
    cause: error,
  });
}

/** Calls this very server, once. For a command that is not safe to repeat, or is meant for one server. */
export async function callAt<Request, Reply>(
  url: string,
  flags: RemoteFlags,
  method: UnaryMethod<Request, Reply>,
  request: Request,
  timeoutMs = CALL_TIMEOUT_MS,
): Promise<Reply> {
  const security = securityOf(flags);
  return callOnce(url, security, method, request, timeoutMs).catch((error) =>
    Promise.reject(remoteFailure(url, error)),
  );
}

export function callOwner<Request, Reply>(
  flags: RemoteFlags,
  method: UnaryMethod<Request, Reply>,
  request: Request,
  timeoutMs = CALL_TIMEOUT_MS,
): Promise<Reply> {
  return withOwner(flags, (url) => callAt(url, flags, method, request, timeoutMs));
}

/** Runs `attempt` against whichever server owns the log. It may run many times, so it must be safe to repeat. */
export function withOwner<Result>(flags: RemoteFlags, attempt: (url: string) => Promise<Result>): Promise<Result> {
  const probe = (url: string): Promise<unknown> =>
    callAt(url, flags, coordinatorService.GetStatus, {}, SEARCH_MS).catch((error: CommandFailure) => {
      // A server that turns the caller down has answered, and the attempt will say why.
      if (error.kind === "unreachable" || error.cause instanceof Refusal) throw error;
    });
  return new OwnerSearch(flags.address, attempt, probe).run();
}

/** For a command that must not guess which server is meant. */
export function onlyAddress({ address: [url, ...others] }: RemoteFlags): string {
  if (url === undefined || others.length > 0)
    throw new CommandFailure("usage", "this command takes a single --address");
  return url;
}
