import { InvalidArgumentError } from "commander";

const PREFIXES = "KMGT";
const SIZE = /^(?:(\d+)\s*(?:b|bytes?)?|(\d+(?:\.\d+)?)\s*([kmgt])(ib|i|b)?)$/i;

/** Parses a flag's value, such as 4096, 10MB or 1.5GiB, into bytes. */
export function size(text: string): number {
  const match = SIZE.exec(text.trim());
  if (!match) throw new InvalidArgumentError("It must be a size, such as 4096, 10MB or 10MiB.");
  const [, whole, amount, letter = "", suffix] = match;
  const prefix = letter.toUpperCase();
  // Kubernetes reads 10M as powers of 1000, and Docker and nginx as powers of 1024.
  if (amount !== undefined && suffix === undefined) {
    throw new InvalidArgumentError(`Write ${amount}${prefix}B for powers of 1000, or ${amount}${prefix}iB for 1024.`);
  }
  const base = suffix?.toLowerCase() === "b" ? 1000 : 1024;
  const bytes = Math.round(Number(whole ?? Number(amount) * base ** (PREFIXES.indexOf(prefix) + 1)));
  if (!Number.isSafeInteger(bytes)) throw new InvalidArgumentError("It is too large.");
  return bytes;
}
