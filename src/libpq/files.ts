// The password file and the service file.
import { existsSync, readFileSync, statSync } from "node:fs";
import { homedir } from "node:os";
import { join } from "node:path";
import { quote } from "../text";
import { isKeyword, type Parameters, refusedParameter } from "./keywords";

const IS_WINDOWS = process.platform === "win32";

/** Where libpq looks for one of a user's files, which have other names on Windows. */
export function userFile(env: NodeJS.ProcessEnv, path: string, onWindows: string): string {
  return IS_WINDOWS ? join(env.APPDATA ?? "", "postgresql", onWindows) : join(env.HOME || homedir(), path);
}

function linesOf(path: string): string[] {
  return readFileSync(path, "utf8")
    .split(/\r?\n/)
    .filter((line) => !line.startsWith("#"));
}

/** The password of the first line that matches the host, port, database and user. */
export function readPassword(path: string, wanted: readonly string[]): string | undefined {
  const stats = statSync(path, { throwIfNoEntry: false });
  if (!stats?.isFile()) return undefined;
  if (!IS_WINDOWS && (stats.mode & 0o077) !== 0) {
    throw new Error(`the password file ${path} is open to other users; run chmod 600 on it`);
  }
  const unescape = (field: string): string => field.replace(/\\(.)/g, "$1");
  for (const line of linesOf(path)) {
    const fields = [...`${line}:`.matchAll(/((?:\\.|[^:])*):/g)].map(([, field = ""]) => field);
    const matches = wanted.every((value, index) => fields[index] === "*" || unescape(fields[index] ?? "") === value);
    if (matches && fields[4] !== undefined) return unescape(fields[4]);
  }
  return undefined;
}

export function readService(name: string, env: NodeJS.ProcessEnv): Parameters {
  const paths = [env.PGSERVICEFILE || userFile(env, ".pg_service.conf", ".pg_service.conf")];
  if (env.PGSYSCONFDIR) paths.push(join(env.PGSYSCONFDIR, "pg_service.conf"));
  for (const path of paths.filter(existsSync)) {
    const lines = linesOf(path).map((line) => line.trim());
    const start = lines.indexOf(`[${name}]`) + 1;
    if (start === 0) continue;
    const end = lines.findIndex((line, index) => index >= start && line.startsWith("["));
    const settings = lines.slice(start, end < 0 ? undefined : end).filter((line) => /^[^#]/.test(line));
    const pairs = settings.map((line): [string, string] => {
      const [, key = "", value = ""] = /^(\w+)=(.*)$/.exec(line) ?? [];
      if (isKeyword(key) && key !== "service") return [key, value];
      throw refusedParameter(`the service ${quote(name)} in ${path} has a line that is not PARAMETER=VALUE`);
    });
    // Of two lines for one parameter, the first counts.
    return Object.fromEntries(pairs.reverse());
  }
  throw refusedParameter(`there is no service ${quote(name)} in ${paths.join(" or ")}`);
}
