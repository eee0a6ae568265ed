import { existsSync } from "node:fs";
import { delimiter, join } from "node:path";

/** Every installed program of this name, in the order of PATH. Servers often live in sbin, off a user's PATH. */
export function findPrograms(name: string): string[] {
  const folders = [...(process.env.PATH ?? "").split(delimiter), "/usr/sbin", "/usr/local/sbin"];
  return folders.map((folder) => join(folder, name)).filter((path) => existsSync(path));
}

/** The path of the first of these programs that is installed. */
export function findProgram(...names: string[]): string | undefined {
  return names.flatMap(findPrograms)[0];
}
