-- Tables are in packwatch_data, and may change with any release. The views in packwatch are for
-- Grafana and for people, and only ever gain columns. What is not known is NULL.
CREATE SCHEMA packwatch;

CREATE TABLE packwatch_data.retention (
    samples_days integer NOT NULL,
    minutes_days integer NOT NULL,
    hours_days   integer NOT NULL
);
INSERT INTO packwatch_data.retention VALUES (7, 30, 1825);

CREATE TABLE packwatch_data.packs (
    id    integer GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    name  text NOT NULL UNIQUE,
    cells integer NOT NULL,
    site  text,                      -- the data folder that may write this pack; NULL once released
    host  text,                      -- where that folder was last seen, for messages
    run   integer NOT NULL DEFAULT 0 -- counts claims, which exposes two copies of one data folder
);

-- A row per pack and sample. Arrays cost a twentieth of a row per cell.
CREATE TABLE packwatch_data.samples (
    time                    timestamptz NOT NULL,
    pack_id                 integer NOT NULL,
    current_a               real,
    voltage_v               real,
    temperature_c           real,
    soc                     real,
    soc_mean                real,
    soc_sigma               real,
    discharge_limiting_cell real,
    charge_limiting_cell    real,
    remaining_ah            real,
    remaining_wh            real,
    soh_capacity            real,
    soh_resistance          real,
    charge_power_w          real,
    discharge_power_w       real,
    balance_gain_ah         real,
    current_offset_a        real,
    cell_min_v              real,
    cell_max_v              real,
    median_voltage_v        real,
    median_soc              real,
    cell_voltage_v          real[] NOT NULL,
    cell_soc_e4             smallint[] NOT NULL, -- in ten-thousandths
    PRIMARY KEY (pack_id, time)
) WITH (toast_tuple_target = 8160); -- in line and uncompressed, so that one cell is cheap to read

-- Minutes with samples that are not rolled up yet, and the newest slow values of each.
CREATE TABLE packwatch_data.open_minutes (
    time                 timestamptz NOT NULL,
    pack_id              integer NOT NULL,
    median_r0_ohm        real,
    median_capacity_ah   real,
    median_leak_a        real,
    median_temperature_c real,
    soc_sigma            real[],
    r0_ohm               real[],
    r0_sigma_ohm         real[],
    capacity_ah          real[],
    capacity_sigma_ah    real[],
    leak_a               real[],
    leak_sigma_a         real[],
    temperature_c        real[],
    bleed_ah             real[],
    PRIMARY KEY (pack_id, time)
) WITH (toast_tuple_target = 8160);

CREATE TABLE packwatch_data.pack_minutes (
    time                    timestamptz NOT NULL,
    pack_id                 integer NOT NULL,
    samples                 integer NOT NULL,
    current_a               real,
    voltage_v               real,
    temperature_c           real,
    soc                     real,
    soc_mean                real,
    soc_sigma               real,
    discharge_limiting_cell real,
    charge_limiting_cell    real,
    remaining_ah            real,
    remaining_wh            real,
    soh_capacity            real,
    soh_resistance          real,
    charge_power_w          real,
    discharge_power_w       real,
    balance_gain_ah         real,
    current_offset_a        real,
    cell_min_v              real,
    cell_max_v              real,
    median_voltage_v        real,
    median_soc              real,
    current_min_a           real,
    current_max_a           real,
    median_r0_ohm           real,
    median_capacity_ah      real,
    median_leak_a           real,
    median_temperature_c    real,
    PRIMARY KEY (pack_id, time)
);

CREATE TABLE packwatch_data.cell_minutes (
    time              timestamptz NOT NULL,
    pack_id           integer NOT NULL,
    cell              integer NOT NULL,
    samples           integer NOT NULL,
    voltage_v         real,
    voltage_min_v     real,
    voltage_max_v     real,
    soc               real,
    soc_sigma         real,
    r0_ohm            real,
    r0_sigma_ohm      real,
    capacity_ah       real,
    capacity_sigma_ah real,
    leak_a            real,
    leak_sigma_a      real,
    temperature_c     real,
    bleed_ah          real,
    PRIMARY KEY (pack_id, cell, time)
);

