import { fingerprint } from "../../fingerprint";

/** Where in the database's history a branch prepared. */
export interface WalPosition {
  /** Eight hex digits. */
  readonly timeline: string;
  /** The end of the WAL just before the prepare: after all the branch's writes, and before its PREPARE record. */
  readonly lsn: string;
  /** When the server started. */
  readonly boot: string;
}

export interface PostgresReceipt {
  /** Empty if the branch wrote nothing. */
  readonly xid: string;
  /** Version 0.1.0 wrote none. */
  readonly position?: WalPosition;
}

const RECEIPT = /^(\d{0,20})@([\w-]+)(?::([0-9A-F]{8}):([0-9A-F]{1,8}\/[0-9A-F]{1,8}):(\d+))?$/;

/** An xid means something only in its own cluster, so a receipt names both. */
export class Receipts {
  private readonly fingerprint: string;

  constructor(databaseId: string) {
    this.fingerprint = fingerprint(databaseId);
  }

  write({ xid, position }: PostgresReceipt): string {
    return `${xid}@${this.fingerprint}${position ? `:${position.timeline}:${position.lsn}:${position.boot}` : ""}`;
  }

  /** Undefined unless the receipt is this database's. */
  read(text: string): PostgresReceipt | undefined {
    const [, xid = "", preparedIn, timeline, lsn = "", boot = ""] = RECEIPT.exec(text) ?? [];
    if (preparedIn !== this.fingerprint) return undefined;
    return { xid, position: timeline === undefined ? undefined : { timeline, lsn, boot } };
  }
}

/** The catalogs show the low 32 bits of an xid. The whole of it is the nearest to any recent one. */
export function widenXid(low: string, recent: string): string {
  return String(BigInt(recent) + BigInt.asIntN(32, BigInt(low) - BigInt(recent)));
}
