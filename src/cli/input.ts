import type { Argument, Command, Option } from "commander";
import { readPath } from "../typed-path";
import { namesPath } from "./flags";
import { printWarning } from "./output";
import { cleanVariables, misspeltVariables } from "./variables";

/** Gives every command the same reading of variables, paths and choices, so that a new flag cannot miss it. */
export function withCommonInput(program: Command, wholeProgram: () => Command): Command {
  prepare(program);
  return program.hook("preAction", (_program, command) => {
    misspeltVariables(command, wholeProgram).forEach(printWarning);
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
