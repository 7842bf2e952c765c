-- Schema version 1 from pg_dump, with a minute and an hour still open. Never change this file.
CREATE SCHEMA packwatch;
CREATE SCHEMA packwatch_data;
CREATE TABLE packwatch_data.alerts (
    id text NOT NULL,
    pack_id integer NOT NULL,
    kind text NOT NULL,
    cells integer[] NOT NULL,
    severity text NOT NULL,
    message text NOT NULL,
    evidence jsonb NOT NULL,
    raised_at timestamp with time zone NOT NULL,
    updated_at timestamp with time zone NOT NULL,
    acknowledged_at timestamp with time zone,
    cleared_at timestamp with time zone,
    stored_at timestamp with time zone DEFAULT now() NOT NULL
);
CREATE TABLE packwatch_data.packs (
    id integer NOT NULL,
    name text NOT NULL,
    cells integer NOT NULL,
    site text,
    host text,
    run integer DEFAULT 0 NOT NULL
);
CREATE VIEW packwatch.alerts AS
 SELECT alerts.id,
    packs.name AS pack,
    alerts.kind,
    alerts.cells,
    alerts.severity,
    alerts.message,
    alerts.evidence,
    alerts.raised_at,
    alerts.updated_at,
    alerts.acknowledged_at,
    alerts.cleared_at
   FROM (packwatch_data.alerts
     JOIN packwatch_data.packs ON ((packs.id = alerts.pack_id)));
CREATE TABLE packwatch_data.cell_hours (
    "time" timestamp with time zone CONSTRAINT cell_minutes_time_not_null NOT NULL,
    pack_id integer CONSTRAINT cell_minutes_pack_id_not_null NOT NULL,
    cell integer CONSTRAINT cell_minutes_cell_not_null NOT NULL,
    samples integer CONSTRAINT cell_minutes_samples_not_null NOT NULL,
    voltage_v real,
    voltage_min_v real,
    voltage_max_v real,
    soc real,
    soc_sigma real,
    r0_ohm real,
    r0_sigma_ohm real,
    capacity_ah real,
    capacity_sigma_ah real,
    leak_a real,
    leak_sigma_a real,
    temperature_c real,
    bleed_ah real
);
CREATE VIEW packwatch.cell_hours AS
 SELECT packs.name AS pack,
    cell_hours."time",
    cell_hours.cell,
    cell_hours.samples,
    cell_hours.voltage_v,
    cell_hours.voltage_min_v,
    cell_hours.voltage_max_v,
    cell_hours.soc,
    cell_hours.soc_sigma,
    cell_hours.r0_ohm,
    cell_hours.r0_sigma_ohm,
    cell_hours.capacity_ah,
    cell_hours.capacity_sigma_ah,
    cell_hours.leak_a,
    cell_hours.leak_sigma_a,
    cell_hours.temperature_c,
    cell_hours.bleed_ah
   FROM (packwatch_data.cell_hours
     JOIN packwatch_data.packs ON ((packs.id = cell_hours.pack_id)));
CREATE TABLE packwatch_data.cell_minutes (
    "time" timestamp with time zone NOT NULL,
    pack_id integer NOT NULL,
    cell integer NOT NULL,
    samples integer NOT NULL,
    voltage_v real,
    voltage_min_v real,
    voltage_max_v real,
    soc real,
    soc_sigma real,
    r0_ohm real,
    r0_sigma_ohm real,
    capacity_ah real,
    capacity_sigma_ah real,
    leak_a real,
    leak_sigma_a real,
    temperature_c real,
    bleed_ah real
);
CREATE VIEW packwatch.cell_minutes AS
 SELECT packs.name AS pack,
    cell_minutes."time",
    cell_minutes.cell,
    cell_minutes.samples,
    cell_minutes.voltage_v,
    cell_minutes.voltage_min_v,
    cell_minutes.voltage_max_v,
    cell_minutes.soc,
    cell_minutes.soc_sigma,
    cell_minutes.r0_ohm,
    cell_minutes.r0_sigma_ohm,
    cell_minutes.capacity_ah,
    cell_minutes.capacity_sigma_ah,
    cell_minutes.leak_a,
    cell_minutes.leak_sigma_a,
    cell_minutes.temperature_c,
    cell_minutes.bleed_ah
   FROM (packwatch_data.cell_minutes
     JOIN packwatch_data.packs ON ((packs.id = cell_minutes.pack_id)));
