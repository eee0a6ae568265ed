import { type Command, InvalidArgumentError, Option } from "commander";
import { parseAddress, parseAddressList } from "../rpc/address";
import { messageOf, quote } from "../text";
import { CommandFailure } from "./failure";

export const DEFAULT_DATA_DIRECTORY = "./unanim-data";

/** A flag that its UNANIM_* variable can also set. An empty variable counts as unset. */
export function flag(flags: string, description: string): Option {
  const option = new Option(flags, description);
  const name = `UNANIM_${option.name().toUpperCase().replaceAll("-", "_")}`;
  const value = process.env[name]?.trim();
  // commander takes any value of a switch's variable for "on", even "false".
  if (value === "" || (value !== undefined && option.isBoolean() && !isOn(name, value))) delete process.env[name];
  return option.env(name);
}

/** For every command that writes a log in PostgreSQL. */
export function durableWithoutFsyncFlag(): Option {
  return flag("--log-durable-without-fsync", "confirm that the log's database is durable although it has fsync = off");
}

function isOn(name: string, value: string): boolean {
  if (/^(1|true|yes|on)$/i.test(value)) return true;
  if (/^(0|false|no|off)$/i.test(value)) return false;
  throw new CommandFailure("usage", `${name} must be true or false, not ${quote(value)}`);
}

export function wholeNumber(text: string): number {
  const value = Number(text);
  if (!/^\s*\d+\s*$/.test(text) || !Number.isSafeInteger(value))
    throw new InvalidArgumentError("It must be a whole number.");
  return value;
}

/** A number of milliseconds that a timer can hold. */
export function milliseconds(text: string): number {
  const value = wholeNumber(text);
  if (value >= 2 ** 31) throw new InvalidArgumentError(`It must be less than ${2 ** 31}.`);
  return value;
}

/** Turns a function that throws into a parser of a flag's value. */
export function checkedBy<Value>(parse: (text: string) => Value): (text: string) => Value {
  return (text) => {
    try {
      return parse(text);
    } catch (error) {
      throw new InvalidArgumentError(`${messageOf(error)}.`);
    }
  };
}

export const address = checkedBy((text) => {
  parseAddress(text);
  return text.trim();
});

export const addressList = checkedBy(parseAddressList);

export function withExamples(command: Command, ...examples: string[]): Command {
  return command.addHelpText("after", `\nExamples:\n${examples.map((example) => `  ${example}`).join("\n")}`);
}

export function positiveNumber(text: string): number {
  const value = wholeNumber(text);
  if (value === 0) throw new InvalidArgumentError("It must be at least 1.");
  return value;
}
