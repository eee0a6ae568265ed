# Prometheus alert rules for servers that are scraped under the job name "unanim".
# With several independent logs, give each a job of its own and repeat the two rules that name the job.
groups:
  - name: unanim
    rules:
      - alert: UnanimNotServing
        expr: absent(unanim_serving{job="unanim"} == 1)
        for: 30s
        labels: { severity: page }
        annotations:
          summary: No coordinator answers for transactions, so prepared branches keep their locks.
          action: Run `unanim status`. Start the server, or promote its standby.

      - alert: UnanimTransactionInDoubt
        expr: unanim_in_doubt_oldest_age_seconds > 60
        labels: { severity: page }
        annotations:
          summary: A branch has been prepared for {{ $value | humanizeDuration }}, and holds its locks.
          action: Run `unanim tx list --stuck`, then `unanim tx show ID`.

      - alert: UnanimHeuristicOutcome
        expr: unanim_heuristic_outcomes > 0
        labels: { severity: page }
        annotations:
          summary: A branch was finished the wrong way or lost in a failover, so the databases may disagree.
          action: Run `unanim tx list --state heuristic`, repair the data, then `unanim tx dismiss ID`.

      - alert: UnanimUnknownBranches
        expr: unanim_unknown_branches > 0
        for: 1m
        labels: { severity: page }
        annotations:
          summary: Prepared branches that this log cannot decide hold their locks.
          action: Run `unanim tx list --state unknown`, then `unanim resolve`.

      - alert: UnanimStandbyDisconnected
        expr: unanim_standby_connected == 0 and unanim_standby_promotable == 1
        for: 15s
        labels: { severity: page }
        annotations:
          summary: Primary and standby do not hear each other, so commits wait.
          action: Run `unanim status` on both. Bring the lost one back, detach the standby, or promote it.

      - alert: UnanimStandbyNotPromotable
        expr: unanim_standby_promotable == 0
        for: 10m
        labels: { severity: ticket }
        annotations:
          summary: The standby could not take over.
          action: Run `unanim status` on the standby, and read its output.

      - alert: UnanimServerDown
        expr: up{job="unanim"} == 0
        for: 5m
        labels: { severity: ticket }
        annotations:
          summary: "{{ $labels.instance }} cannot be scraped."
          action: Start it again, and read why it stopped.

      - alert: UnanimSlowLog
        expr: histogram_quantile(0.99, rate(unanim_log_sync_duration_seconds_bucket[5m])) > 0.25
        for: 10m
        labels: { severity: ticket }
        annotations:
          summary: Writes to the log are slow, and every commit waits for one.
          action: Check the log's disk or database.

      - alert: UnanimFailingTransactions
        expr: |
          sum without (outcome, cause) (rate(unanim_transactions_total{cause=~"deadline|participant-lost|refused"}[5m]))
            / sum without (outcome, cause) (rate(unanim_transactions_total[5m])) > 0.05
        for: 10m
        labels: { severity: ticket }
        annotations:
          summary: "{{ $value | humanizePercentage }} of transactions abort on a time-out, a lost participant or a limit."
          action: Look at unanim_transactions_total by cause, and at `unanim participants`.
