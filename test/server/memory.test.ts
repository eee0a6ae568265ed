import { caller } from "../support/caller";
import { serve } from "../support/coordinator";

test("a server keeps only the beginning of a long reason, however many it remembers", async () => {
  // Kept whole, the reasons would fill this heap twice.
  const server = await serve([], { NODE_OPTIONS: "--max-old-space-size=64" });
  const app = caller(server.address);
  const ids = [];
  for (let count = 0; count < 150; count++) {
    ids.push(await app.begin());
    await app.call("Rollback", { transactionId: ids.at(-1), reason: "x".repeat(900_000) });
  }
  expect((await app.call("GetOutcome", { id: ids[0] })).abort.reason).toMatch(/^x+$/);
});
