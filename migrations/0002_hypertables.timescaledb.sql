-- Applied once TimescaleDB is usable, which may be long after the tables were filled.
-- The retention policies follow packwatch_data.retention, and are set by storage/retention.py.
SELECT create_hypertable(
    'packwatch_data.' || name, by_range('time', chunk), create_default_indexes => false, migrate_data => true
)
FROM (VALUES
    ('samples', interval '6 hours'),
    ('cell_minutes', interval '1 day'),
    ('cell_hours', interval '30 days'),
    ('pack_minutes', interval '30 days')
) AS tables (name, chunk);

ALTER TABLE packwatch_data.samples
    SET (timescaledb.enable_columnstore, timescaledb.segmentby = 'pack_id', timescaledb.orderby = 'time');
ALTER TABLE packwatch_data.pack_minutes
    SET (timescaledb.enable_columnstore, timescaledb.segmentby = 'pack_id', timescaledb.orderby = 'time');
ALTER TABLE packwatch_data.cell_minutes
    SET (timescaledb.enable_columnstore, timescaledb.segmentby = 'pack_id, cell', timescaledb.orderby = 'time');
ALTER TABLE packwatch_data.cell_hours
    SET (timescaledb.enable_columnstore, timescaledb.segmentby = 'pack_id, cell', timescaledb.orderby = 'time');

-- By when a chunk was made, so that an old log is not compressed while it is being stored.
CALL add_columnstore_policy('packwatch_data.samples', created_before => interval '8 hours');
CALL add_columnstore_policy('packwatch_data.cell_minutes', created_before => interval '26 hours');
CALL add_columnstore_policy('packwatch_data.cell_hours', created_before => interval '31 days');
CALL add_columnstore_policy('packwatch_data.pack_minutes', created_before => interval '31 days');

CREATE MATERIALIZED VIEW packwatch_data.pack_hours
WITH (timescaledb.continuous, timescaledb.materialized_only = false) AS
SELECT pack_id, time_bucket('1 hour', time) AS time, sum(samples) AS samples,
       avg(current_a) AS current_a, min(current_min_a) AS current_min_a, max(current_max_a) AS current_max_a,
       avg(voltage_v) AS voltage_v, min(cell_min_v) AS cell_min_v, max(cell_max_v) AS cell_max_v,
       avg(temperature_c) AS temperature_c, avg(soc) AS soc, avg(remaining_wh) AS remaining_wh,
       avg(soh_capacity) AS soh_capacity, avg(soh_resistance) AS soh_resistance
FROM packwatch_data.pack_minutes
GROUP BY 1, 2
WITH NO DATA;

-- A window with no start takes in old logs, and lets an hour go when its minutes have gone.
SELECT add_continuous_aggregate_policy(
    'packwatch_data.pack_hours', start_offset => NULL, end_offset => interval '1 hour',
    schedule_interval => interval '15 minutes'
);

CREATE OR REPLACE VIEW packwatch.pack_hours AS
SELECT name AS pack, time, samples, current_a, current_min_a, current_max_a, voltage_v, cell_min_v, cell_max_v,
       temperature_c, soc, remaining_wh, soh_capacity, soh_resistance
FROM packwatch_data.pack_hours JOIN packwatch_data.packs ON id = pack_id;
