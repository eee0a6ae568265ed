import { Counter, Gauge, type Metric, Registry } from "prom-client";
import type { Distribution } from "./distribution";

export type Labels = Record<string, string>;

/** The metrics of one scrape. */
export class MetricsPage {
  readonly registry = new Registry();

  counter(name: string, help: string, value: number | undefined): void {
    if (value !== undefined) new Counter({ name, help, registers: [this.registry] }).inc(value);
  }

  counters(name: string, help: string, labelNames: string[], readings: [Labels, number][]): void {
    const counter = new Counter({ name, help, labelNames, registers: [this.registry] });
    for (const [labels, value] of readings) counter.inc(labels, value);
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
