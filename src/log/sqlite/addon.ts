import { resolve } from "node:path";
import Database from "better-sqlite3";
import { messageOf, oneLine } from "../../text";
import { LogError } from "../errors";

let isLoaded = false;

/** If only workers had loaded SQLite's addon, it would be unloaded with the last of them, which can crash the process. */
export function loadAddon(): void {
  if (isLoaded) return;
  try {
    new Database(":memory:").close();
  } catch (cause) {
    throw new LogError("io", describe(messageOf(cause)), { cause });
  }
  isLoaded = true;
}

function describe(problem: string): string {
  // npm may have put the addon in the node_modules of the application, above this package.
  const project = resolve(require.resolve("better-sqlite3/package.json"), "../../..");
  const rebuild = `run "npm rebuild better-sqlite3" in ${project} under this Node.js`;
  const node = `Node.js ${process.version} (${process.execPath})`;
  if (/NODE_MODULE_VERSION|did not self-register/.test(problem)) {
    return `SQLite was built for another Node.js than this one, ${node}. Use the one that installed Unanim, or ${rebuild}.`;
  }
  const cause = problem.startsWith("Could not locate the bindings file")
    ? "it was not built, as happens when install scripts are turned off"
    : oneLine(problem);
  return `SQLite cannot be loaded by ${node}: ${cause}. To build it, ${rebuild}.`;
}