CREATE TABLE packwatch_data.samples (
    "time" timestamp with time zone NOT NULL,
    pack_id integer NOT NULL,
    current_a real,
    voltage_v real,
    temperature_c real,
    soc real,
    soc_mean real,
    soc_sigma real,
    discharge_limiting_cell real,
    charge_limiting_cell real,
    remaining_ah real,
    remaining_wh real,
    soh_capacity real,
    soh_resistance real,
    charge_power_w real,
    discharge_power_w real,
    balance_gain_ah real,
    current_offset_a real,
    cell_min_v real,
    cell_max_v real,
    median_voltage_v real,
    median_soc real,
    cell_voltage_v real[] NOT NULL,
    cell_soc_e4 smallint[] NOT NULL
)
WITH (toast_tuple_target='8160');
CREATE VIEW packwatch.cell_samples AS
 SELECT packs.name AS pack,
    samples."time",
    (reading.cell)::integer AS cell,
    reading.voltage_v,
    (((reading.soc_e4)::double precision / ('10000'::numeric)::double precision))::real AS soc
   FROM (packwatch_data.samples
     JOIN packwatch_data.packs ON ((packs.id = samples.pack_id))),
    LATERAL UNNEST(samples.cell_voltage_v, samples.cell_soc_e4) WITH ORDINALITY reading(voltage_v, soc_e4, cell);
CREATE TABLE packwatch_data.pack_hours (
    "time" timestamp with time zone CONSTRAINT pack_minutes_time_not_null NOT NULL,
    pack_id integer CONSTRAINT pack_minutes_pack_id_not_null NOT NULL,
    samples integer CONSTRAINT pack_minutes_samples_not_null NOT NULL,
    current_a real,
    voltage_v real,
    temperature_c real,
    soc real,
    soc_mean real,
    soc_sigma real,
    discharge_limiting_cell real,
    charge_limiting_cell real,
    remaining_ah real,
    remaining_wh real,
    soh_capacity real,
    soh_resistance real,
    charge_power_w real,
    discharge_power_w real,
    balance_gain_ah real,
    current_offset_a real,
    cell_min_v real,
    cell_max_v real,
    median_voltage_v real,
    median_soc real,
    current_min_a real,
    current_max_a real,
    median_r0_ohm real,
    median_capacity_ah real,
    median_leak_a real,
    median_temperature_c real
);
CREATE VIEW packwatch.pack_days AS
 SELECT packs.name AS pack,
    date_bin('1 day'::interval, pack_hours."time", '1970-01-01 00:00:00+00'::timestamp with time zone) AS "time",
    sum(pack_hours.samples) AS samples,
    min(pack_hours.current_min_a) AS current_min_a,
    max(pack_hours.current_max_a) AS current_max_a,
    min(pack_hours.cell_min_v) AS cell_min_v,
    max(pack_hours.cell_max_v) AS cell_max_v,
    avg(pack_hours.temperature_c) AS temperature_c,
    avg(pack_hours.soc) AS soc,
    avg(pack_hours.soh_capacity) AS soh_capacity,
    avg(pack_hours.soh_resistance) AS soh_resistance
   FROM (packwatch_data.pack_hours
     JOIN packwatch_data.packs ON ((packs.id = pack_hours.pack_id)))
  GROUP BY packs.name, (date_bin('1 day'::interval, pack_hours."time", '1970-01-01 00:00:00+00'::timestamp with time zone));
