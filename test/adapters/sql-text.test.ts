import { mysqlRules } from "../../src/adapters/mysql/branch/statements";
import { postgresRules } from "../../src/adapters/postgres/branch/statements";
import { effectOf } from "../../src/adapters/sql-text";

const BOTH = {
  none: [
    "UPDATE t\nSET a = 1",
    "SELECT 'x; COMMIT', \"y; ROLLBACK\" -- ; COMMIT",
    "SELECT 'it''s; commit' /* ; COMMIT */",
    "SELECT CASE WHEN a THEN 1 END FROM commits",
    "ROLLBACK TO SAVEPOINT a",
    "rollback work to a",
  ],
  "controls-transaction": [
    "commit;",
    "\ufeff\r\n\tCOMMIT",
    "SELECT ';'; ROLLBACK AND CHAIN",
    "-- note\nBEGIN",
    "START/**/TRANSACTION",
  ],
  "changes-session": ["SET a = 1", "SELECT 1; set a = 1", "/* x */ SET a = 1", "PREPARE p AS SELECT 1"],
};

const POSTGRES = {
  none: [
    "DO $body$ BEGIN PERFORM 1; END $body$",
    "SELECT E'\\'; COMMIT'",
    "SELECT 1 /* /* */ ; COMMIT */",
    "CREATE FUNCTION f() RETURNS int BEGIN ATOMIC SELECT 1; END",
    "SET LOCAL a = 1",
    "SELECT set_config('a', '1', true), pg_advisory_xact_lock(1)",
  ],
  "controls-transaction": ["END", "abort", "PREPARE TRANSACTION 'x'", "SELECT '\\'; COMMIT", "SELECT a$b$; COMMIT"],
  "changes-session": ["SELECT set_config('a', '1', false)", "SELECT pg_advisory_lock(1)", "RESET ALL"],
};

const MYSQL = {
  none: [
    "SELECT '\\'; COMMIT'",
    "SELECT `a; commit` # ; COMMIT",
    "BEGIN NOT ATOMIC SELECT 1; END",
    "SET STATEMENT a = 1 FOR SELECT 1",
  ],
  "controls-transaction": ["XA END 'x'", "/*!80000 COMMIT */", "SELECT 1--1; COMMIT", "/* /* */ COMMIT"],
  "changes-session": ["USE other", "SET @a = 1", "SELECT GET_LOCK('a', 0)", "CREATE TEMPORARY TABLE t (a int)"],
};

describe.each([
  ["PostgreSQL", postgresRules.dialect, POSTGRES],
  ["MySQL", mysqlRules.dialect, MYSQL],
])("%s", (_, dialect, own) => {
  test.each(Object.keys(BOTH))("statements whose effect is %s", (kind) => {
    expect([...BOTH[kind], ...own[kind]].filter((sql) => effectOf(sql, dialect).kind !== kind)).toEqual([]);
  });

  test("a COMMIT is found behind a literal of many megabytes", () => {
    expect(effectOf(`SELECT E'${"\\'; ".repeat(2_000_000)}'; COMMIT`, dialect).kind).toBe("controls-transaction");
  });
});
