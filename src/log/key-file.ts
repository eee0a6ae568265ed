import { closeSync, openSync, readSync } from "node:fs";
import { looksLikeSecret, unwrapSecret } from "../input/pasted-text";
import { decodeTextFile, messageOf } from "../text";
import { LogError } from "./errors";
import { KEY_BYTES } from "./format/cipher";

/** A path given by mistake may name a huge file, or a device that never ends. */
const LONGEST_FILE_BYTES = 4096;

function readStart(path: string): Buffer {
  const bytes = Buffer.alloc(LONGEST_FILE_BYTES);
  const descriptor = openSync(path, "r");
  try {
    let length = 0;
    for (let count; (count = readSync(descriptor, bytes, length, bytes.length - length, null)) > 0;) length += count;
    return bytes.subarray(0, length);
  } finally {
    closeSync(descriptor);
  }
}

function parseKey(text: string): Buffer {
  const lines = text.split("\n").map((line) => (/^\s*#/.test(line) ? "" : line.replace(/[\s\p{Cf}]/gu, "")));
  const digits = unwrapSecret(lines.join("").replace(/^(?:export)?[A-Z][A-Z0-9_]*=(?=[^=])/, ""));
  // Kubernetes shows a secret as base64 of the whole file.
  const key = decodeKey(digits) ?? decodeKey(Buffer.from(digits, "base64").toString().trim());
  if (key) return key;
  if (text.includes("-----BEGIN")) throw new Error("it is PEM, and a key for TLS is not a key for the log");
  const stray = /^[\w+/=-]*$/.test(digits) ? -1 : lines.findIndex((line) => /[^\w+/=-]/.test(line));
  if (stray >= 0) throw new Error(`line ${stray + 1} has a character that is neither hexadecimal nor base64`);
  throw new Error(digits === "" ? "it is empty" : `its ${digits.length} characters are not a key`);
}

function decodeKey(digits: string): Buffer | undefined {
  if (/^(?:0x)?[0-9a-f]{64}$/i.test(digits)) return Buffer.from(digits.slice(-64), "hex");
  return /^[\w+/-]{43}=$/.test(digits) ? Buffer.from(digits, "base64") : undefined;
}

/** Reads a key written in hexadecimal or base64, however an editor saved the file. */
export function readKeyFile(path: string): Buffer {
  try {
    return parseKey(decodeTextFile(readStart(path)));
  } catch (error) {
    const { syscall, code } = error as NodeJS.ErrnoException;
    if (syscall === "open" && looksLikeSecret(path)) {
      throw new LogError("bad-key", `Cannot open the key file (${code}). Give the file's name, not what it holds.`);
    }
    const advice = `It must hold ${KEY_BYTES} bytes in hexadecimal or base64, as "openssl rand -hex ${KEY_BYTES}" prints.`;
    throw new LogError("bad-key", `Cannot use the key file ${path}: ${messageOf(error)}. ${advice}`);
  }
}
