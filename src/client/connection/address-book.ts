import { parseAddress } from "../../rpc/address";

const MAX_LEARNED = 8;
const FIRST_PAUSE_MS = 20;
const LONGEST_PAUSE_MS = 1000;
const FIRST_HANDSHAKE_TIMEOUT_MS = 1000;
const LONGEST_HANDSHAKE_TIMEOUT_MS = 8000;
const UNFAVOURED_HANDSHAKE_TIMEOUT_MS = 500;
/**
 * A frozen leader is replaced within this many tries. Only a slow one needs a longer time-out, so it doubles no sooner.
 */
const TRIES_PER_DOUBLING = 4;

/** Chooses whom to dial. In one round nobody is dialled twice, so redirects cannot loop; a pause parts the rounds. */
export class AddressBook {
  /** Named by redirects, newest first. */
  private learned: string[] = [];
  private lastConnected: string | undefined;
  private favoured: string | undefined;
  private readonly tried = new Set<string>();
  private readonly silences = new Map<string, number>();
  private redirectsThisRound = 0;
  private pauseMs = FIRST_PAUSE_MS;

  constructor(private readonly listed: readonly string[]) {}

  /** Undefined when the round is over. `preferred`, such as where a redirect points, goes first. */
  next(preferred?: string): string | undefined {
    const url = this.follow(preferred) ?? this.known().find((known) => this.mayDial(known));
    if (url !== undefined) this.tried.add(url);
    return url;
  }

  /** Starts a round, and gives the pause to make before it, in milliseconds. */
  newRound(): number {
    const { pauseMs } = this;
    this.pauseMs = Math.min(pauseMs * 1.5, LONGEST_PAUSE_MS);
    this.tried.clear();
    this.redirectsThisRound = 0;
    return pauseMs;
  }

  /** When this connection ends, the others are tried first. */
  connected(url: string): void {
    this.lastConnected = url;
    this.favoured = undefined;
    this.newRound();
    this.pauseMs = FIRST_PAUSE_MS;
    this.tried.add(url);
    this.silences.clear();
  }

  /**
   * Names the server at which a suspended session can be resumed. Waiting for silent servers must not use up the
   * session's grace period, so `url` goes first, and again after each silence. The others get a short time-out, and are
   * skipped once they have been silent.
   */
  favour(url: string | undefined): void {
    this.favoured = url;
  }

  /** Every address that is known, beginning with the one that served last. */
  likeliestFirst(): string[] {
    return [...new Set([...(this.lastConnected ? [this.lastConnected] : []), ...this.known()])];
  }

  wasSilent(url: string): void {
    this.silences.set(url, (this.silences.get(url) ?? 0) + 1);
    if (url === this.favoured) this.favoured = undefined;
    if (this.favoured !== undefined) this.tried.delete(this.favoured);
  }

  /** How long to wait for this server's first message. */
  handshakeTimeoutMs(url: string): number {
    if (this.favoured !== undefined && url !== this.favoured) return UNFAVOURED_HANDSHAKE_TIMEOUT_MS;
    const doublings = Math.floor((this.silences.get(url) ?? 0) / TRIES_PER_DOUBLING);
    return Math.min(FIRST_HANDSHAKE_TIMEOUT_MS * 2 ** doublings, LONGEST_HANDSHAKE_TIMEOUT_MS);
  }

  private mayDial(url: string): boolean {
    return !this.tried.has(url) && !(this.favoured !== undefined && this.silences.has(url));
  }

  private follow(url: string | undefined): string | undefined {
    if (url === undefined || !this.mayDial(url) || this.redirectsThisRound >= MAX_LEARNED) return undefined;
    try {
      parseAddress(url);
    } catch {
      return undefined;
    }
    this.redirectsThisRound++;
    if (!this.known().includes(url)) this.learned = [url, ...this.learned].slice(0, MAX_LEARNED);
    return url;
  }

  /** A silent server is the slowest to try, so it goes last. */
  private known(): string[] {
    const rank = (url: string): number => (url === this.favoured ? -1 : Number(this.silences.has(url)));
    return [...this.listed, ...this.learned].sort((a, b) => rank(a) - rank(b));
  }
}
