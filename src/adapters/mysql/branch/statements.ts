import type { StatementRules } from "../../statement-gate";
import { errorNumber } from "../connection/connection";

/** After these the server has undone the whole transaction, or may have, depending on its settings. */
const BRANCH_ERRORS = new Set([
  1020, // The row changed since the snapshot.
  1205, // Lock wait time-out.
  1206, // Too many locks.
  1213, // Deadlock.
  ...[1397, 1398, 1399, 1400, 1401, 1402, 1613, 1614], // XA errors. 1399 answers anything that would commit.
]);

/** The server has been made read-only, and a new connection may lead to its successor. */
const READ_ONLY_ERRORS = new Set([1290, 1836]);

export const mysqlRules: StatementRules = {
  dialect: {
    // SET is looked for only where a statement can start, so that a plain UPDATE needs no closer reading.
    hint: /\b(?:begin|start|commit|rollback|xa|use|prepare|handler|temporary|get_lock)\b|(?:^|[;/\n\r])[ \t\f\v]*set\b|\/\*M?!/i,
    // The server runs what stands in a comment that opens with "!", so only the opening is dropped.
    opaque: /(?<line>(?:#|--(?=\s))[^\n]*|\/\*M?!\d*)|(?<block>\/\*)|(?<escaped>['"])|(?<plain>`)/g,
    nestedComments: false,
    controlsTransaction:
      /^(?:begin(?:\s+work)?$|start\s+transaction\b|commit\b|rollback\b(?!\s+(?:work\s+)?to\b)|xa\s+\w+)/i,
    changesSession:
      /^(?:set\s+(?!\s|statement\b)|set@|(?:use|prepare|handler)\b|create\s+(?:or\s+replace\s+)?temporary\b)|\bget_lock\s*\(/i,
  },
  damageOf(error) {
    const number = errorNumber(error);
    if (number === undefined || READ_ONLY_ERRORS.has(number)) return "connection";
    return BRANCH_ERRORS.has(number) ? "branch" : "statement";
  },
};
