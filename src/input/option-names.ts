import { quote } from "../text";
import { nearestName } from "./spelling";

/** A program that passes its data as options must not fill the memory with their names. */
const MAX_REMEMBERED = 100;

export type Warn = (message: string) => void;

/** A value of an option or a flag that cannot be used. The command line exits with the code for wrong usage. */
export class OptionError extends RangeError {}

export function processWarning(message: string): void {
  process.emitWarning(message, "UnanimWarning");
}

/** The end of a message about an unknown option. */
export function suggestOption(typed: string, names: readonly string[]): string {
  const nearest = nearestName(typed, names);
  return nearest === undefined ? `the options are ${names.join(", ")}` : `did you mean ${quote(nearest)}?`;
}

/** The options of one public function. An unknown one is a warning, not an error, since programs pass extra keys. */
export class OptionNames<Options> {
  private readonly known: ReadonlySet<string>;
  private readonly reported = new WeakMap<Warn, Set<string>>();

  /** The type of `names` makes the compiler keep them complete. `nested` are only suggested, such as "limits.x". */
  constructor(
    private readonly owner: string,
    names: Record<keyof Options, true>,
    private readonly nested: readonly string[] = [],
  ) {
    this.known = new Set(Object.keys(names));
  }

  has(name: string): boolean {
    return this.known.has(name);
  }

  /** Warns of unknown options, once for each name and `warn` function. A known option costs only one look-up. */
  check(options: Options | undefined, warn: Warn = processWarning): void {
    if (options === undefined || options === null) return;
    if (typeof options !== "object") {
      if (this.isFirstReport("", warn))
        warn(`${this.owner} takes its options as an object, and ignores a ${typeof options}`);
      return;
    }
    for (const name of Object.keys(options)) {
      if (this.known.has(name) || options[name as keyof Options] === undefined || !this.isFirstReport(name, warn))
        continue;
      const advice = suggestOption(name, [...this.known, ...this.nested]);
      warn(`${this.owner} has no option ${quote(name)}, and ignores it; ${advice}`);
    }
  }

  private isFirstReport(name: string, warn: Warn): boolean {
    const names = this.reported.get(warn) ?? new Set();
    if (names.has(name) || names.size >= MAX_REMEMBERED) return false;
    this.reported.set(warn, names.add(name));
    return true;
  }
}
