// A survey makes an adapter's start-up checks without opening a resource, and changes nothing in the database.
import { parseBranchId } from "../protocol/ids/format";
import { sleep, systemRuntime } from "../runtime";
import { quote } from "../text";
import { type Finding, found, someOf, warning } from "./findings";

export interface Survey {
  readonly product: string;
  readonly version: string;
  readonly findings: Finding[];
}

/** A healthy branch stays prepared for milliseconds. */
const LEFT_AFTER_MS = 1000;

export async function leftPrepared(list: () => Promise<string[]>): Promise<Finding[]> {
  const before = new Set(await list());
  if (before.size === 0) return [];
  await sleep(systemRuntime, LEFT_AFTER_MS);
  const left = (await list()).filter((id) => before.has(id));
  const ours = left.filter((id) => parseBranchId(id));
  const others = left.filter((id) => !parseBranchId(id)).map(quote);
  return found([
    ours.length > 0 &&
      warning(
        "prepared-branches",
        `branches are left prepared, with their locks held (${someOf(ours)})`,
        'start an instance of their service, and run "unanim tx show BRANCH_ID" to see what each waits for',
      ),
    others.length > 0 &&
      warning(
        "prepared-branches",
        `another program has left transactions prepared, with their locks held (${someOf(others)})`,
        "have that program finish them: Unanim never will",
      ),
  ]);
}
