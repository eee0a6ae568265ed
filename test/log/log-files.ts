import { createHash } from "node:crypto";
import { cpSync, readdirSync, readFileSync, statSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { temporaryDirectory } from "../support/cleanup";

export const pathsIn = (directory) =>
  readdirSync(directory)
    .sort()
    .map((name) => join(directory, name));

export const filesHolding = (directory, text) => pathsIn(directory).filter((path) => readFileSync(path).includes(text));

export const sizeOfFiles = (directory) => pathsIn(directory).reduce((sum, path) => sum + statSync(path).size, 0);

/** Changes when any file does. SQLite's shared-memory file holds no data, and is left out. */
export const fingerprint = (directory) =>
  pathsIn(directory)
    .filter((path) => !path.endsWith("-shm"))
    .map((path) => `${path} ${createHash("sha1").update(readFileSync(path)).digest("hex")}`);

/** Of a log that is open but idle, this is what a crash would leave. */
export function copyOf(directory) {
  const copy = temporaryDirectory();
  cpSync(directory, copy, { recursive: true });
  return copy;
}

/** A path at which there is nothing yet. */
export const newPath = () => join(temporaryDirectory(), "new");

/** Flips one bit at an offset (from the end, if negative), or where a text starts. */
export function flip(path, where) {
  const bytes = readFileSync(path);
  const offset = typeof where === "string" ? bytes.indexOf(where) : (where + bytes.length) % bytes.length;
  if (offset < 0) throw new Error(`${path} does not hold ${where}`);
  bytes[offset] ^= 1;
  writeFileSync(path, bytes);
}
