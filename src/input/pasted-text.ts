const PADDING = /^[\s\p{Cf}]+|[\s\p{Cf}]+$/gu;
const WRAPPED = /^["'`‘’‚“”„«»]*([\w+/=.~-]+)(?:\\[rn])*["'`‘’“”«»]*$/;
const STRAIGHT_QUOTE_AT_AN_END = /^["'`]|["'`]$/;

/**
 * Takes off what shells, environment files and word processors leave around a secret: invisible characters, quotation
 * marks and a spelt-out line end. A secret with punctuation of its own keeps its marks, since they may be part of it.
 */
export function unwrapSecret(text: string): string {
  const trimmed = text.replace(PADDING, "");
  const isUnpaired = STRAIGHT_QUOTE_AT_AN_END.test(trimmed) && trimmed.at(0) !== trimmed.at(-1);
  return isUnpaired ? trimmed : (WRAPPED.exec(trimmed)?.[1] ?? trimmed);
}

/** Whether a secret was given where its file's name belongs, so that an error must not repeat that name. */
export function looksLikeSecret(fileName: string): boolean {
  const name = unwrapSecret(fileName);
  const isEncoded = /^(?:[0-9a-f]{32,}|[\w+/-]{40,}={1,2}|(?:LS0t|M[CHI])[\w+/]{56,})$/i.test(name);
  return isEncoded || name.length > 200 || /\n|BEGIN [A-Z ]*KEY|-----BEGIN|token:/i.test(name);
}

/** The number of the line that holds this offset. */
export function lineAt(text: string, offset: number): number {
  return text.slice(0, offset).split(/\r\n?|\n/).length;
}
