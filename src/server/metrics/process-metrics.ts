import { collectDefaultMetrics, type Counter, type Histogram, Registry } from "prom-client";

const GC_KINDS = ["major", "minor", "incremental", "weakcb"];

let registry: Registry | undefined;

/** One registry for all the servers of a process, since prom-client cannot stop its monitors. They keep no process alive. */
export function processMetrics(): Registry {
  if (registry) return registry;
  const register = (registry = new Registry());
  const { user, system } = process.cpuUsage();
  collectDefaultMetrics({ register });

  // prom-client counts from now, and these are to count from the start of the process.
  const counter = (name: string): Counter => register.getSingleMetric(name) as Counter;
  counter("process_cpu_user_seconds_total").inc(user / 1e6);
  counter("process_cpu_system_seconds_total").inc(system / 1e6);
  counter("process_cpu_seconds_total").inc((user + system) / 1e6);

  for (const kind of GC_KINDS) (register.getSingleMetric("nodejs_gc_duration_seconds") as Histogram).zero({ kind });
  // These walk every socket on each scrape, and their names fail promtool's checks. `process_open_fds` says as much.
  for (const { name } of register.getMetricsAsArray()) {
    if (name.startsWith("nodejs_active_")) register.removeSingleMetric(name);
  }
  return register;
}