CREATE VIEW packwatch.pack_hours AS
 SELECT packs.name AS pack,
    pack_hours."time",
    pack_hours.samples,
    pack_hours.current_a,
    pack_hours.voltage_v,
    pack_hours.temperature_c,
    pack_hours.soc,
    pack_hours.soc_mean,
    pack_hours.soc_sigma,
    (pack_hours.discharge_limiting_cell)::integer AS discharge_limiting_cell,
    (pack_hours.charge_limiting_cell)::integer AS charge_limiting_cell,
    pack_hours.remaining_ah,
    pack_hours.remaining_wh,
    pack_hours.soh_capacity,
    pack_hours.soh_resistance,
    pack_hours.charge_power_w,
    pack_hours.discharge_power_w,
    pack_hours.balance_gain_ah,
    pack_hours.current_offset_a,
    pack_hours.cell_min_v,
    pack_hours.cell_max_v,
    pack_hours.median_voltage_v,
    pack_hours.median_soc,
    pack_hours.current_min_a,
    pack_hours.current_max_a,
    pack_hours.median_r0_ohm,
    pack_hours.median_capacity_ah,
    pack_hours.median_leak_a,
    pack_hours.median_temperature_c
   FROM (packwatch_data.pack_hours
     JOIN packwatch_data.packs ON ((packs.id = pack_hours.pack_id)));
CREATE TABLE packwatch_data.pack_minutes (
    "time" timestamp with time zone NOT NULL,
    pack_id integer NOT NULL,
    samples integer NOT NULL,
    current_a real,
    voltage_v real,
    temperature_c real,
    soc real,
    soc_mean real,
    soc_sigma real,
    discharge_limiting_cell real,
    charge_limiting_cell real,
    remaining_ah real,
    remaining_wh real,
    soh_capacity real,
    soh_resistance real,
    charge_power_w real,
    discharge_power_w real,
    balance_gain_ah real,
    current_offset_a real,
    cell_min_v real,
    cell_max_v real,
    median_voltage_v real,
    median_soc real,
    current_min_a real,
    current_max_a real,
    median_r0_ohm real,
    median_capacity_ah real,
    median_leak_a real,
    median_temperature_c real
);
CREATE VIEW packwatch.pack_minutes AS
 SELECT packs.name AS pack,
    pack_minutes."time",
    pack_minutes.samples,
    pack_minutes.current_a,
    pack_minutes.voltage_v,
    pack_minutes.temperature_c,
    pack_minutes.soc,
    pack_minutes.soc_mean,
    pack_minutes.soc_sigma,
    (pack_minutes.discharge_limiting_cell)::integer AS discharge_limiting_cell,
    (pack_minutes.charge_limiting_cell)::integer AS charge_limiting_cell,
    pack_minutes.remaining_ah,
    pack_minutes.remaining_wh,
    pack_minutes.soh_capacity,
    pack_minutes.soh_resistance,
    pack_minutes.charge_power_w,
    pack_minutes.discharge_power_w,
    pack_minutes.balance_gain_ah,
    pack_minutes.current_offset_a,
    pack_minutes.cell_min_v,
    pack_minutes.cell_max_v,
    pack_minutes.median_voltage_v,
    pack_minutes.median_soc,
    pack_minutes.current_min_a,
    pack_minutes.current_max_a,
    pack_minutes.median_r0_ohm,
    pack_minutes.median_capacity_ah,
    pack_minutes.median_leak_a,
    pack_minutes.median_temperature_c
   FROM (packwatch_data.pack_minutes
     JOIN packwatch_data.packs ON ((packs.id = pack_minutes.pack_id)));
CREATE VIEW packwatch.pack_samples AS
 SELECT packs.name AS pack,
    samples."time",
    samples.current_a,
    samples.voltage_v,
    samples.temperature_c,
    samples.soc,
    samples.soc_mean,
    samples.soc_sigma,
    (samples.discharge_limiting_cell)::integer AS discharge_limiting_cell,
    (samples.charge_limiting_cell)::integer AS charge_limiting_cell,
    samples.remaining_ah,
    samples.remaining_wh,
    samples.soh_capacity,
    samples.soh_resistance,
    samples.charge_power_w,
    samples.discharge_power_w,
    samples.balance_gain_ah,
    samples.current_offset_a,
    samples.cell_min_v,
    samples.cell_max_v,
    samples.median_voltage_v,
    samples.median_soc
   FROM (packwatch_data.samples
     JOIN packwatch_data.packs ON ((packs.id = samples.pack_id)));
