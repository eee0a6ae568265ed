import { type Command, InvalidArgumentError, Option } from "commander";
import { advertisedAddress, parseAddressList } from "../../rpc/address";
import { MAX_TIMER_MS } from "../../runtime";
import { messageOf } from "../../text";
import { durationOrMilliseconds } from "./duration";
import { size } from "./size";

export const DEFAULT_DATA_DIRECTORY = "./unanim-data";
export const VARIABLE_PREFIX = "UNANIM_";

/** A flag that its UNANIM_* variable can also set. */
export function flag(flags: string, description: string): Option {
  const option = new Option(flags, description);
  return option.env(VARIABLE_PREFIX + option.name().toUpperCase().replaceAll("-", "_"));
}

/** The placeholder of a flag or an argument says whether its value is read as a path. */
export function namesPath(usage: string): boolean {
  return /<(dir|file|backup|archive)>$/.test(usage);
}

export function jsonFlag(): Option {
  return new Option("--json", "print JSON");
}

/** For every command that writes a log in PostgreSQL. */
export function durableWithoutFsyncFlag(): Option {
  return flag("--log-durable-without-fsync", "confirm that the log's database is durable although it has fsync = off");
}

export function wholeNumber(text: string): number {
  const value = Number(text);
  if (!/^\s*\d+\s*$/.test(text) || !Number.isSafeInteger(value))
    throw new InvalidArgumentError("It must be a whole number.");
  return value;
}

export function positiveNumber(text: string): number {
  const value = wholeNumber(text);
  if (value === 0) throw new InvalidArgumentError("It must be at least 1.");
  return value;
}

/** A duration that a timer can hold. A bare number is milliseconds. */
export function milliseconds(text: string): number {
  const value = durationOrMilliseconds(text);
  if (value > MAX_TIMER_MS)
    throw new InvalidArgumentError(`It must be less than ${MAX_TIMER_MS + 1} ms, which is nearly 25 days.`);
  return value;
}

export function positiveSize(text: string): number {
  const value = size(text);
  if (value === 0) throw new InvalidArgumentError("It must be at least 1 byte.");
  return value;
}

/** Turns a function that throws into a parser of a flag's value. */
export function checkedBy<Value>(parse: (text: string) => Value): (text: string) => Value {
  return (text) => {
    try {
      return parse(text);
    } catch (error) {
      throw error instanceof InvalidArgumentError ? error : new InvalidArgumentError(`${messageOf(error)}.`);
    }
  };
}

/** An address that other hosts will be told to dial. */
export const address = checkedBy(advertisedAddress);

export const addressList = checkedBy(parseAddressList);

export function withExamples(command: Command, ...examples: string[]): Command {
  return command.addHelpText("after", `\nExamples:\n${examples.map((example) => `  ${example}`).join("\n")}`);
}
