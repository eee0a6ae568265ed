// Rewrites the tables of docs/reference.md that come from the command line's own definitions.
import { readFileSync, writeFileSync } from "node:fs";
import type { Command, Option } from "commander";
import { buildProgram } from "../src/cli/program";
import { remoteCommand } from "../src/cli/remote/call";
import { packagePath } from "../src/package-root";

export const REFERENCE_FILE = packagePath("docs", "reference.md");
const GENERATED = /(?<=<!-- written by npm run reference -->\n).*?(?=<!-- end -->)/s;

const code = (text: string): string => `\`${text}\``;
const row = (cells: string[]): string => `| ${cells.map((cell) => cell.replaceAll("|", "\\|")).join(" | ")} |`;

function defaultOf({ defaultValue, defaultValueDescription }: Option): string {
  const value: unknown = defaultValueDescription ?? defaultValue;
  if (typeof value === "number") return value.toLocaleString("en-US");
  return typeof value === "string" ? code(value) : "";
}

function flagTable(options: readonly Option[]): string[] {
  if (options.length === 0) return [];
  const rows = options.map((option) => {
    const choices = option.argChoices ? `: ${option.argChoices.join(", ")}` : "";
    return row([
      code(option.flags),
      option.envVar ? code(option.envVar) : "",
      defaultOf(option),
      option.description + choices,
    ]);
  });
  return [[row(["Flag", "Variable", "Default", "Meaning"]), row(["---", "---", "---", "---"]), ...rows].join("\n")];
}

function describe(command: Command, path: string, shared: readonly Option[]): string[] {
  if (command.commands.length > 0)
    return command.commands.flatMap((sub) => describe(sub, `${path} ${sub.name()}`, shared));
  const isRemote = command.options.some(({ long }) => long === "--address");
  const own = command.options.filter(
    ({ hidden, long }) => !hidden && !(isRemote && shared.some((one) => one.long === long)),
  );
  const usage = [path, ...command.registeredArguments.map((argument) => argument.name().toUpperCase())].join(" ");
  const summary = command.description().replace(/^./, (first) => first.toUpperCase());
  const parameters = command.registeredArguments.map(
    (argument) => ` ${code(argument.name().toUpperCase())}: ${argument.description}.`,
  );
  const limits = own.filter(({ helpGroupHeading }) => helpGroupHeading === "Limits:");
  return [
    `### ${code(usage)}`,
    `${summary}.${parameters.join("")}${isRemote ? " Takes the [shared flags](#shared-flags)." : ""}`,
    ...flagTable(own.filter((option) => !limits.includes(option))),
    ...(limits.length > 0 ? ["#### Limits", ...flagTable(limits)] : []),
  ];
}

export function currentReference(): string {
  const shared = remoteCommand("any").options;
  const blocks = ["### Shared flags", ...flagTable(shared), ...describe(buildProgram(), "unanim", shared)];
  return readFileSync(REFERENCE_FILE, "utf8").replace(GENERATED, () => `\n${blocks.join("\n\n")}\n\n`);
}

if (require.main === module) writeFileSync(REFERENCE_FILE, currentReference());