-- Tables, not continuous aggregates: they outlive the minutes, and a refresh would erase them with those.
CREATE TABLE packwatch_data.pack_hours (LIKE packwatch_data.pack_minutes INCLUDING ALL);
CREATE TABLE packwatch_data.cell_hours (LIKE packwatch_data.cell_minutes INCLUDING ALL);

-- When each hour of a pack was stored. Retention goes by this, so an old log gets its full time.
CREATE TABLE packwatch_data.hours (
    time        timestamptz NOT NULL,
    stored_at   timestamptz NOT NULL DEFAULT now(),
    pack_id     integer NOT NULL,
    cells       integer NOT NULL,
    open        boolean NOT NULL DEFAULT true, -- its minutes are not rolled up yet
    has_samples boolean NOT NULL DEFAULT true,
    has_minutes boolean NOT NULL DEFAULT true,
    PRIMARY KEY (pack_id, time)
);
CREATE INDEX ON packwatch_data.hours (pack_id, time) WHERE open;
CREATE INDEX ON packwatch_data.hours (stored_at);
CREATE INDEX ON packwatch_data.hours (stored_at) WHERE has_samples;
CREATE INDEX ON packwatch_data.hours (stored_at) WHERE has_minutes;

CREATE TABLE packwatch_data.alerts (
    id              text PRIMARY KEY,
    pack_id         integer NOT NULL REFERENCES packwatch_data.packs,
    kind            text NOT NULL,
    cells           integer[] NOT NULL,
    severity        text NOT NULL,
    message         text NOT NULL,
    evidence        jsonb NOT NULL,
    raised_at       timestamptz NOT NULL,
    updated_at      timestamptz NOT NULL,
    acknowledged_at timestamptz,
    cleared_at      timestamptz,
    stored_at       timestamptz NOT NULL DEFAULT now()
);
CREATE INDEX ON packwatch_data.alerts (raised_at);
CREATE INDEX ON packwatch_data.alerts (pack_id, raised_at);
CREATE INDEX ON packwatch_data.alerts (pack_id) WHERE cleared_at IS NULL;

CREATE TABLE packwatch_data.states (
    pack_id   integer PRIMARY KEY REFERENCES packwatch_data.packs,
    stored_at timestamptz NOT NULL DEFAULT now(),
    summary   jsonb NOT NULL,
    cells     bytea NOT NULL -- JSON columns, deflated
);
ALTER TABLE packwatch_data.states ALTER cells SET STORAGE EXTERNAL;

CREATE VIEW packwatch.packs AS
SELECT name AS pack, packs.cells, host,
       (summary ->> 'time')::timestamptz AS time,
       summary ->> 'status' AS status,
       (summary ->> 'soc')::real AS soc,
       (summary ->> 'current_a')::real AS current_a,
       (summary ->> 'voltage_v')::real AS voltage_v,
       (summary ->> 'temperature_c')::real AS temperature_c,
       (summary ->> 'remaining_wh')::real AS remaining_wh
FROM packwatch_data.packs LEFT JOIN packwatch_data.states ON pack_id = id;

CREATE VIEW packwatch.weakest_cells AS
SELECT name AS pack, weak.*
FROM packwatch_data.packs JOIN packwatch_data.states ON pack_id = id,
     jsonb_to_recordset(summary -> 'weakest') AS weak (cell integer, kind text, score real, reason text);

CREATE VIEW packwatch.alerts AS
SELECT alerts.id, name AS pack, kind, alerts.cells, severity, message, evidence,
       raised_at, updated_at, acknowledged_at, cleared_at
FROM packwatch_data.alerts JOIN packwatch_data.packs ON packs.id = pack_id;

