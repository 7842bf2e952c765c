// The latest charges and discharges.

import { call, packPath } from "./api.js";
import { saveCsv } from "./csv.js";
import { $, element, write } from "./dom.js";
import { amount, duration, fixed, moment, percent } from "./format.js";
import { poll } from "./live.js";

const SHOWN = 6;
const MOST = 10000;
const REFRESH_MS = 15000;
const note = $("#cycles-note");

const span = (low, high, digits, unit) => (low == null ? "–" : `${fixed(low, digits)}–${fixed(high, digits)} ${unit}`);

function row(cycle) {
  const cell = (kind, text) => element("td", { class: kind }, text);
  const began = element("small", {}, moment(cycle.start));
  return element(
    "tr",
    {},
    element("th", { scope: "row" }, cycle.kind === "charge" ? "Charge " : "Discharge ", began),
    cell("figure wide", duration((Date.parse(cycle.end) - Date.parse(cycle.start)) / 1000)),
    cell("figure", amount(cycle.ah, "Ah")),
    cell("figure", amount(cycle.wh, "Wh")),
    cell("figure wide", percent(cycle.energy_efficiency, 1)),
    cell("figure wide", span(cycle.min_voltage_v, cycle.max_voltage_v, 2, "V")),
    cell("figure wide", span(cycle.min_temperature_c, cycle.max_temperature_c, 0, "°C")),
    cell("figure", String(cycle.limiting_cell ?? "–")),
  );
}

/** Returns the function that stops it. */
export function watchCycles(pack) {
  const load = (limit) => call(`${packPath(pack)}/cycles`, { limit });

  function draw(cycles, remark) {
    $("#cycles").replaceChildren(...cycles.map(row));
    $("#cycles").parentElement.hidden = $("#cycles-download").hidden = !cycles.length;
    write(note, remark);
  }

  $("#cycles-download").onclick = async () => {
    try {
      const cycles = (await load(MOST)).cycles.reverse();
      const columns = Object.keys(cycles[0]).map((name) => [name, cycles.map((cycle) => cycle[name])]);
      saveCsv(Object.fromEntries(columns), `${pack}-cycles`);
    } catch (error) {
      write(note, `Nothing was downloaded. ${error.message}`);
    }
  };
  draw([], "Loading…");
  return poll(
    () => load(SHOWN),
    REFRESH_MS,
    ({ cycles }) => draw(cycles, cycles.length ? "" : "No charge or discharge has been stored yet."),
    (error) => write(note, `Cycles are not available. ${error.message}`),
  );
}
