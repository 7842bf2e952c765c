-- Applied once TimescaleDB is usable, which may be long after the tables were filled.
SELECT create_hypertable(
    'packwatch_data.' || name, by_range('time', chunk), create_default_indexes => false, migrate_data => true
)
FROM (VALUES
    ('samples', interval '6 hours'),
    ('cell_minutes', interval '1 day'),
    ('pack_minutes', interval '1 day'),
    ('cell_hours', interval '30 days'),
    ('pack_hours', interval '30 days')
) AS tables (name, chunk);

ALTER TABLE packwatch_data.samples
    SET (timescaledb.enable_columnstore, timescaledb.segmentby = 'pack_id', timescaledb.orderby = 'time');
ALTER TABLE packwatch_data.pack_minutes
    SET (timescaledb.enable_columnstore, timescaledb.segmentby = 'pack_id', timescaledb.orderby = 'time');
ALTER TABLE packwatch_data.pack_hours
    SET (timescaledb.enable_columnstore, timescaledb.segmentby = 'pack_id', timescaledb.orderby = 'time');
ALTER TABLE packwatch_data.cell_minutes
    SET (timescaledb.enable_columnstore, timescaledb.segmentby = 'pack_id, cell', timescaledb.orderby = 'time');
ALTER TABLE packwatch_data.cell_hours
    SET (timescaledb.enable_columnstore, timescaledb.segmentby = 'pack_id, cell', timescaledb.orderby = 'time');

-- By when a chunk was made, so that an old log is not compressed while it is being stored.
CALL add_columnstore_policy('packwatch_data.samples', created_before => interval '8 hours');
CALL add_columnstore_policy('packwatch_data.cell_minutes', created_before => interval '26 hours');
CALL add_columnstore_policy('packwatch_data.pack_minutes', created_before => interval '26 hours');
CALL add_columnstore_policy('packwatch_data.cell_hours', created_before => interval '31 days');
CALL add_columnstore_policy('packwatch_data.pack_hours', created_before => interval '31 days');

-- A chunk goes when the last thing stored in it is past its time. Of the stock policies, drop_after would
-- delete an old log at once, and drop_created_before fails when it runs on versions such as 2.23.
CREATE FUNCTION packwatch_data.drop_expired_chunks(job_id integer, config jsonb) RETURNS void
LANGUAGE plpgsql SET search_path FROM CURRENT AS $$
DECLARE
    chunk record;
BEGIN
    FOR chunk IN
        SELECT hypertable_name, range_start, range_end
        FROM packwatch_data.retention,
             LATERAL (VALUES
                 ('samples', samples_days),
                 ('cell_minutes', minutes_days),
                 ('pack_minutes', minutes_days),
                 ('cell_hours', hours_days),
                 ('pack_hours', hours_days)
             ) AS kept (name, days),
             LATERAL (SELECT now() - make_interval(days => least(days, hours_days))) AS _ (cutoff),
             timescaledb_information.chunks
        WHERE hypertable_schema = 'packwatch_data' AND hypertable_name = name AND chunk_creation_time < cutoff
          AND NOT EXISTS (
              SELECT FROM packwatch_data.hours
              WHERE time >= range_start AND time < range_end AND stored_at >= cutoff
          )
    LOOP
        PERFORM drop_chunks(
            format('packwatch_data.%I', chunk.hypertable_name)::regclass,
            older_than => chunk.range_end, newer_than => chunk.range_start
        );
    END LOOP;
END
$$;
SELECT add_job('packwatch_data.drop_expired_chunks', interval '1 hour');

CREATE MATERIALIZED VIEW packwatch_data.pack_days
WITH (timescaledb.continuous, timescaledb.materialized_only = false) AS
SELECT pack_id, time_bucket('1 day', time) AS time, sum(samples) AS samples,
       min(current_min_a) AS current_min_a, max(current_max_a) AS current_max_a,
       min(cell_min_v) AS cell_min_v, max(cell_max_v) AS cell_max_v, avg(temperature_c) AS temperature_c,
       avg(soc) AS soc, avg(soh_capacity) AS soh_capacity, avg(soh_resistance) AS soh_resistance
FROM packwatch_data.pack_hours
GROUP BY 1, 2
WITH NO DATA;

-- A window with no start takes in old logs, and lets a day go when its hours have gone.
SELECT add_continuous_aggregate_policy(
    'packwatch_data.pack_days', start_offset => NULL, end_offset => interval '1 hour',
    schedule_interval => interval '15 minutes'
);

CREATE OR REPLACE VIEW packwatch.pack_days AS
SELECT name AS pack, time, samples, current_min_a, current_max_a, cell_min_v, cell_max_v, temperature_c,
       soc, soh_capacity, soh_resistance
FROM packwatch_data.pack_days JOIN packwatch_data.packs ON id = pack_id;
