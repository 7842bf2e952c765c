apiVersion: 1

datasources:
  - name: packwatch
    uid: packwatch
    type: grafana-postgresql-datasource
    url: $PACKWATCH_DB_HOST # with its port
    user: $PACKWATCH_DB_USER
    isDefault: true
    jsonData:
      database: $PACKWATCH_DB_NAME
      sslmode: $PACKWATCH_DB_SSLMODE
      postgresVersion: 1500 # the newest dialect that Grafana tells apart
      timeInterval: 1s
    secureJsonData:
      password: $PACKWATCH_DB_PASSWORD
