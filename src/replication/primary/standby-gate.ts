import { exhausted } from "../../limits";
import { LogError } from "../../log/errors";
import type { Batch } from "../../log/format/batch";
import type { Head } from "../../log/format/head";
import type { OwnedLog } from "../../log/owned-log";
import type { BatchSink } from "../../log/sinks";
import { Refusal } from "../../refusal";
import { RepeatingWarnings } from "../../repeating-warnings";
import type { CallStatus } from "../../rpc/call-status";
import type { Status } from "../../rpc/messages";
import { detailsOf, withDetails } from "../copy-details";
import type { ReplicationDependencies } from "../dependencies";
import type { StandbyPeer } from "../peer";
import { type Hello, REPLICATION_VERSION, replicationRefusal } from "../wire";
import { checkAncestry, StandbyFeed } from "./standby-feed";

/** Commits start to wait for a new standby once it is this close. That holds them up for about one write. */
const NEARLY_CAUGHT_UP_BYTES = 1024 * 1024;

export interface Standby {
  readonly copyId: string;
  readonly url: string;
}

/**
 * Passes a log's batches to its standby. From the time when a standby first catches up until it is detached, it is
 * "needed": no batch counts as durable until it is on both disks. That is what makes a promotion safe. A promoted
 * standby acknowledges nothing more, so the old primary can announce no further commit.
 */
export class StandbyGate implements BatchSink {
  /** Set before it is written to the log, so that the batch that records it already waits for the standby. */
  needed: Standby | undefined;
  feed: StandbyFeed | undefined;
  /** Called when `isCaughtUp` may have changed. */
  onChange = (): void => undefined;
  /** The newest batch on this server's disk. */
  private head: Head;
  private waiting: { resolve(): void; reject(error: Error): void } | undefined;
  /** The feed that has caught up. */
  private enlisted: StandbyFeed | undefined;
  private lastHeard = { sequence: 0, promotable: false };
  /** A standby that cannot follow dials again and again, which must not flood the output. */
  private readonly warnings: RepeatingWarnings;
  private lettingGo = false;
  private closing = false;

  /** Nothing may have been stored in the log since it was opened. */
  constructor(
    private readonly deps: ReplicationDependencies,
    private readonly log: OwnedLog,
  ) {
    const { standbyId, standbyUrl = "" } = detailsOf(log.copy);
    this.needed = standbyId === undefined ? undefined : { copyId: standbyId, url: standbyUrl };
    this.head = log.flushedHead;
    this.warnings = new RepeatingWarnings(deps.settings);
    log.addSink(this);
  }

  /**
   * False while a needed standby is away or behind. The primary must not serve then: the standby may have been
   * promoted, or may lack a decision that this server would deliver.
   */
  get isCaughtUp(): boolean {
    return !this.needed || this.enlisted !== undefined;
  }

  /** Why the standby that commits wait for could not write now, if it could not. */
  get standbyProblem(): string | undefined {
    return (this.needed && this.feed?.diskProblem) || undefined;
  }

  write(batch: Batch): Promise<void> | void {
    const { feed, needed } = this;
    const { limits } = this.deps.settings;
    this.head = batch.head;
    feed?.offer(batch);
    if (!needed) {
      if (feed && feed.backlogBytes > limits.maxReplicationBufferBytes) {
        feed.close(exhausted(limits, "maxReplicationBufferBytes"));
      }
      return;
    }
    if (feed && feed.appliedSequence >= batch.head.sequence) return;
    return new Promise((resolve, reject) => {
      this.waiting = { resolve, reject };
      this.giveUpIfClosing();
    });
  }

