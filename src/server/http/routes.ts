import { readdirSync, readFileSync } from "node:fs";
import { extname } from "node:path";
import { packagePath } from "../../package-root";
import { type AdminDependencies, showTransaction } from "../admin/admin-service";
import { METRICS_CONTENT_TYPE, type MetricsDependencies, renderMetrics } from "../metrics/exposition";
import { inspectIfLogIsOpen } from "../reports/snapshot";
import { countTransactions } from "../reports/transaction-counts";
import { overviewOf } from "./overview";
import type { Page } from "./page";
import type { PageQueue } from "./page-queue";

const ASSET_TYPES: Partial<Record<string, string>> = {
  ".html": "text/html; charset=utf-8",
  ".css": "text/css; charset=utf-8",
  ".js": "text/javascript; charset=utf-8",
  ".svg": "image/svg+xml",
};

export type Route = (query: URLSearchParams) => Page | Promise<Page>;

export type RouteDependencies = AdminDependencies & MetricsDependencies;

/** By path. None of them changes anything. */
export function httpRoutes(deps: RouteDependencies, queue: PageQueue): Map<string, Route> {
  const { servingState, runtime, activity, readiness, status } = deps;
  const metrics = async (): Promise<Page> => ({
    type: METRICS_CONTENT_TYPE,
    body: await renderMetrics(deps, inspectIfLogIsOpen(servingState, runtime, countTransactions)),
  });
  const overview = (): Page =>
    json({
      now: runtime.wallClock(),
      status: status(),
      samples: activity.samples,
      ...inspectIfLogIsOpen(servingState, runtime, (snapshot) => overviewOf(snapshot, activity.recent)),
    });
  const transaction = async (id: string): Promise<Page> => json(await showTransaction(deps, id));
  return new Map<string, Route>([
    ["/healthz", () => ({ body: "ok\n" })],
    ["/readyz", () => readinessPage(readiness.refusal)],
    ["/metrics", () => queue.add("metrics", metrics)],
    ["/api/overview", () => queue.add("overview", overview)],
    [
      "/api/transaction",
      (query) => {
        const id = query.get("id") ?? "";
        return queue.add(`transaction ${id}`, () => transaction(id));
      },
    ],
    ...consoleAssets(),
  ]);
}

function readinessPage(refusal: string | undefined): Page {
  return refusal === undefined ? { body: "ok\n" } : { status: 503, body: `${refusal}\n` };
}

function json(value: unknown): Page {
  return { type: "application/json", body: JSON.stringify(value) };
}

/** Read once, so that no request ever names a file. */
function* consoleAssets(): Generator<[string, Route]> {
  for (const name of readdirSync(packagePath("console"))) {
    const type = ASSET_TYPES[extname(name)];
    if (type === undefined) continue;
    const page = { type, body: readFileSync(packagePath("console", name)) };
    yield [name === "index.html" ? "/" : `/${name}`, () => page];
  }
}
