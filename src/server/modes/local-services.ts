import type { ServerDuplexStream, ServerUnaryCall } from "@grpc/grpc-js";
import type { Logger } from "pino";
import type { RoleManager } from "../../replication/role-manager";
import { failoverService, replicationService } from "../../replication/wire";
import { undecoded } from "../../rpc/definitions";
import type { DetachStandbyRequest__Output } from "../../rpc/generated/unanim/v1/DetachStandbyRequest";
import type { MigrateRequest__Output } from "../../rpc/generated/unanim/v1/MigrateRequest";
import type { PromoteRequest__Output } from "../../rpc/generated/unanim/v1/PromoteRequest";
import { messageOf } from "../../text";
import type { GrpcServer, Handler } from "../grpc/grpc-server";
import { acceptLink } from "../grpc/server-link";

export function addReplicationServices(server: GrpcServer, roleManager: RoleManager, logger: Logger): void {
  const audited =
    <Request extends object>(action: string, perform: (request: Request) => Promise<object>): Handler =>
    async ({ request }: ServerUnaryCall<Request, unknown>, { name: by }) => {
      const entry: object = { action, by, ...request };
      // Logged first: the action may take effect even if this server does not live to report it.
      logger.warn(entry, "admin action");
      try {
        return await perform(request);
      } catch (error) {
        logger.warn({ ...entry, problem: messageOf(error) }, "admin action refused");
        throw error;
      }
    };

  server.addService(
    { Follow: undecoded(replicationService.Follow) },
    { Follow: (call: ServerDuplexStream<Buffer, Buffer>) => acceptLink(call, (link) => roleManager.accept(link)) },
  );
  server.addService(failoverService, {
    Promote: audited("promote", (request: PromoteRequest__Output) => roleManager.promote(request)),
    DetachStandby: audited("standby detach", (request: DetachStandbyRequest__Output) => roleManager.detach(request)),
    Migrate: audited("migrate", (request: MigrateRequest__Output) => roleManager.migrate(request)),
  });
}
