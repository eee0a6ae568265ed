import { existsSync } from "node:fs";
import type { Command } from "commander";
import { editDistance, nearestName } from "../../input/spelling";
import { quote, unquote } from "../../text";
import { CommandFailure } from "../failure";
import { namesPath, VARIABLE_PREFIX } from "./flags";

const WITHOUT_FLAG = ["UNANIM_TOKEN"];
/**
 * An empty value is refused for these. It more likely comes from an unset variable than from a wish to turn the check
 * off.
 */
const NEVER_EMPTY = ["UNANIM_EXPECT_LOG"];
/** What Kubernetes and Docker's links set for a service whose name begins with "unanim". */
const INJECTED = /_SERVICE_(HOST|PORT(_\w+)?)=|_PORT_\d+_(TCP|UDP|SCTP)|_PORT=(tcp|udp|sctp):|_NAME=\/|_ENV_\w+=/;

/** Readies the command's variables for commander. `docker --env-file` leaves quotes and carriage returns in them. */
export function cleanVariables(command: Command): void {
  for (const option of command.options) {
    const name = option.envVar;
    const typed = name && process.env[name];
    if (name === undefined || typed === undefined) continue;
    const value = unquote(typed);
    // A path is read later, as it was typed.
    if (namesPath(option.flags) && (value !== "" || existsSync(typed))) continue;
    if (value === "" && NEVER_EMPTY.includes(name)) throw new CommandFailure("usage", `${name} is set, but empty`);
    // commander takes any value of a switch's variable for "on", even "false".
    if (value === "" || (option.isBoolean() && !isOn(name, value))) delete process.env[name];
    else process.env[name] = value;
  }
}

function isOn(name: string, value: string): boolean {
  if (/^(1|true|yes|on)$/i.test(value)) return true;
  if (/^(0|false|no|off)$/i.test(value)) return false;
  throw new CommandFailure("usage", `${name} must be true or false, not ${quote(value)}`);
}

/**
 * Describes the variables that look like ours and that no command reads. Loading `wholeProgram` is slow, so a command
 * other than `serve` looks only at those that resemble its own.
 */
export function misspeltVariables(command: Command, wholeProgram: () => Command): string[] {
  const own = [...WITHOUT_FLAG, ...variablesOf(command)];
  const suspects = Object.keys(process.env)
    .filter((name) => looksLikeOurs(name) && !own.includes(name) && !INJECTED.test(`${name}=${process.env[name]}`))
    .filter((name) => command.name() === "serve" || nearestVariable(name, own) !== undefined);
  if (suspects.length === 0) return [];
  const all = [...own, ...variablesOf(wholeProgram())];
  return suspects
    .filter((name) => !all.includes(name))
    .map((name) => {
      const nearest = nearestVariable(name, all);
      return `the variable ${quote(name)} is unknown, and ignored${nearest ? `; did you mean ${nearest}?` : ""}`;
    });
}

function variablesOf(command: Command): string[] {
  return [...command.options.flatMap(({ envVar }) => envVar ?? []), ...command.commands.flatMap(variablesOf)];
}

const FIRST_WORD = /^\W*([a-z]*)[_-]/i;

function looksLikeOurs(name: string): boolean {
  const word = FIRST_WORD.exec(name)?.[1]?.toUpperCase() ?? "";
  return word === "UNAMIN" || editDistance(`${word}_`, VARIABLE_PREFIX) <= 1;
}

/** The prefix is left out, or every short name would be near every other. */
function nearestVariable(name: string, known: readonly string[]): string | undefined {
  const suffixes = known.map((each) => each.slice(VARIABLE_PREFIX.length));
  const nearest = nearestName(name.replace(FIRST_WORD, ""), suffixes);
  return nearest && VARIABLE_PREFIX + nearest;
}
