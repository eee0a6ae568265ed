import { runChaos } from "../../scripts/chaos/run";
import { describeWithMariadb, describeWithMysql, describeWithPgBouncer } from "../support/databases";

const PLAN = { mode: "single", seed: "short", restMs: 50 } as const;

describeWithPgBouncer("a short fault run on replicated databases", () => {
  describeWithMysql("synchronous, with MySQL", () => {
    test("splits nothing and has no heuristic outcome", async () => {
      const only = /cut off, then failover|switchover|pgbouncer killed/;
      const { faults, findings } = await runChaos({ ...PLAN, databases: "sync-mysql", faults: 5, only });
      expect(findings).toEqual([]);
      expect(Object.keys(faults)).toHaveLength(5);
    }, 400_000);
  });

  describeWithMariadb("asynchronous, with MariaDB", () => {
    test("reports every branch that a failover loses while it is prepared", async () => {
      // With this seed the cuts stop what the primaries send. One that only stops the replica's answers loses nothing.
      const only = /cut off, then failover/;
      const { lost, findings } = await runChaos({ ...PLAN, databases: "async-mariadb", faults: 2, only });
      expect(findings).toEqual([]);
      expect(lost.reported).toBeGreaterThan(0);
    }, 400_000);
  });
});
