import { failoverService, replicationRefusal, replicationService } from "../../replication/wire";
import { undecoded } from "../../rpc/definitions";
import type { GrpcServer } from "../grpc/grpc-server";

const NO_STANDBY =
  "--standby-of needs a primary with its log in a directory, and this server is read-only or belongs to a cluster. " +
  "To add a server to a cluster, give it the same --log-url";

/** For a mode that has no standby: answers each of its commands with what to do instead. */
export function refuseFailover(
  server: GrpcServer,
  advice: Record<"Promote" | "Migrate" | "DetachStandby", string>,
): void {
  const refuse = (reason: string) => (): never => {
    throw replicationRefusal(reason);
  };
  server.addService(failoverService, {
    Promote: refuse(advice.Promote),
    Migrate: refuse(advice.Migrate),
    DetachStandby: refuse(advice.DetachStandby),
  });
  server.addService({ Follow: undecoded(replicationService.Follow) }, { Follow: refuse(NO_STANDBY) });
}
