import { Argument, type Command } from "commander";
import { adminService } from "../../rpc/admin";
import { withExamples } from "../input/flags";
import { print } from "../output";
import { callOwner, type RemoteFlags } from "../remote/call";
import { branchLines } from "./tx-repairs";
import { transactionCommand } from "./tx-show";

export function resolveCommand(): Command {
  const command = transactionCommand("resolve")
    .description("give an unknown transaction its outcome; this cannot be undone")
    .addArgument(
      new Argument("<outcome>", "committed, if any of its branches has committed").choices(["committed", "aborted"]),
    )
    .action(async (id: string, outcome: string, flags: RemoteFlags) => {
      const reply = await callOwner(flags, adminService.ResolveTransaction, { id, outcome });
      print(flags, reply, () => [
        `${reply.transactionId} is ${reply.outcome}.`,
        ...branchLines(
          reply,
          "Participants finish these at their next sweep:",
          "No participant has lately reported a prepared branch of it.",
        ),
      ]);
    });
  return withExamples(
    command,
    "unanim resolve 5kq0c1vd8e-3m7a0f2-1z committed",
    "unanim resolve un.5kq0c1vd8e-3m7a0f2-1z.orders.0hv29d4c aborted",
  );
}