CREATE VIEW packwatch.pack_samples AS
SELECT name AS pack, time, current_a, voltage_v, temperature_c, soc, soc_mean, soc_sigma,
       discharge_limiting_cell::integer, charge_limiting_cell::integer, remaining_ah, remaining_wh,
       soh_capacity, soh_resistance, charge_power_w, discharge_power_w, balance_gain_ah, current_offset_a,
       cell_min_v, cell_max_v, median_voltage_v, median_soc
FROM packwatch_data.samples JOIN packwatch_data.packs ON id = pack_id;

CREATE VIEW packwatch.pack_minutes AS
SELECT name AS pack, time, samples, current_a, voltage_v, temperature_c, soc, soc_mean, soc_sigma,
       discharge_limiting_cell::integer, charge_limiting_cell::integer, remaining_ah, remaining_wh,
       soh_capacity, soh_resistance, charge_power_w, discharge_power_w, balance_gain_ah, current_offset_a,
       cell_min_v, cell_max_v, median_voltage_v, median_soc, current_min_a, current_max_a,
       median_r0_ohm, median_capacity_ah, median_leak_a, median_temperature_c
FROM packwatch_data.pack_minutes JOIN packwatch_data.packs ON id = pack_id;

CREATE VIEW packwatch.pack_hours AS
SELECT name AS pack, time, samples, current_a, voltage_v, temperature_c, soc, soc_mean, soc_sigma,
       discharge_limiting_cell::integer, charge_limiting_cell::integer, remaining_ah, remaining_wh,
       soh_capacity, soh_resistance, charge_power_w, discharge_power_w, balance_gain_ah, current_offset_a,
       cell_min_v, cell_max_v, median_voltage_v, median_soc, current_min_a, current_max_a,
       median_r0_ohm, median_capacity_ah, median_leak_a, median_temperature_c
FROM packwatch_data.pack_hours JOIN packwatch_data.packs ON id = pack_id;

CREATE VIEW packwatch.pack_days AS
SELECT name AS pack, date_bin('1 day', time, timestamptz 'epoch') AS time, sum(samples) AS samples,
       min(current_min_a) AS current_min_a, max(current_max_a) AS current_max_a,
       min(cell_min_v) AS cell_min_v, max(cell_max_v) AS cell_max_v, avg(temperature_c) AS temperature_c,
       avg(soc) AS soc, avg(soh_capacity) AS soh_capacity, avg(soh_resistance) AS soh_resistance
FROM packwatch_data.pack_hours JOIN packwatch_data.packs ON id = pack_id
GROUP BY 1, 2;

CREATE VIEW packwatch.cell_samples AS
SELECT name AS pack, time, cell::integer, reading.voltage_v, (soc_e4 / 1e4::float8)::real AS soc
FROM packwatch_data.samples JOIN packwatch_data.packs ON id = pack_id,
     unnest(cell_voltage_v, cell_soc_e4) WITH ORDINALITY AS reading (voltage_v, soc_e4, cell);

CREATE VIEW packwatch.cell_minutes AS
SELECT name AS pack, time, cell, samples, voltage_v, voltage_min_v, voltage_max_v, soc, soc_sigma,
       r0_ohm, r0_sigma_ohm, capacity_ah, capacity_sigma_ah, leak_a, leak_sigma_a, temperature_c, bleed_ah
FROM packwatch_data.cell_minutes JOIN packwatch_data.packs ON id = pack_id;

CREATE VIEW packwatch.cell_hours AS
SELECT name AS pack, time, cell, samples, voltage_v, voltage_min_v, voltage_max_v, soc, soc_sigma,
       r0_ohm, r0_sigma_ohm, capacity_ah, capacity_sigma_ah, leak_a, leak_sigma_a, temperature_c, bleed_ah
FROM packwatch_data.cell_hours JOIN packwatch_data.packs ON id = pack_id;
