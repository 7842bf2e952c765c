-- A pack is stale when its daemon says so, and also when that daemon has stopped saying anything.
CREATE OR REPLACE VIEW packwatch.packs AS
SELECT name AS pack, packs.cells, host,
       (summary ->> 'time')::timestamptz AS time,
       summary ->> 'status' AS status,
       (summary ->> 'soc')::real AS soc,
       (summary ->> 'current_a')::real AS current_a,
       (summary ->> 'voltage_v')::real AS voltage_v,
       (summary ->> 'temperature_c')::real AS temperature_c,
       (summary ->> 'remaining_wh')::real AS remaining_wh,
       (summary @> '{"stale": true}' OR stored_at < now() - interval '90 seconds') IS NOT FALSE AS stale
FROM packwatch_data.packs LEFT JOIN packwatch_data.states ON pack_id = id;
