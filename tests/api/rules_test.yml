rule_files: [../../service/deploy/prometheus/rules.yml]
tests:
  - name: only the pack that is in trouble raises anything
    interval: 1m
    input_series:
      - { series: 'packwatch_alert_open{pack="bad",cell="30",kind="high_resistance",severity="warning"}', values: 1x30 }
      - { series: 'packwatch_alert_open{pack="good",kind="setup",severity="info"}', values: 1x30 }
      - { series: 'packwatch_pack_stale{pack="bad"}', values: 1x30 }
      - { series: 'packwatch_pack_stale{pack="good"}', values: 0x29 1 }
      - { series: 'packwatch_frames_received_total{pack="bad"}', values: 0+1000x30 }
      - { series: 'packwatch_frames_received_total{pack="good"}', values: 0+1000x30 }
      - { series: 'packwatch_readings_rejected_total{pack="bad"}', values: 0+300x30 }
      - { series: 'packwatch_readings_rejected_total{pack="good"}', values: 0+5x30 }
      - { series: 'packwatch_frames_lost_total{pack="bad"}', values: 0x27 40x2 }
      - { series: 'packwatch_frames_lost_total{pack="good"}', values: 40x30 }
      - { series: 'packwatch_lag_seconds{pack="bad"}', values: 5x30 }
      - { series: 'packwatch_lag_seconds{pack="good"}', values: 0.1x29 5 }
    promql_expr_test:
      - expr: count by (alertname, pack) (ALERTS{alertstate="firing"})
        eval_time: 30m
        exp_samples:
          - { labels: '{alertname="PackwatchFinding",pack="bad"}', value: 1 }
          - { labels: '{alertname="PackwatchPackSilent",pack="bad"}', value: 1 }
          - { labels: '{alertname="PackwatchReadingsRejected",pack="bad"}', value: 1 }
          - { labels: '{alertname="PackwatchFramesLost",pack="bad"}', value: 1 }
          - { labels: '{alertname="PackwatchLagging",pack="bad"}', value: 1 }
    alert_rule_test:
      - alertname: PackwatchFinding
        eval_time: 1m
        exp_alerts:
          - exp_labels: { pack: bad, cell: "30", kind: high_resistance, severity: warning }
            exp_annotations:
              summary: "Pack bad, cell 30: high_resistance"
              description: The dashboard and /api/v1/alerts give the evidence and what to check.

  - name: only the daemon that is in trouble raises anything
    interval: 1m
    input_series:
      - { series: 'up{job="packwatch",instance="bad"}', values: 0x30 }
      - { series: 'up{job="another",instance="good"}', values: 0x30 }
      - { series: 'packwatch_ready{instance="bad"}', values: 0x30 }
      - { series: 'packwatch_ready{instance="good"}', values: 1x27 0x2 }
      - { series: 'packwatch_database_up{instance="bad"}', values: 0x30 }
      - { series: 'packwatch_database_up{instance="good"}', values: 1x27 0x2 }
      - { series: 'packwatch_samples_lost_total{instance="bad"}', values: 0+60x30 }
      - { series: 'packwatch_samples_lost_total{instance="good"}', values: 0x30 }
      - { series: 'packwatch_task_restarts_total{instance="bad"}', values: 0+1x30 }
      - { series: 'packwatch_task_restarts_total{instance="good"}', values: 0x27 1x2 }
    promql_expr_test:
      - expr: count by (alertname, instance) (ALERTS{alertstate="firing"})
        eval_time: 30m
        exp_samples:
          - { labels: '{alertname="PackwatchDown",instance="bad"}', value: 1 }
          - { labels: '{alertname="PackwatchNotReady",instance="bad"}', value: 1 }
          - { labels: '{alertname="PackwatchDatabaseDown",instance="bad"}', value: 1 }
          - { labels: '{alertname="PackwatchSamplesLost",instance="bad"}', value: 1 }
          - { labels: '{alertname="PackwatchTaskFailing",instance="bad"}', value: 1 }
