rule_files: [../../docker/rules.yml]
evaluation_interval: 1m

tests:
  - name: drifting keys fire, and go on firing while the monitor moves
    interval: 30s
    input_series:
      - { series: 'sketchpipe_drifting_keys{stream="a",instance="1"}', values: 0 0 2 2 stale }
      - { series: 'sketchpipe_drifting_keys{stream="a",instance="2"}', values: _x5 2 0x10 }
      - { series: 'sketchpipe_drifting_keys{stream="b",instance="1"}', values: 0x20 }
    alert_rule_test:
      - { eval_time: 0m, alertname: SketchpipeKeysDrifting }
      - eval_time: 2m
        alertname: SketchpipeKeysDrifting
        exp_alerts:
          - exp_labels: { stream: a, severity: warning }
            exp_annotations:
              summary: "Keys of stream a that have changed: 2"
              description: "`sketchpipe changes a` names them."
      - { eval_time: 5m, alertname: SketchpipeKeysDrifting }

  - name: a partition that stays stopped or has no worker fires, and a short stop does not
    interval: 1m
    input_series:
      - { series: 'sketchpipe_partition_stopped{stream="a",partition="0"}', values: 1x5 }
      - { series: 'sketchpipe_partition_stopped{stream="a",partition="1"}', values: 0 0 0 1 0 0 }
      - { series: 'sketchpipe_obstacle{stream="a",partition="1",cause="damaged_shard"}', values: 1x5 }
      - { series: 'sketchpipe_obstacle{stream="a",partition="2",cause="no_worker"}', values: 1x5 }
    alert_rule_test:
      - { eval_time: 1m, alertname: SketchpipePartitionStopped }
      - eval_time: 3m
        alertname: SketchpipePartitionStopped
        exp_alerts:
          - exp_labels: { stream: a, partition: "0", severity: critical }
            exp_annotations:
              summary: Partition 0 of stream a is not counted
              description: "`sketchpipe status` says why."
          - exp_labels: { stream: a, partition: "2", severity: critical }
            exp_annotations:
              summary: Partition 2 of stream a is not counted
              description: "`sketchpipe status` says why."

  - name: lag fires only if it is large and does not shrink
    interval: 1m
    input_series:
      - { series: 'sketchpipe_lag_records{stream="a",partition="0"}', values: 6000+100x20 }
      - { series: 'sketchpipe_lag_records{stream="a",partition="1"}', values: 6000x20 }
      - { series: 'sketchpipe_lag_records{stream="shrinks",partition="0"}', values: 900000-1000x20 }
      - { series: 'sketchpipe_lag_records{stream="small",partition="0"}', values: 0+10x20 }
    alert_rule_test:
      - { eval_time: 14m, alertname: SketchpipeLagging }
      - eval_time: 20m
        alertname: SketchpipeLagging
        exp_alerts:
          - exp_labels: { stream: a, severity: warning }
            exp_annotations:
              summary: Stream a is 14000 records behind, and not catching up
              description: Add workers, up to one for each partition.

  - name: a monitor that falls behind or cannot send fires, and one that catches up does not
    interval: 1m
    input_series:
      - { series: 'sketchpipe_monitor_delay_seconds{stream="a"}', values: 0+60x40 }
      - { series: 'sketchpipe_monitor_delay_seconds{stream="b"}', values: 90000-600x40 }
      - { series: 'sketchpipe_unsent_alerts{stream="a"}', values: 0x8 3 0x30 }
      - { series: 'sketchpipe_unsent_alerts{stream="b"}', values: 3x40 }
    alert_rule_test:
      - eval_time: 40m
        alertname: SketchpipeMonitorBehind
        exp_alerts:
          - exp_labels: { stream: a, severity: warning }
            exp_annotations:
              summary: The monitor of stream a is behind, and not catching up
              description: A partition holds its windows open, or it has too many keys for its time.
      - eval_time: 9m
        alertname: SketchpipeAlertsUnsent
        exp_alerts:
          - exp_labels: { stream: b, severity: critical }
            exp_annotations:
              summary: Alerts of stream b do not reach Kafka
              description: "`sketchpipe changes b` says why."

  - name: losing the last worker fires, and losing one of two does not
    interval: 1m
    input_series:
      - { series: 'sketchpipe_partition_stopped{stream="a",partition="0",instance="1"}', values: 0 0 stale }
      - { series: 'sketchpipe_partition_stopped{stream="a",partition="1",instance="2"}', values: 0x6 stale }
    alert_rule_test:
      - { eval_time: 8m, alertname: SketchpipeNoWorker }
      - eval_time: 9m
        alertname: SketchpipeNoWorker
        exp_alerts:
          - exp_labels: { severity: critical }
            exp_annotations:
              summary: No worker reports a partition
              description: Nothing is counted or judged, or Prometheus cannot scrape the workers.

  - name: newly missed windows fire for a while, and a monitor that moves does not
    interval: 1m
    input_series:
      - { series: 'sketchpipe_monitor_missed_seconds{stream="a"}', values: 0x30 600x40 }
      - { series: 'sketchpipe_monitor_missed_seconds{stream="b"}', values: 60x19 0 60x50 }
    alert_rule_test:
      - eval_time: 35m
        alertname: SketchpipeWindowsMissed
        exp_alerts:
          - exp_labels: { stream: a, severity: warning }
            exp_annotations:
              summary: The monitor of stream a has left windows unjudged
              description: They expired or were coarsened first. Raise `retention` or the ages in `coarsen`.
      - { eval_time: 50m, alertname: SketchpipeWindowsMissed }