CREATE TABLE packwatch_data.states (
    pack_id integer NOT NULL,
    stored_at timestamp with time zone DEFAULT now() NOT NULL,
    summary jsonb NOT NULL,
    cells bytea NOT NULL
);
ALTER TABLE ONLY packwatch_data.states ALTER COLUMN cells SET STORAGE EXTERNAL;
CREATE VIEW packwatch.packs AS
 SELECT packs.name AS pack,
    packs.cells,
    packs.host,
    ((states.summary ->> 'time'::text))::timestamp with time zone AS "time",
    (states.summary ->> 'status'::text) AS status,
    ((states.summary ->> 'soc'::text))::real AS soc,
    ((states.summary ->> 'current_a'::text))::real AS current_a,
    ((states.summary ->> 'voltage_v'::text))::real AS voltage_v,
    ((states.summary ->> 'temperature_c'::text))::real AS temperature_c,
    ((states.summary ->> 'remaining_wh'::text))::real AS remaining_wh
   FROM (packwatch_data.packs
     LEFT JOIN packwatch_data.states ON ((states.pack_id = packs.id)));
CREATE VIEW packwatch.weakest_cells AS
 SELECT packs.name AS pack,
    weak.cell,
    weak.kind,
    weak.score,
    weak.reason
   FROM (packwatch_data.packs
     JOIN packwatch_data.states ON ((states.pack_id = packs.id))),
    LATERAL jsonb_to_recordset((states.summary -> 'weakest'::text)) weak(cell integer, kind text, score real, reason text);
CREATE TABLE packwatch_data.hours (
    "time" timestamp with time zone NOT NULL,
    stored_at timestamp with time zone DEFAULT now() NOT NULL,
    pack_id integer NOT NULL,
    cells integer NOT NULL,
    open boolean DEFAULT true NOT NULL,
    has_samples boolean DEFAULT true NOT NULL,
    has_minutes boolean DEFAULT true NOT NULL
);
CREATE TABLE packwatch_data.migrations (
    number integer NOT NULL,
    name text NOT NULL,
    applied_at timestamp with time zone DEFAULT now() NOT NULL
);
CREATE TABLE packwatch_data.open_minutes (
    "time" timestamp with time zone NOT NULL,
    pack_id integer NOT NULL,
    median_r0_ohm real,
    median_capacity_ah real,
    median_leak_a real,
    median_temperature_c real,
    soc_sigma real[],
    r0_ohm real[],
    r0_sigma_ohm real[],
    capacity_ah real[],
    capacity_sigma_ah real[],
    leak_a real[],
    leak_sigma_a real[],
    temperature_c real[],
    bleed_ah real[]
)
WITH (toast_tuple_target='8160');
ALTER TABLE packwatch_data.packs ALTER COLUMN id ADD GENERATED ALWAYS AS IDENTITY (
    SEQUENCE NAME packwatch_data.packs_id_seq
    START WITH 1
    INCREMENT BY 1
    NO MINVALUE
    NO MAXVALUE
    CACHE 1
);
CREATE TABLE packwatch_data.retention (
    samples_days integer NOT NULL,
    minutes_days integer NOT NULL,
    hours_days integer NOT NULL
);
INSERT INTO packwatch_data.alerts (id, pack_id, kind, cells, severity, message, evidence, raised_at, updated_at, acknowledged_at, cleared_at, stored_at) VALUES
	('a1', 1, 'high_resistance', '{3}', 'warning', 'Cell 3 has 1.6 times the pack''s resistance', '{"r0_ohm": 0.0016}', '2026-03-01 12:00:00+00', '2026-03-01 12:00:00+00', NULL, NULL, '2026-12-21 12:45:29.041681+00');
INSERT INTO packwatch_data.cell_hours ("time", pack_id, cell, samples, voltage_v, voltage_min_v, voltage_max_v, soc, soc_sigma, r0_ohm, r0_sigma_ohm, capacity_ah, capacity_sigma_ah, leak_a, leak_sigma_a, temperature_c, bleed_ah) VALUES
	('2026-03-01 12:00:00+00', 1, 1, 4, 3.624275, 3.6193, 3.6293, 0.234725, 0.001, 0.002, 0.003, 0.004, 0.005, 0.006, 0.007, 0.008, 0.009),
	('2026-03-01 12:00:00+00', 1, 2, 4, 3.6261332, 3.6206, 3.6306, 0.234825, 0.002, 0.004, 0.006, 0.008, 0.01, 0.012, 0.014, 0.016, 0.018),
	('2026-03-01 12:00:00+00', 1, 3, 4, 3.626875, 3.6219, 3.6319, 0.234925, 0.003, 0.006, 0.009, 0.012, 0.015, 0.018, 0.021, 0.024, 0.027);
