import { InvalidArgumentError } from "commander";
import { HOUR_MS } from "../../runtime";

const UNIT_MS = { d: 24 * HOUR_MS, h: HOUR_MS, m: 60_000, s: 1000, ms: 1 };

const UNITS: readonly (readonly [RegExp, number])[] = [
  [/^(w|weeks?)$/i, 7 * UNIT_MS.d],
  [/^(d|days?)$/i, UNIT_MS.d],
  [/^(h|hrs?|hours?)$/i, UNIT_MS.h],
  [/^(m|mins?|minutes?)$/i, UNIT_MS.m],
  [/^(s|secs?|seconds?)$/i, UNIT_MS.s],
  [/^(ms|msecs?|milliseconds?)$/i, UNIT_MS.ms],
];

const PART = /(\d+(?:\.\d+)?)\s*([a-z]+)\s*/giy;
const SYNTAX = "It must be a number and a unit, such as 500ms, 30s, 1m30s, 2h or 7d.";

/** Parses a flag's value, such as 90s, 1.5h or 1m30s, into milliseconds. */
export function duration(typed: string): number {
  const text = typed.trim();
  if (text === "0") return 0;
  // systemd reads it as months. Taken for minutes, it would cut a retention short.
  if (/^[\d.]+\s*M$/.test(text)) {
    throw new InvalidArgumentError("M could mean minutes or months. Write m for minutes, or give days, such as 30d.");
  }
  const parts = [...text.matchAll(PART)];
  if (text === "" || parts.map(([part]) => part).join("") !== text) throw new InvalidArgumentError(SYNTAX);

  let totalMs = 0;
  let previousUnitMs = Infinity;
  for (const [, amount, unit = ""] of parts) {
    const unitMs = UNITS.find(([spelling]) => spelling.test(unit))?.[1];
    if (unitMs === undefined) throw new InvalidArgumentError(SYNTAX);
    if (unitMs >= previousUnitMs) throw new InvalidArgumentError("Give each unit once, largest first, as in 1m30s.");
    totalMs += Number(amount) * unitMs;
    previousUnitMs = unitMs;
  }
  if (totalMs > Number.MAX_SAFE_INTEGER) throw new InvalidArgumentError("It is too long.");
  return Math.round(totalMs);
}

/** For a flag whose name ends in -ms, and so gives a bare number its unit. */
export function durationOrMilliseconds(text: string): number {
  return duration(/^\s*\d+\s*$/.test(text) ? `${text}ms` : text);
}

/** In the largest unit of which there are at least two. */
export function formatDuration(ms: number): string {
  const [unit, size] = Object.entries(UNIT_MS).find(([, unitMs]) => ms >= 2 * unitMs) ?? ["ms", 1];
  return `${Math.floor(ms / size)}${unit}`;
}
