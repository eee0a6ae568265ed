import { join } from "node:path";
import { pairInProcess, untilStatus } from "../../replication/pair";
import { temporaryDirectory } from "../../support/cleanup";
import { inProcess, unanim } from "../../support/coordinator";

test("a restarted primary gives no backup while its standby may have taken over", async () => {
  const { primary, standby } = await pairInProcess();
  await standby.stop();
  await primary.stop().catch(() => undefined);
  const restarted = await inProcess({ data: primary.data, listen: primary.address });
  await untilStatus(restarted, { role: "active", serving: false });
  const { code, stderr } = await unanim(["backup", join(temporaryDirectory(), "copy"), "--address", restarted.address]);
  expect(stderr).toContain("standby");
  expect(code).not.toBe(0);
});