INSERT INTO packwatch_data.cell_minutes ("time", pack_id, cell, samples, voltage_v, voltage_min_v, voltage_max_v, soc, soc_sigma, r0_ohm, r0_sigma_ohm, capacity_ah, capacity_sigma_ah, leak_a, leak_sigma_a, temperature_c, bleed_ah) VALUES
	('2026-03-01 12:59:00+00', 1, 1, 4, 3.624275, 3.6193, 3.6293, 0.234725, 0.001, 0.002, 0.003, 0.004, 0.005, 0.006, 0.007, 0.008, 0.009),
	('2026-03-01 12:59:00+00', 1, 2, 4, 3.6261332, 3.6206, 3.6306, 0.234825, 0.002, 0.004, 0.006, 0.008, 0.01, 0.012, 0.014, 0.016, 0.018),
	('2026-03-01 12:59:00+00', 1, 3, 4, 3.626875, 3.6219, 3.6319, 0.234925, 0.003, 0.006, 0.009, 0.012, 0.015, 0.018, 0.021, 0.024, 0.027);
INSERT INTO packwatch_data.hours ("time", stored_at, pack_id, cells, open, has_samples, has_minutes) VALUES
	('2026-03-01 12:00:00+00', '2026-12-21 12:45:29.107559+00', 1, 3, false, true, true);
INSERT INTO packwatch_data.migrations (number, name, applied_at) VALUES
	(1, '0001_schema.sql', '2026-12-21 12:45:28.807427+00');
INSERT INTO packwatch_data.open_minutes ("time", pack_id, median_r0_ohm, median_capacity_ah, median_leak_a, median_temperature_c, soc_sigma, r0_ohm, r0_sigma_ohm, capacity_ah, capacity_sigma_ah, leak_a, leak_sigma_a, temperature_c, bleed_ah) VALUES
	('2026-03-01 13:00:00+00', 1, 0.004, 0.008, 0.012, 0.016, '{0.001,0.002,0.003}', '{0.002,0.004,0.006}', '{0.003,0.006,0.009}', '{0.004,0.008,0.012}', '{0.005,0.01,0.015}', '{0.006,0.012,0.018}', '{0.007,0.014,0.021}', '{0.008,0.016,0.024}', '{0.009,0.018,0.027}');
INSERT INTO packwatch_data.pack_hours ("time", pack_id, samples, current_a, voltage_v, temperature_c, soc, soc_mean, soc_sigma, discharge_limiting_cell, charge_limiting_cell, remaining_ah, remaining_wh, soh_capacity, soh_resistance, charge_power_w, discharge_power_w, balance_gain_ah, current_offset_a, cell_min_v, cell_max_v, median_voltage_v, median_soc, current_min_a, current_max_a, median_r0_ohm, median_capacity_ah, median_leak_a, median_temperature_c) VALUES
	('2026-03-01 12:00:00+00', 1, 4, 0.7655741, 1.765574, 2.765574, 3.765574, 4.765574, 5.765574, 1, 3, 8.7655735, 9.7655735, 10.7655735, 11.7655735, 12.7655735, 13.7655735, 14.7655735, 15.7655735, 3.6193, 3.6319, 3.625575, 0.2348292, 0.6664508, 0.85700953, 0.004, 0.008, 0.012, 0.016);
INSERT INTO packwatch_data.pack_minutes ("time", pack_id, samples, current_a, voltage_v, temperature_c, soc, soc_mean, soc_sigma, discharge_limiting_cell, charge_limiting_cell, remaining_ah, remaining_wh, soh_capacity, soh_resistance, charge_power_w, discharge_power_w, balance_gain_ah, current_offset_a, cell_min_v, cell_max_v, median_voltage_v, median_soc, current_min_a, current_max_a, median_r0_ohm, median_capacity_ah, median_leak_a, median_temperature_c) VALUES
	('2026-03-01 12:59:00+00', 1, 4, 0.7655741, 1.765574, 2.765574, 3.765574, 4.765574, 5.765574, 1, 3, 8.7655735, 9.7655735, 10.7655735, 11.7655735, 12.7655735, 13.7655735, 14.7655735, 15.7655735, 3.6193, 3.6319, 3.625575, 0.2348292, 0.6664508, 0.85700953, 0.004, 0.008, 0.012, 0.016);
