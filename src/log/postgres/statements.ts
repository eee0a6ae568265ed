// The store's SQL. $1 is always the log's name.
import { asBuffer } from "../format/head";
import { splitPage } from "../format/rows";
import { PAGE_BYTES } from "../store";

const MAX_PAGE_ROWS = 2000;

/** The value for synchronous_commit. */
export const WAIT_FOR_REPLICA =
  "CASE current_setting('synchronous_commit') WHEN 'remote_apply' THEN 'remote_apply' ELSE 'on' END";

/**
 * Makes a commit wait for the replica, and warn if the wait is cut short. The session is set up that way too, but a
 * pooler that has left session mode may run the statement in another.
 */
export const DURABLY = `
  set_config('synchronous_commit', ${WAIT_FOR_REPLICA}, true) AS waits,
  set_config('client_min_messages', 'warning', true) AS warns`;

/** Cuts the bodies out of a page, which travels as it is: an array of bytea would have to be spelt out in hex. */
const INSERT_ROWS = `
  INSERT INTO unanim.entries
  SELECT $1::text, position, substring($2::bytea FROM start FOR length)
  FROM unnest($3::bigint[], $4::integer[], $5::integer[]) AS added (position, start, length)`;

export const ADD_ROWS = { name: "add-rows", text: INSERT_ROWS };

/** A whole batch. The update locks the log's row and compares its head; unless that matches, nothing else happens. */
export const WRITE = {
  name: "write",
  text: `
    WITH owned AS (
      UPDATE unanim.logs SET head = $7, copy = coalesce($8, copy)
      WHERE name = $1::text AND head IS NOT DISTINCT FROM $6 RETURNING ${DURABLY}
    ), added AS (
      ${INSERT_ROWS} WHERE EXISTS (SELECT FROM owned)
    ), removed AS (
      DELETE FROM unanim.entries
      WHERE log = $1::text AND position = ANY ($9::bigint[]) AND EXISTS (SELECT FROM owned) RETURNING 1
    )
    SELECT (SELECT count(*)::integer FROM removed) AS removed FROM owned`,
};

export const SET_STATE = `
  UPDATE unanim.logs SET head = $3, copy = $4 WHERE name = $1 AND head IS NOT DISTINCT FROM $2 RETURNING ${DURABLY}`;

export const READ_STATE = "SELECT head, copy FROM unanim.logs WHERE name = $1 AND head IS NOT NULL";

export const READ_PAGE = {
  name: "read-page",
  text: `
    SELECT position::float8, body FROM (
      SELECT position, body, sum(length(body)) OVER (ORDER BY position) - length(body) AS bytes_before
      FROM unanim.entries WHERE log = $1 AND position >= $2 ORDER BY position LIMIT ${MAX_PAGE_ROWS}
    ) AS page WHERE bytes_before < ${PAGE_BYTES} ORDER BY page.position`,
};

export const ERASE_ROWS = "DELETE FROM unanim.entries WHERE log = $1";

export const MEASURE = "SELECT coalesce(sum(length(body)), 0)::float8 AS bytes FROM unanim.entries WHERE log = $1";

export const VACUUM = "VACUUM (SKIP_LOCKED) unanim.entries, unanim.logs, unanim.leases";

export function arrayOf(numbers: readonly number[]): string {
  return `{${numbers.join()}}`;
}

/** The values of $2 to $5. A row whose position is in `removed` is left out, and its position is taken from the set. */
export function rowValues(page: Uint8Array, removed?: Set<number>): unknown[] {
  const rows = splitPage(page).filter(({ position }) => !removed?.delete(position));
  return [
    asBuffer(page),
    arrayOf(rows.map(({ position }) => position)),
    arrayOf(rows.map(({ body }) => body.byteOffset - page.byteOffset + 1)),
    arrayOf(rows.map(({ body }) => body.length)),
  ];
}
