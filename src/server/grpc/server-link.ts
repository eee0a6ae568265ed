import { type ServerDuplexStream, status } from "@grpc/grpc-js";
import { callStatusOf, toGrpcStatus } from "../../rpc/call-status";
import type { Link, LinkListener } from "../../rpc/transport";

/** Serves a two-way stream of `undecoded` messages as a `Link`. If `accept` throws, so does this. */
export function acceptLink(call: ServerDuplexStream<Buffer, Buffer>, accept: (link: Link) => LinkListener): void {
  let open = true;
  const listener = accept({
    send: (message) => open && call.write(message),
    close(callStatus) {
      if (!open) return;
      open = false;
      if (callStatus) call.emit("error", toGrpcStatus(callStatus));
      else call.end();
    },
  });
  const closed = (cause: unknown): void => {
    if (!open) return;
    open = false;
    listener.closed(callStatusOf(cause, status.CANCELLED));
  };
  call.on("data", (message: Buffer) => open && listener.message(message));
  call.on("drain", () => open && listener.drain());
  call.on("error", closed);
  call.on("cancelled", () => closed("the stream was cancelled"));
  call.on("end", () => {
    // Gives the last message's results their turn to be written.
    setImmediate(() => {
      if (open) call.end();
      closed("the client ended the stream");
    });
  });
}