INSERT INTO packwatch_data.packs (id, name, cells, site, host, run) OVERRIDING SYSTEM VALUE VALUES
	(1, 'rig', 3, 'version-1', 'garage', 1);
INSERT INTO packwatch_data.retention (samples_days, minutes_days, hours_days) VALUES
	(7, 30, 1825);
INSERT INTO packwatch_data.samples ("time", pack_id, current_a, voltage_v, temperature_c, soc, soc_mean, soc_sigma, discharge_limiting_cell, charge_limiting_cell, remaining_ah, remaining_wh, soh_capacity, soh_resistance, charge_power_w, discharge_power_w, balance_gain_ah, current_offset_a, cell_min_v, cell_max_v, median_voltage_v, median_soc, cell_voltage_v, cell_soc_e4) VALUES
	('2026-03-01 12:59:40+00', 1, 0.6664508, 1.6664507, 2.6664507, 3.6664507, 4.666451, 5.666451, 1, 3, 8.6664505, 9.6664505, 10.6664505, 11.6664505, 12.6664505, 13.6664505, 14.6664505, 15.6664505, 3.6293, 3.6319, 3.6306, 0.23366737, '{3.6293,3.6306,3.6319}', '{2336,2337,2338}'),
	('2026-03-01 12:59:45+00', 1, 0.73755205, 1.737552, 2.737552, 3.737552, 4.737552, 5.737552, 1, 3, 8.737552, 9.737552, 10.737552, 11.737552, 12.737552, 13.737552, 14.737552, 15.737552, 3.6259, 3.6285, 3.6272, 0.23443647, '{3.6259,3.6272,3.6285}', '{2343,2344,2345}'),
	('2026-03-01 12:59:50+00', 1, 0.8012839, 1.8012838, 2.8012838, 3.8012838, 4.801284, 5.801284, 1, 3, 8.801284, 9.801284, 10.801284, 11.801284, 12.801284, 13.801284, 14.801284, 15.801284, 3.6226, 3.6252, 3.6239, 0.23521376, '{3.6226,NULL,3.6252}', '{2351,2352,2353}'),
	('2026-03-01 12:59:55+00', 1, 0.85700953, 1.8570095, 2.8570096, 3.8570096, 4.8570094, 5.8570094, 1, 3, 8.85701, 9.85701, 10.85701, 11.85701, 12.85701, 13.85701, 14.85701, 15.85701, 3.6193, 3.6219, 3.6206, 0.23599923, '{3.6193,3.6206,3.6219}', '{2359,2360,2361}'),
	('2026-03-01 13:00:00+00', 1, 0.9041723, 1.9041723, 2.9041722, 3.9041722, 4.9041724, 5.9041724, 1, 3, 8.904172, 9.904172, 10.904172, 11.904172, 12.904172, 13.904172, 14.904172, 15.904172, 3.616, 3.6186, 3.6173, 0.23679286, '{3.616,3.6173,3.6186}', '{2367,2368,2369}'),
	('2026-03-01 13:00:05+00', 1, 0.94230086, 1.9423008, 2.9423008, 3.9423008, 4.942301, 5.942301, 1, 3, 8.942301, 9.942301, 10.942301, 11.942301, 12.942301, 13.942301, 14.942301, 15.942301, 3.6127, 3.6153, 3.614, 0.23759462, '{3.6127,3.614,3.6153}', '{2375,2376,2377}'),
	('2026-03-01 13:00:10+00', 1, 0.9710142, 1.9710143, 2.9710143, 3.9710143, 4.971014, 5.971014, 1, 3, 8.971014, 9.971014, 10.971014, 11.971014, 12.971014, 13.971014, 14.971014, 15.971014, 3.6093, 3.6119, 3.6106, 0.23840448, '{3.6093,3.6106,3.6119}', '{2383,2384,2385}'),
	('2026-03-01 13:00:15+00', 1, 0.9900255, 1.9900255, 2.9900255, 3.9900255, 4.9900255, 5.9900255, 1, 3, 8.9900255, 9.9900255, 10.9900255, 11.9900255, 12.9900255, 13.9900255, 14.9900255, 15.9900255, 3.606, 3.6086, 3.6073, 0.23922242, '{3.606,3.6073,3.6086}', '{2391,2392,2393}');
