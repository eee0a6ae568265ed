/** Longer texts are not names, and would be slow to compare. */
const LONGEST_NAME = 80;
const SHORTEST_PART = 3;

/** The known name that was most likely meant: one that differs by a typo, or by a part left off or added. */
export function nearestName(typed: string, names: readonly string[]): string | undefined {
  if (typed.length > LONGEST_NAME) return undefined;
  const text = lettersOf(typed);
  const candidates = names
    .map((name) => ({ name, letters: lettersOf(name), edits: editDistance(text, lettersOf(name)) }))
    .sort((a, b) => a.edits - b.edits);
  const slip = candidates.find(({ edits }) => edits <= Math.min(2, Math.floor(text.length / 3)));
  return (slip ?? candidates.find(({ letters }) => isPartOf(text, letters) || isPartOf(letters, text)))?.name;
}

function lettersOf(name: string): string {
  return name.toLowerCase().replace(/[^a-z\d]/g, "");
}

function isPartOf(part: string, whole: string): boolean {
  return part.length >= SHORTEST_PART && whole.includes(part);
}

/** Counts insertions, deletions, replacements and swaps of neighbours. */
export function editDistance(a: string, b: string): number {
  const rows: number[][] = [];
  const at = (i: number, j: number): number => (i === 0 || j === 0 ? i + j : (rows[i]?.[j] ?? Infinity));
  for (let i = 1; i <= a.length; i++) {
    const row: number[] = (rows[i] = []);
    for (let j = 1; j <= b.length; j++) {
      const isSwap = i > 1 && j > 1 && a[i - 1] === b[j - 2] && a[i - 2] === b[j - 1];
      const replaced = at(i - 1, j - 1) + (a[i - 1] === b[j - 1] ? 0 : 1);
      row[j] = Math.min(at(i - 1, j) + 1, at(i, j - 1) + 1, replaced, isSwap ? at(i - 2, j - 2) + 1 : Infinity);
    }
  }
  return at(a.length, b.length);
}
