import { fingerprint } from "../../fingerprint";
import type { Values } from "../connection/connection";

/** MySQL's GTID (server, perhaps a tag, number) or MariaDB's (domain, server, number). */
const GTID = /^([\da-f-]{36}(:\w{1,32})?:\d+|\d+-\d+-\d+)$/i;
const RECEIPT = /^([\w-]*)(?:@([\w-]+)\/([\w:-]+))?$/;

interface MysqlReceipt {
  /** The fingerprint of the database's identity; empty if it has none. */
  readonly database: string;
  /** The fingerprint of the server that prepared the branch. Version 0.1.0 wrote neither this nor the next. */
  readonly server?: string;
  /** The GTID of the prepare; "empty" if the branch gave the binary log nothing; "unknown" if the server does not tell. */
  readonly logged?: string;
}

export function databaseFingerprint(databaseId: string | undefined): string {
  return databaseId === undefined ? "" : fingerprint(databaseId);
}

/** MariaDB keeps no id of its own with its data, and unrelated servers often have the same server_id. */
export function serverFingerprint({ server_uuid: uuid, server_id: id, hostname, port }: Values): string {
  return fingerprint(uuid ?? `${id}@${hostname}:${port}`);
}

export function isGtid(text: string): boolean {
  return GTID.test(text);
}

export function writeReceipt({ database, server, logged }: Required<MysqlReceipt>): string {
  return `${database}@${server}/${logged}`;
}

export function readReceipt(text: string): MysqlReceipt | undefined {
  const [, database, server, logged] = RECEIPT.exec(text) ?? [];
  return database === undefined ? undefined : { database, server, logged };
}
