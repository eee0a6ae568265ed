// The files were written by the first release. Never write them again: a later format gets a directory of its own.
import { readFileSync } from "node:fs";
import { join } from "node:path";
import { restoreLog } from "../../../src/log";
import { clientOf } from "../../support/client";
import { inProcess } from "../../support/coordinator";
import { copyOf, newPath } from "../log-files";

const ROOT = join(__dirname, "../../fixtures/version-1");
const IDS = JSON.parse(readFileSync(join(ROOT, "ids.json"), "utf8"));
const OUTCOMES = { finished: "committed", aborted: "aborted", beforeBackup: "committed", afterBackup: "committed" };

describe.each(["plain", "encrypted"])("format 1, %s", (kind) => {
  const [log, backup, archiveDirectory] = ["log", "backup", "archive"].map((name) => join(ROOT, kind, name));

  async function served(data) {
    const keyFile = kind === "plain" ? undefined : join(ROOT, "example.key");
    const { address } = await inProcess({ data, keyFile, limits: { retentionMs: Number.MAX_SAFE_INTEGER } });
    const client = clientOf(address);
    const outcomes = {};
    for (const name of Object.keys(OUTCOMES)) outcomes[name] = await client.outcome(IDS[kind][name]);
    const { initialRecoveredTransactionTotalCount: recovered, previousCoordinatorUrl } = await client.status();
    expect(previousCoordinatorUrl).toBe("new.example:7420");
    return { outcomes, recovered };
  }

  test("the log is served", async () => {
    expect(await served(copyOf(log))).toEqual({ outcomes: OUTCOMES, recovered: 2 });
  });

  test("the backup is restored, and rolled forward", async () => {
    const [alone, rolled] = [newPath(), newPath()];
    await restoreLog({ backup, directory: alone });
    expect(await served(alone)).toEqual({ outcomes: { ...OUTCOMES, afterBackup: "unknown" }, recovered: 1 });
    await restoreLog({ backup, directory: rolled, archiveDirectory });
    expect(await served(rolled)).toEqual({ outcomes: OUTCOMES, recovered: 2 });
  });
});
