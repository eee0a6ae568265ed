import type { Argument, Command, Option } from "commander";
import { readPath } from "../../input/paths";
import { CommandFailure } from "../failure";
import { printWarning } from "../output";
import { namesPath } from "./flags";
import { cleanVariables, misspeltVariables } from "./variables";

/** Gives every command the same reading of variables, paths and choices, so that a new flag cannot miss it. */
export function withCommonInput(program: Command, wholeProgram: () => Command): Command {
  prepare(program);
  return program.hook("preAction", (_program, command) => {
    misspeltVariables(command, wholeProgram).forEach(printWarning);
    refuseSwallowedFlags(command);
    readPaths(command);
  });
}

function prepare(command: Command): void {
  command.hook("preSubcommand", (_parent, subcommand) => cleanVariables(subcommand));
  [...command.options, ...command.registeredArguments].forEach(acceptAnyCase);
  command.commands.forEach(prepare);
}

function acceptAnyCase(input: Option | Argument): void {
  const parse = input.parseArg?.bind(input);
  if (input.argChoices && parse) input.parseArg = (text, previous) => parse(text.trim().toLowerCase(), previous);
}

/** With an empty variable, `--data $DATA --read-only` would start a writable log in a folder named "--read-only". */
function refuseSwallowedFlags(command: Command): void {
  for (const option of command.options) {
    const value: unknown = command.getOptionValue(option.attributeName());
    const next = command.options.find(({ long }) => typeof value === "string" && value.split("=")[0] === long);
    if (next && !process.argv.includes(`${option.long}=${String(value)}`)) {
      const remedy = `if that is its value, write ${option.long}=${next.long}`;
      throw new CommandFailure("usage", `${option.long} has no value before ${next.long}; ${remedy}`);
    }
  }
}

function readPaths(command: Command): void {
  for (const option of command.options.filter(({ flags }) => namesPath(flags))) {
    const key = option.attributeName();
    const typed: unknown = command.getOptionValue(key);
    const source = command.getOptionValueSource(key);
    if (typeof typed !== "string" || source === undefined) continue;
    const isVariable = source === "env";
    const name = (isVariable ? option.envVar : option.long) ?? key;
    command.setOptionValueWithSource(key, readPath(typed, { name, isVariable }, printWarning), source);
  }
  command.registeredArguments.forEach((argument, index) => {
    const name = `<${argument.name()}>`;
    const typed: unknown = command.processedArgs[index];
    if (namesPath(name) && typeof typed === "string") {
      command.processedArgs[index] = readPath(typed, { name }, printWarning);
    }
  });
}
