import { Counter, Gauge, type Metric, Registry } from "prom-client";
import type { Status } from "../../rpc/messages";
import type { Census } from "../admin/census";
import type { Activity } from "./activity";
import type { Distribution } from "./distribution";

export const METRICS_CONTENT_TYPE = Registry.PROMETHEUS_CONTENT_TYPE;
const ROLES = ["active", "standby", "migrated", "read-only"];

type Labels = Record<string, string>;

/** The text for /metrics. No label holds a caller's text, so the number of series is fixed. */
export function renderMetrics(activity: Activity, status: Status, census: Census | undefined): Promise<string> {
  const page = new MetricsPage();
  addActivity(page, activity);
  addStatus(page, status);
  if (census) addCensus(page, census);

  const { user, system } = process.cpuUsage();
  page.counter("process_cpu_seconds_total", "Processor time used.", (user + system) / 1e6);
  page.gauge("process_resident_memory_bytes", "Resident memory.", process.memoryUsage.rss());
  page.gauge("process_start_time_seconds", "When the process started.", Math.round(performance.timeOrigin / 1000));
  return page.registry.metrics();
}

function addActivity(page: MetricsPage, activity: Activity): void {
  const outcomes = new Counter({
    name: "unanim_transactions_total",
    help: "Transactions decided, by outcome and cause.",
    labelNames: ["outcome", "cause"],
    registers: [page.registry],
  });
  outcomes.inc({ outcome: "committed", cause: "commit" }, activity.commits);
  for (const [cause, count] of Object.entries(activity.aborts)) outcomes.inc({ outcome: "aborted", cause }, count);

  const phases = Object.entries(activity.phasesMs).map(([phase, ms]): [Labels, Distribution] => [{ phase }, ms]);
  page.histogram(
    "unanim_phase_duration_seconds",
    "Time that committed transactions spent in each phase.",
    phases,
    1000,
  );
  page.histogram("unanim_log_sync_duration_seconds", "Time to make a batch durable.", [[{}, activity.syncMs]], 1000);
  page.histogram("unanim_log_batch_records", "Decisions that shared one write.", [[{}, activity.batchRecords]], 1);
  page.counter("unanim_log_written_bytes_total", "Bytes written to the log.", activity.writtenBytes);
  page.counter("unanim_sessions_resumed_total", "Sessions resumed on a new stream.", activity.sessions.resumed);
  page.counter("unanim_sessions_expired_total", "Sessions not resumed in time.", activity.sessions.expired);
  page.counter("unanim_heuristics_total", "Heuristic outcomes reported.", activity.heuristics);
}

function addStatus(page: MetricsPage, status: Status): void {
  const { replication } = status;
  page.gauges("unanim_build_info", "The release.", "version", [[status.version ?? "", 1]]);
  page.gauges(
    "unanim_role",
    "1 for this server's role.",
    "role",
    ROLES.map((role) => [role, Number(role === status.role)]),
  );
  page.gauge("unanim_serving", "1 while this server answers for transactions.", status.serving);
  page.gauge("unanim_epoch", "How often the log has been opened for writing.", status.epoch);
  page.gauge("unanim_open_transactions", "Transactions that are not decided.", status.openTransactions);
  page.gauge(
    "unanim_committing_transactions",
    "Commits that some branch has not applied.",
    status.committingTransactions,
  );
  page.gauge("unanim_participants", "Attached participants.", status.participants);
  page.gauge("unanim_heuristic_outcomes", "Heuristic outcomes that nobody has dismissed.", status.heuristicOutcomes);
  page.gauge("unanim_unknown_branches", "Prepared branches that this log cannot decide.", status.unknownBranches);
  page.gauge(
    "unanim_recovered_transactions",
    "Decisions found in the log when it was opened.",
    status.initialRecoveredTransactionTotalCount,
  );
  page.gauge(
    "unanim_recovered_transactions_completed",
    "Recovered decisions that have been finished since.",
    status.recoveredTransactionCompletionCount,
  );
  page.gauge("unanim_standby_connected", "1 while primary and standby hear each other.", replication?.connected);
  page.gauge("unanim_standby_promotable", "1 while the standby can take over.", replication?.promotable);
  page.gauge("unanim_standby_lag_batches", "Batches by which the standby is behind.", replication?.lagBatches);
}

function addCensus(page: MetricsPage, census: Census): void {
  page.gauge("unanim_in_doubt_transactions", "Transactions with a prepared, unfinished branch.", census.inDoubt);
  page.gauge(
    "unanim_in_doubt_oldest_age_seconds",
    "The longest that such a branch has been prepared.",
    Math.round(census.oldestInDoubtMs) / 1000,
  );
  page.gauge("unanim_stuck_transactions", "Transactions in progress that need a look.", census.stuck);
  page.gauge("unanim_abandoned_branches", "Branches whose commit is no longer sent.", census.abandonedBranches);
  page.gauge(
    "unanim_unserved_resources",
    "Resources that are owed commits and have no participant.",
    census.unserved.length,
  );
}

/** The metrics of one scrape. */
class MetricsPage {
  readonly registry = new Registry();

  counter(name: string, help: string, value: number): void {
    new Counter({ name, help, registers: [this.registry] }).inc(value);
  }

  /** What this server cannot know in its role is left out, rather than given as 0. */
  gauge(name: string, help: string, value: unknown): void {
    if (value !== undefined) new Gauge({ name, help, registers: [this.registry] }).set(Number(value));
  }

  gauges(name: string, help: string, label: string, readings: [string, number][]): void {
    const gauge = new Gauge({ name, help, labelNames: [label], registers: [this.registry] });
    for (const [labelValue, value] of readings) gauge.set({ [label]: labelValue }, value);
  }

  /** prom-client's `Histogram` cannot be given counts, but its registry takes any metric that can list its values. */
  histogram(name: string, help: string, series: [Labels, Distribution][], divisor: number): void {
    const values = series.flatMap(([labels, { bounds, counts, sum, count }]) => {
      let atMost = 0;
      const buckets = [...counts].map((inBucket, index) => {
        const bound = bounds[index];
        const le = bound === undefined ? "+Inf" : bound / divisor;
        return { metricName: `${name}_bucket`, labels: { ...labels, le }, value: (atMost += inBucket) };
      });
      return [
        ...buckets,
        { metricName: `${name}_sum`, labels, value: sum / divisor },
        { metricName: `${name}_count`, labels, value: count },
      ];
    });
    const metric = { name, get: () => ({ name, help, type: "histogram", values }) };
    this.registry.registerMetric(metric as unknown as Metric);
  }
}
