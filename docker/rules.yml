# Alerting rules for Prometheus. tests/docker/rules_test.yml shows when each one fires.
groups:
  - name: sketchpipe
    rules:
      - alert: SketchpipeKeysDrifting
        # It looks back a little, since the metric is gone while the monitor moves to another worker.
        expr: max by (stream) (max_over_time(sketchpipe_drifting_keys[1m])) > 0
        labels: { severity: warning }
        annotations:
          summary: "Keys of stream {{ $labels.stream }} that have changed: {{ $value }}"
          description: "`sketchpipe changes {{ $labels.stream }}` names them."

      - alert: SketchpipePartitionStopped
        # An obstacle is also reported for a partition that no worker has.
        expr: >-
          max by (stream, partition) (sketchpipe_partition_stopped == 1
          or sketchpipe_obstacle{cause="no_worker"}) > 0
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: "Partition {{ $labels.partition }} of stream {{ $labels.stream }} is not counted"
          description: "`sketchpipe status` says why."

      - alert: SketchpipeNoWorker
        # The other rules need a worker's metrics, and so fall silent with the last worker.
        expr: absent(sketchpipe_partition_stopped)
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: "No worker reports a partition"
          description: "Nothing is counted or judged, or Prometheus cannot scrape the workers."

      - alert: SketchpipeLagging
        # A backlog that shrinks needs nobody.
        expr: >-
          sum by (stream) (sketchpipe_lag_records) > 10000
          and sum by (stream) (sketchpipe_lag_records) >= sum by (stream) (sketchpipe_lag_records offset 5m)
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "Stream {{ $labels.stream }} is {{ $value }} records behind, and not catching up"
          description: "Add workers, up to one for each partition."

      - alert: SketchpipeMonitorBehind
        expr: >-
          max by (stream) (sketchpipe_monitor_delay_seconds) > 900
          and max by (stream) (sketchpipe_monitor_delay_seconds)
          >= max by (stream) (sketchpipe_monitor_delay_seconds offset 15m)
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: "The monitor of stream {{ $labels.stream }} is behind, and not catching up"
          description: "A partition holds its windows open, or it has too many keys for its time."

      - alert: SketchpipeWindowsMissed
        # Not `increase`, since the metric is 0 for a moment when the monitor moves.
        expr: >-
          max by (stream) (sketchpipe_monitor_missed_seconds)
          > max by (stream) (max_over_time(sketchpipe_monitor_missed_seconds[15m] offset 15m))
        labels: { severity: warning }
        annotations:
          summary: "The monitor of stream {{ $labels.stream }} has left windows unjudged"
          description: "They expired or were coarsened first. Raise `retention` or the ages in `coarsen`."

      - alert: SketchpipeAlertsUnsent
        expr: max by (stream) (sketchpipe_unsent_alerts) > 0
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: "Alerts of stream {{ $labels.stream }} do not reach Kafka"
          description: "`sketchpipe changes {{ $labels.stream }}` says why."