  admit(peer: StandbyPeer, hello: Hello): void {
    checkAncestry(hello, this.head, this.log.epochs);
    // If the standby came back now and were needed again, the write of its detach would wait for it. Should it then go
    // away, that write and every later detach would hang.
    if (this.lettingGo) throw new Refusal("UNAVAILABLE", "the primary is still recording a detach");
    const present = this.feed ?? this.needed;
    if (present && present.copyId !== hello.copyId) {
      // A standby that was replaced in its absence learns here that it is no longer promotable.
      peer.send({ welcome: { version: REPLICATION_VERSION, url: this.deps.url, needed: false } });
      throw replicationRefusal(
        `the primary has another standby, at ${present.url}; "unanim standby detach" makes room`,
      );
    }
    if (this.feed && this.feed.url !== hello.url) {
      throw replicationRefusal(
        `a copy of this standby's directory follows the primary from ${this.feed.url}; use an empty one`,
      );
    }
    this.feed?.close(new Refusal("UNAVAILABLE", "the standby has connected again"));
    const feed: StandbyFeed = new StandbyFeed(peer, hello, {
      url: this.deps.url,
      isNeeded: () => this.needed !== undefined,
      newestSequence: () => this.head.sequence,
      openView: () => this.log.openView(),
      applied: () => this.applied(feed),
      ended: (status) => this.lost(feed, status),
    });
    this.feed = feed;
  }

  /** Stops waiting for the standby, and records that. Until this resolves, a restart may need the standby again. */
  async dropStandby(reason: string): Promise<void> {
    const { feed } = this;
    this.needed = this.feed = this.enlisted = undefined;
    this.lettingGo = true;
    this.release();
    try {
      await this.log.setCopy(withDetails(this.log.copy, { standbyId: undefined, standbyUrl: undefined }));
      // A standby that hears this never dials again. Told before the write, a crash would leave this server waiting.
      feed?.close(replicationRefusal(reason));
    } finally {
      this.lettingGo = false;
      feed?.close(new Refusal("UNAVAILABLE", "the primary has closed its log"));
    }
  }

  /** From now on a batch that cannot reach the standby ends the log instead of waiting. */
  beginClosing(): void {
    this.closing = true;
    this.giveUpIfClosing();
  }

  close(): void {
    this.feed?.close(new Refusal("UNAVAILABLE", "the primary has closed its log"));
  }

  status(): Status["replication"] {
    const standby = this.feed ?? this.needed;
    if (!standby) return undefined;
    const { sequence, promotable } = this.needed ? this.lastHeard : { sequence: 0, promotable: false };
    const lagBatches = Math.max(0, this.head.sequence - (this.feed?.appliedSequence || sequence));
    return { peer: standby.url, connected: this.feed !== undefined, lagBatches, promotable };
  }

  private applied(feed: StandbyFeed): void {
    if (feed !== this.feed) return;
    const hasAll = feed.appliedSequence >= this.head.sequence;
    this.lastHeard = { sequence: feed.appliedSequence, promotable: feed.promotable };
    if (hasAll) this.release();
    if (this.enlisted || this.closing) return;
    if (this.needed ? hasAll : feed.backlogBytes <= NEARLY_CAUGHT_UP_BYTES) this.enlist(feed);
  }

  private enlist(feed: StandbyFeed): void {
    const { copyId, url } = feed;
    this.enlisted = feed;
    this.warnings.reset();
    this.needed = { copyId, url };
    this.deps.settings.logger.info({ standby: url }, "the standby has caught up; commits wait for its disk too");
    // The standby is promotable only once this resolves. By then it has every batch up to this one, and this server
    // will wait for it even after a restart. A failure stops the log, which reports it.
    this.log.setCopy(withDetails(this.log.copy, { standbyId: copyId, standbyUrl: url })).then(
      () => this.enlisted === feed && feed.declarePromotable(),
      () => undefined,
    );
    this.onChange();
  }

  private lost(feed: StandbyFeed, { message }: CallStatus): void {
    if (feed !== this.feed) return;
    const wasCaughtUp = this.enlisted === feed;
    this.feed = this.enlisted = undefined;
    if (this.closing) return this.giveUpIfClosing();
    const { logger } = this.deps.settings;
    const entry = { standby: feed.url, reason: message };
    if (wasCaughtUp && this.needed)
      logger.error(entry, "the standby is lost; nothing is served until it is back or detached");
    else this.warnings.log("warn", entry, "the standby has disconnected");
    this.onChange();
  }

  private release(): void {
    this.waiting?.resolve();
    this.waiting = undefined;
  }

  private giveUpIfClosing(): void {
    if (!this.closing || this.feed) return;
    this.waiting?.reject(new LogError("closed", "The log was closed while a batch was waiting for its standby."));
  }
}
