# Alert rules for a Prometheus that scrapes packwatch's /metrics under the job name "packwatch".
groups:
  # packwatch has already debounced its findings, so these pass them on at once.
  - name: packwatch-packs
    rules:
      - alert: PackwatchFinding
        expr: packwatch_alert_open{severity=~"warning|critical"} > 0
        annotations:
          summary: "Pack {{ $labels.pack }}{{ with $labels.cell }}, cell {{ . }}{{ end }}: {{ $labels.kind }}"
          description: The dashboard and /api/v1/alerts give the evidence and what to check.

      - alert: PackwatchPackSilent
        expr: packwatch_pack_stale == 1
        for: 2m
        labels:
          severity: critical
        annotations:
          summary: "Pack {{ $labels.pack }} has no fresh readings"
          description: Nothing is watching its cells. Check the BMS, the bus and the daemon at its site.

  - name: packwatch-service
    rules:
      - alert: PackwatchDown
        expr: up{job="packwatch"} == 0
        for: 2m
        labels:
          severity: critical
        annotations:
          summary: "packwatch at {{ $labels.instance }} cannot be scraped"
          description: Check that it runs, and that Prometheus sends its token.

      - alert: PackwatchNotReady
        expr: packwatch_ready == 0
        for: 15m
        labels:
          severity: warning
        annotations:
          summary: "packwatch at {{ $labels.instance }} is not ready"
          description: /readyz names what is wrong.

      - alert: PackwatchDatabaseDown
        expr: packwatch_database_up == 0
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: "packwatch at {{ $labels.instance }} cannot reach its database"
          description: A daemon keeps samples on disk until its spool is full.

      - alert: PackwatchSamplesLost
        expr: increase(packwatch_samples_lost_total[10m]) > 0
        labels:
          severity: critical
        annotations:
          summary: "packwatch at {{ $labels.instance }} is losing history"
          description: Bring the database back, free disk space, or give the spool more room.

      - alert: PackwatchFramesLost
        expr: increase(packwatch_frames_lost_total[10m]) > 0
        labels:
          severity: warning
        annotations:
          summary: "Frames of pack {{ $labels.pack }} are dropped unread"
          description: They arrive faster than the daemon can take them. Look at the machine's load.

      - alert: PackwatchLagging
        expr: packwatch_lag_seconds > 2
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: "The state of pack {{ $labels.pack }} is {{ $value | humanizeDuration }} behind its bus"
          description: Look at the machine's load.

      - alert: PackwatchReadingsRejected
        expr: rate(packwatch_readings_rejected_total[10m]) > 0.1 * rate(packwatch_frames_received_total[10m])
        for: 15m
        labels:
          severity: warning
        annotations:
          summary: "Many readings of pack {{ $labels.pack }} are rejected"
          description: There is more than one for every ten frames. `packwatch check` shows which signals.

      - alert: PackwatchTaskFailing
        expr: increase(packwatch_task_restarts_total[15m]) > 2
        labels:
          severity: warning
        annotations:
          summary: "A task of packwatch at {{ $labels.instance }} keeps failing"
          description: Its log has the cause.
