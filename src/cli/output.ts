import { oneLine, printable } from "../text";

type Cell = string | number | boolean | null | undefined;

/** Prints the value as one line of JSON, or else the lines for people. Either way no character can steer the terminal. */
export function print({ json }: { json?: boolean }, value: unknown, lines: () => string[]): void {
  for (const line of json ? [JSON.stringify(value)] : lines()) process.stdout.write(`${printable(line)}\n`);
}

export function printWarning(message: string): void {
  process.stderr.write(`warning: ${oneLine(message)}\n`);
}

/** Lines with aligned columns. */
export function table(rows: readonly (readonly Cell[])[]): string[] {
  const texts = rows.map((row) => row.map(textOf));
  const widths: number[] = [];
  for (const row of texts) row.forEach((text, column) => (widths[column] = Math.max(widths[column] ?? 0, text.length)));
  return texts.map((row) =>
    row
      .map((text, column) => text.padEnd(widths[column] ?? 0))
      .join("  ")
      .trimEnd(),
  );
}

function textOf(cell: Cell): string {
  if (typeof cell === "boolean") return cell ? "yes" : "no";
  return printable(String(cell ?? "-"));
}
