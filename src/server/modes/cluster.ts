import { Election } from "../../coordinator/election";
import { requireKey } from "../../log/cipher";
import { LogError } from "../../log/errors";
import { decodeCopyState, decodeHead } from "../../log/head";
import { isDraft } from "../../log/postgres/move-in";
import { preparePlace } from "../../log/postgres/open";
import { PostgresPlace } from "../../log/postgres/place";
import { PostgresLease } from "../../log/postgres/postgres-lease";
import { PostgresStore } from "../../log/postgres/postgres-store";
import type { LogStore } from "../../log/store";
import { logSettingsOf } from "../log-options";
import type { CoordinatorOptions } from "../options";
import type { Mode, ModeContext } from "./mode";

/** Shorter than the SDK's patience with a silent server, so that a new leader is there when clients look for one. */
export const DEFAULT_LEASE_MS = 2000;
/** A statement must outlast its wait for a lock, or the session that holds the lock would never be ended. */
const MIN_LEASE_MS = 500;
const MAX_LEASE_MS = 600_000;

/** The log is in PostgreSQL, and whichever of its servers holds the lease leads. */
export function clusterMode(context: ModeContext, logUrl: string, options: CoordinatorOptions): Mode {
  const { logName, leaseMs = DEFAULT_LEASE_MS } = options;
  if (!Number.isInteger(leaseMs) || leaseMs < MIN_LEASE_MS || leaseMs > MAX_LEASE_MS) {
    throw new RangeError(`--lease-ms must be a whole number from ${MIN_LEASE_MS} to ${MAX_LEASE_MS}, not ${leaseMs}`);
  }
  const logOptions = logSettingsOf(options);
  const place = new PostgresPlace(logUrl, logName, options.logDurableWithoutFsync);
  const lease = new PostgresLease(place, context.url, leaseMs);
  // A write that takes longer than the lease is given up, even if the lease's own session is well.
  const openStore = (): Promise<LogStore> =>
    Promise.resolve(new PostgresStore({ place, timeoutMs: leaseMs, claim: lease }));
  const election = new Election({ ...context, lease, openStore, logOptions });

  return {
    async start() {
      for (const reason of place.url.ignored) context.settings.logger.warn({ reason }, "ignoring a part of --log-url");
      await preparePlace(place, "create");
      await requireUsable(await openStore(), logOptions.key);
      context.settings.logger.info({ logUrl: place.shownUrl, logName: place.name }, "joining the cluster");
      await election.start();
    },
    status() {
      const notice = election.observed?.notice;
      return {
        cluster: { logUrl: place.shownUrl, logName: place.name, leaderUrl: election.leaderUrl ?? undefined },
        ...(notice && {
          logId: notice.identity,
          epoch: notice.epochNumber,
          migratedCoordinatorUrl: notice.migratedUrl ?? undefined,
          previousCoordinatorUrl: notice.previousUrl ?? undefined,
        }),
      };
    },
    stop: () => election.stop().finally(() => lease.close()),
  };
}

/** A server that could never take over should say so now, and not on the night when it is needed. */
async function requireUsable(store: LogStore, key: Uint8Array | undefined): Promise<void> {
  try {
    const state = await store.readState();
    if (!state) return;
    requireKey(decodeHead(state.head), key);
    if (isDraft(decodeCopyState(state.copy))) {
      throw new LogError("not-servable", `The copy into ${store.location} was cut short. Repeat "unanim log copy".`);
    }
  } finally {
    await store.close();
  }
}
