import { status } from "@grpc/grpc-js";
import { type CallStatus, callStatusOf } from "./call-status";
import { callOnce, type ClientSecurity, openChannel } from "./channel";
import { coordinatorService, undecoded } from "./definitions";
import type { Status__Output } from "./messages";

/** One end of a two-way stream of whole messages, which arrive in order or not at all. */
export interface Link {
  /** Returns false when the link is full. The sender should then wait for the listener's `drain`. */
  send(message: Buffer): boolean;
  /** A server passes the status to end the stream with. The listener is not called after this. */
  close(callStatus?: CallStatus): void;
}

export interface LinkListener {
  message(message: Buffer): void;
  drain(): void;
  closed(callStatus: CallStatus): void;
}

/** How the SDK reaches a coordinator: gRPC, or the simulator's network. */
export interface Transport {
  /** May throw. Never calls the listener before it returns. */
  dial(url: string, listener: LinkListener): Link;
  askStatus(url: string, timeoutMs: number): Promise<Status__Output>;
}

export function grpcTransport(security: ClientSecurity): Transport {
  return {
    dial: (url, listener) => dialStream(url, security, coordinatorService.Exchange.path, listener),
    askStatus: (url, timeoutMs) => callOnce(url, security, coordinatorService.GetStatus, {}, timeoutMs),
  };
}

/** Opens a two-way gRPC stream on a connection of its own. */
export function dialStream(url: string, security: ClientSecurity, path: string, listener: LinkListener): Link {
  const { client, metadata } = openChannel(url, security);
  const { requestSerialize, responseDeserialize } = undecoded({ path, requestStream: true, responseStream: true });
  const call = client.makeBidiStreamRequest(path, requestSerialize, responseDeserialize, metadata);
  let open = true;
  const close = (): void => {
    open = false;
    call.cancel();
    client.close();
  };
  call.on("data", (message: Buffer) => open && listener.message(message));
  call.on("drain", () => open && listener.drain());
  // Errors are ignored here, because the "status" event reports them too, and also fires when the stream ends with OK.
  call.on("error", () => undefined);
  call.on("status", (grpcStatus: unknown) => {
    // Messages that came before the status may still be queued behind this event.
    setImmediate(() => {
      if (!open) return;
      close();
      listener.closed(callStatusOf(grpcStatus, status.UNAVAILABLE));
    });
  });
  return { send: (message) => open && call.write(message), close };
}
