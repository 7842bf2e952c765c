-- The SOC that the BMS itself states.
ALTER TABLE packwatch_data.samples ADD bms_soc real;
ALTER TABLE packwatch_data.pack_minutes ADD bms_soc real;
ALTER TABLE packwatch_data.pack_hours ADD bms_soc real;

CREATE OR REPLACE VIEW packwatch.pack_samples AS
SELECT name AS pack, time, current_a, voltage_v, temperature_c, soc, soc_mean, soc_sigma,
       discharge_limiting_cell::integer, charge_limiting_cell::integer, remaining_ah, remaining_wh,
       soh_capacity, soh_resistance, charge_power_w, discharge_power_w, balance_gain_ah, current_offset_a,
       cell_min_v, cell_max_v, median_voltage_v, median_soc, bms_soc
FROM packwatch_data.samples JOIN packwatch_data.packs ON id = pack_id;

CREATE OR REPLACE VIEW packwatch.pack_minutes AS
SELECT name AS pack, time, samples, current_a, voltage_v, temperature_c, soc, soc_mean, soc_sigma,
       discharge_limiting_cell::integer, charge_limiting_cell::integer, remaining_ah, remaining_wh,
       soh_capacity, soh_resistance, charge_power_w, discharge_power_w, balance_gain_ah, current_offset_a,
       cell_min_v, cell_max_v, median_voltage_v, median_soc, current_min_a, current_max_a,
       median_r0_ohm, median_capacity_ah, median_leak_a, median_temperature_c, bms_soc
FROM packwatch_data.pack_minutes JOIN packwatch_data.packs ON id = pack_id;

CREATE OR REPLACE VIEW packwatch.pack_hours AS
SELECT name AS pack, time, samples, current_a, voltage_v, temperature_c, soc, soc_mean, soc_sigma,
       discharge_limiting_cell::integer, charge_limiting_cell::integer, remaining_ah, remaining_wh,
       soh_capacity, soh_resistance, charge_power_w, discharge_power_w, balance_gain_ah, current_offset_a,
       cell_min_v, cell_max_v, median_voltage_v, median_soc, current_min_a, current_max_a,
       median_r0_ohm, median_capacity_ah, median_leak_a, median_temperature_c, bms_soc
FROM packwatch_data.pack_hours JOIN packwatch_data.packs ON id = pack_id;
