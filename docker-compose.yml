# Runs the demo, or config/packwatch.toml if that exists. See docs/running.md.
name: packwatch

services:
  packwatch:
    build: .
    entrypoint: ["sh", "-c"]
    command:
      - |
        if [ -f /config/packwatch.toml ]; then exec packwatch run /config/packwatch.toml --port 8080; fi
        exec packwatch demo
    environment:
      PACKWATCH_STORAGE__DSN: postgresql://packwatch@database/packwatch
      PGPASSWORD: &password ${POSTGRES_PASSWORD:-packwatch}
      PACKWATCH_SERVER__TOKEN: ${PACKWATCH_TOKEN:-}
      # The port is published on loopback only. Remove this line before you change that.
      PACKWATCH_SERVER__ALLOW_UNAUTHENTICATED: "true"
    ports: ["127.0.0.1:8080:8080"]
    volumes: ["./config:/config:ro", "data:/data"]
    read_only: true
    tmpfs: [/tmp]
    cap_drop: [ALL]
    security_opt: ["no-new-privileges:true"]
    stop_grace_period: 30s
    restart: unless-stopped
    depends_on:
      database: { condition: service_healthy }

  database:
    image: timescale/timescaledb:2.29.2-pg18
    command: ["postgres", "-c", "timescaledb.telemetry_level=off"]
    environment:
      POSTGRES_USER: packwatch
      POSTGRES_DB: packwatch
      POSTGRES_PASSWORD: *password
      TIMESCALEDB_TELEMETRY: "off"
    ports: ["127.0.0.1:5432:5432"]
    volumes: ["database:/var/lib/postgresql"]
    healthcheck:
      test: ["CMD", "pg_isready", "-h", "127.0.0.1", "-U", "packwatch"]
      interval: 5s
      retries: 20
    restart: unless-stopped

  grafana:
    profiles: [grafana]
    image: grafana/grafana:12.2.0
    environment:
      PACKWATCH_DB_HOST: database:5432
      PACKWATCH_DB_NAME: packwatch
      PACKWATCH_DB_USER: packwatch
      PACKWATCH_DB_PASSWORD: *password
      PACKWATCH_DB_SSLMODE: disable
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/grafana/dashboards/packwatch.json
      GF_ANALYTICS_REPORTING_ENABLED: "false"
      GF_ANALYTICS_CHECK_FOR_UPDATES: "false"
    ports: ["127.0.0.1:3000:3000"]
    volumes:
      - ./service/deploy/grafana/provisioning:/etc/grafana/provisioning:ro
      - ./service/deploy/grafana/dashboards:/etc/grafana/dashboards:ro
      - grafana:/var/lib/grafana
    restart: unless-stopped
    depends_on: [database]

volumes:
  data:
  database:
  grafana:
