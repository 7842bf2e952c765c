-- Cycles and notes, and an alert's modules and snooze. They are few, so they are plain tables and are kept for good.
ALTER TABLE packwatch_data.alerts
    ADD modules integer[] NOT NULL DEFAULT '{}',
    ADD snoozed_until timestamptz;

CREATE TABLE packwatch_data.cycles (
    pack_id              integer NOT NULL REFERENCES packwatch_data.packs,
    start_at             timestamptz NOT NULL,
    end_at               timestamptz NOT NULL,
    kind                 text NOT NULL,
    ah                   double precision NOT NULL,
    wh                   double precision,
    coulombic_efficiency double precision,
    energy_efficiency    double precision,
    min_voltage_v        double precision,
    max_voltage_v        double precision,
    min_temperature_c    double precision,
    max_temperature_c    double precision,
    limiting_cell        integer,
    PRIMARY KEY (pack_id, start_at)
);

CREATE TABLE packwatch_data.notes (
    id      text PRIMARY KEY,
    pack_id integer NOT NULL REFERENCES packwatch_data.packs,
    time    timestamptz NOT NULL,
    kind    text NOT NULL,
    cells   integer[] NOT NULL,
    text    text NOT NULL
);
CREATE INDEX ON packwatch_data.notes (pack_id, time);

CREATE OR REPLACE VIEW packwatch.alerts AS
SELECT alerts.id, name AS pack, kind, alerts.cells, severity, message, evidence,
       raised_at, updated_at, acknowledged_at, cleared_at, modules, snoozed_until
FROM packwatch_data.alerts JOIN packwatch_data.packs ON packs.id = pack_id;

CREATE VIEW packwatch.cycles AS
SELECT name AS pack, kind, start_at, end_at, ah, wh, coulombic_efficiency, energy_efficiency,
       min_voltage_v, max_voltage_v, min_temperature_c, max_temperature_c, limiting_cell
FROM packwatch_data.cycles JOIN packwatch_data.packs ON id = pack_id;

CREATE VIEW packwatch.notes AS
SELECT notes.id, name AS pack, time, kind, notes.cells, text
FROM packwatch_data.notes JOIN packwatch_data.packs ON packs.id = pack_id;

-- Whoever may read the alerts, such as Grafana, may read these.
DO $$
DECLARE
    reader text;
BEGIN
    FOR reader IN
        SELECT CASE grantee WHEN 0 THEN 'PUBLIC' ELSE grantee::regrole::text END
        FROM pg_class, aclexplode(relacl)
        WHERE pg_class.oid = 'packwatch.alerts'::regclass AND privilege_type = 'SELECT'
    LOOP
        EXECUTE 'GRANT SELECT ON packwatch.cycles, packwatch.notes TO ' || reader;
    END LOOP;
END
$$;
