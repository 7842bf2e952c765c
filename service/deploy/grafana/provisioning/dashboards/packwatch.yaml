apiVersion: 1

providers:
  - name: packwatch
    type: file
    options:
      path: /etc/grafana/dashboards
