import { setTimeout as sleep } from "node:timers/promises";
import { status, type StatusObject } from "@grpc/grpc-js";
import { callStatusOf } from "../../rpc/call-status";
import { progressOf } from "../../rpc/dial-failure";
import { systemRuntime, within } from "../../runtime";
import { CommandFailure } from "../failure";

const MAX_SERVERS_ASKED = 16;
/** Long enough for a cluster to replace its leader. */
export const SEARCH_MS = 5000;
/**
 * How long to search after a server hangs up: enough for a load balancer to pick another. It is short, because dialling
 * a TLS port in plain text looks the same, and that mistake should be reported soon.
 */
const SEARCH_AFTER_HANG_UP_MS = 500;
const REDIRECT_WAIT_MS = 300;
const FIRST_PAUSE_MS = 10;
const LONGEST_PAUSE_MS = 250;

/**
 * Finds the server that owns the log. Each round tries every address and follows redirects. Behind a load balancer one
 * address may reach a different server each time, so the rounds repeat, for a bounded time, while some address answers
 * but does not serve.
 */
export class OwnerSearch<Result> {
  private readonly problems = new Map<string, string>();
  private readonly probes = new Map<string, Promise<unknown>>();
  /** Addresses that have timed out once, and are not tried again. */
  private readonly timedOut = new Set<string>();
  private searchMs = 0;
  /** "denied" once a redirect has named an address to which the token may not be sent. */
  private kind: CommandFailure["kind"] = "unreachable";

  /** `attempt` must be safe to repeat. `probe` changes nothing, and ends within `SEARCH_MS`. */
  constructor(
    private readonly listed: readonly string[],
    private readonly attempt: (url: string) => Promise<Result>,
    private readonly probe: (url: string) => Promise<unknown>,
  ) {}

  async run(): Promise<Result> {
    let startedAt: number | undefined;
    for (let pauseMs = FIRST_PAUSE_MS; ; pauseMs = Math.min(pauseMs * 1.5, LONGEST_PAUSE_MS)) {
      const round = await this.round();
      if ("result" in round) return round.result;
      startedAt ??= performance.now();
      if (!round.mayChange || performance.now() - startedAt >= this.searchMs) {
        throw new CommandFailure(this.kind, [...this.problems.values()].join("; "));
      }
      await sleep(pauseMs);
    }
  }

  private async round(): Promise<{ result: Result } | { mayChange: boolean }> {
    const urls = new Set(this.listed);
    let mayChange = false;
    for (const url of urls) {
      if (this.timedOut.has(url)) continue;
      try {
        if (this.listed.includes(url) || (await this.answers(url))) return { result: await this.attempt(url) };
      } catch (error) {
        if (!(error instanceof CommandFailure) || error.kind !== "unreachable") throw error;
        this.problems.set(url, error.message);
        const { code, movedTo } = callStatusOf(error.cause);
        if (movedTo !== undefined && urls.size < MAX_SERVERS_ASKED) urls.add(movedTo);
        if (code !== status.UNAVAILABLE) this.timedOut.add(url);
        else if (this.extendAfter(error.cause as StatusObject)) mayChange = true;
      }
    }
    return { mayChange };
  }

  private extendAfter({ details }: StatusObject): boolean {
    const progress = progressOf(details);
    if (progress === "not connected") return false;
    this.searchMs = Math.max(this.searchMs, progress === "hung up" ? SEARCH_AFTER_HANG_UP_MS : SEARCH_MS);
    return true;
  }

  /** A redirect may name an address that a firewall hides from here. Its probe goes on while the others are tried. */
  private async answers(url: string): Promise<boolean> {
    const probe = this.probes.get(url) ?? this.probe(url);
    this.probes.set(url, probe);
    try {
      if (await within(systemRuntime, REDIRECT_WAIT_MS, probe)) return true;
      this.problems.set(url, `no answer from ${url}`);
    } catch (error) {
      this.probes.delete(url);
      const { kind, message } = error as CommandFailure;
      this.problems.set(url, message);
      if (kind === "denied") this.kind = kind;
    }
    return false;
  }
}
