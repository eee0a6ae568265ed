/** Templates that shells, Compose, Helm, Jinja, ERB and CI systems expand. These count even in the middle of a text. */
const TEMPLATE = [
  /\$\{[A-Za-z_][\w.]{2,}(?:[-:][^}]*)?\}/,
  /\$\([A-Za-z_<./][\w./-]{2,}(?: [^)]*)?\)/,
  /\{\{[- ]*[.$A-Za-z_][^{}]{2,}\}\}/,
  /<%=? .*%>/,
  /\$[A-Z]{2,}_[A-Z_]{5,}/,
];

/** These could be a part of a random password, so they count only as the whole of a field. */
const VARIABLE = [
  /^[$#%]?\{[\w.:-]+\}#?$/,
  /^\$+\{(?:.+\}|[A-Z_]+)$/,
  /^\$+(?:[A-Z_][A-Z0-9_]*|env:\w+|[a-z]+(?:_[a-z0-9]+)+|[A-Za-z]*(?:[Tt]oken|[Ss]ecret)[A-Za-z]*)$/,
  /^(?:[\w.-]+[_.-]\$|process\.env\.)[A-Z_]{4,}$/,
  /^(%|@@?)[A-Za-z_]+\d*\1$/,
  /^__[A-Z][A-Z0-9_]*__$/,
  /^(?:<+[\w .:/#=%-]+>+|\(\([\w./-]+\)\)|%\(\w+\)s)$/,
];

/** What stands for a secret in a manual, or points to where one is kept. */
const STAND_IN = [
  /^(?:\[[A-Za-z_-]+\]|`[\w./ -]+`|[x*.-]+)$/i,
  /^(?:[A-Z]+_)*(?:TOKEN|SECRET|PASSWORD)(?:_[A-Z]+)*$/,
  /^(?:please[_-]?)?(?:(?:change|replace)[_-]?(?:me|this|with)|placeholder|redacted)/i,
  /^(?:your|insert|paste|put|enter)[a-z_-]*(?:token|secret|password)[a-z_-]*$/i,
  /^[a-z_-]*(?:token|secret|password)[_-]?(?:goes[_-]?)?here$/i,
  /^(?:file:|@)?(?:\/(?:run|etc|var|home|root|opt|srv|mnt|tmp|secrets)|\.{1,2}|~)\/[\w./-]+$/,
  /^(?:file:\/|env:[A-Z_]+$|vault:\w+\/|(?:op|ref\+\w+):\/\/|arn:aws:|ENC\[)/,
];

/** Tokens that anyone could try: the samples of every edition of the manual, and what an unset variable prints. */
export const PUBLIC_TOKENS = ["6b1f0c9d2e7a48d3b5f1", "test", "SECRET", "TOKEN", "$TOKEN", "${TOKEN}"].concat([
  "",
  "-n ",
  "undefined",
  "null",
  "None",
]);

export function hasTemplate(text: string): boolean {
  return TEMPLATE.some((form) => form.test(text));
}

export function isVariable(field: string): boolean {
  return hasTemplate(field) || VARIABLE.some((form) => form.test(field));
}

export function isPlaceholderToken(token: string): boolean {
  return isVariable(token) || STAND_IN.some((form) => form.test(token));
}