INSERT INTO packwatch_data.states (pack_id, stored_at, summary, cells) VALUES
	(1, '2026-12-21 12:45:29.105434+00', '{"soc": 0.61, "name": "rig", "time": "2026-03-01T12:00:00.000Z", "alerts": [], "status": "warning", "weakest": [{"cell": 3, "kind": "high_resistance", "score": 1.2, "reason": "60 % more resistance"}], "current_a": -41.5}', '\x7801ab564a4ecdc951b28a36d431d2318ed5512acbcf29494c4f8d2f038a19eb991a9899eb80280b30690952519c9f0c94cb2bcdc9d18113b1b50002d415d1');
SELECT pg_catalog.setval('packwatch_data.packs_id_seq', 1, true);
ALTER TABLE ONLY packwatch_data.alerts
    ADD CONSTRAINT alerts_pkey PRIMARY KEY (id);
ALTER TABLE ONLY packwatch_data.cell_hours
    ADD CONSTRAINT cell_hours_pkey PRIMARY KEY (pack_id, cell, "time");
ALTER TABLE ONLY packwatch_data.cell_minutes
    ADD CONSTRAINT cell_minutes_pkey PRIMARY KEY (pack_id, cell, "time");
ALTER TABLE ONLY packwatch_data.hours
    ADD CONSTRAINT hours_pkey PRIMARY KEY (pack_id, "time");
ALTER TABLE ONLY packwatch_data.migrations
    ADD CONSTRAINT migrations_pkey PRIMARY KEY (number);
ALTER TABLE ONLY packwatch_data.open_minutes
    ADD CONSTRAINT open_minutes_pkey PRIMARY KEY (pack_id, "time");
ALTER TABLE ONLY packwatch_data.pack_hours
    ADD CONSTRAINT pack_hours_pkey PRIMARY KEY (pack_id, "time");
ALTER TABLE ONLY packwatch_data.pack_minutes
    ADD CONSTRAINT pack_minutes_pkey PRIMARY KEY (pack_id, "time");
ALTER TABLE ONLY packwatch_data.packs
    ADD CONSTRAINT packs_name_key UNIQUE (name);
ALTER TABLE ONLY packwatch_data.packs
    ADD CONSTRAINT packs_pkey PRIMARY KEY (id);
ALTER TABLE ONLY packwatch_data.samples
    ADD CONSTRAINT samples_pkey PRIMARY KEY (pack_id, "time");
ALTER TABLE ONLY packwatch_data.states
    ADD CONSTRAINT states_pkey PRIMARY KEY (pack_id);
CREATE INDEX alerts_pack_id_idx ON packwatch_data.alerts USING btree (pack_id) WHERE (cleared_at IS NULL);
CREATE INDEX alerts_pack_id_raised_at_idx ON packwatch_data.alerts USING btree (pack_id, raised_at);
CREATE INDEX alerts_raised_at_idx ON packwatch_data.alerts USING btree (raised_at);
CREATE INDEX hours_pack_id_time_idx ON packwatch_data.hours USING btree (pack_id, "time") WHERE open;
CREATE INDEX hours_stored_at_idx ON packwatch_data.hours USING btree (stored_at);
CREATE INDEX hours_stored_at_idx1 ON packwatch_data.hours USING btree (stored_at) WHERE has_samples;
CREATE INDEX hours_stored_at_idx2 ON packwatch_data.hours USING btree (stored_at) WHERE has_minutes;
ALTER TABLE ONLY packwatch_data.alerts
    ADD CONSTRAINT alerts_pack_id_fkey FOREIGN KEY (pack_id) REFERENCES packwatch_data.packs(id);
ALTER TABLE ONLY packwatch_data.states
    ADD CONSTRAINT states_pack_id_fkey FOREIGN KEY (pack_id) REFERENCES packwatch_data.packs(id);
