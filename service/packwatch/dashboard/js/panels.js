// Which charts a cell and a pack have, and the curves of each. A series is `{ lines, band, unit, digits }`.

import { amount, fixed, percent } from "./format.js";
import { QUANTITIES, Spread } from "./quantities.js";

const SIGMAS = 2;

/** Row by row, null wherever one of the columns has none. */
const combine = (rule, ...columns) =>
  columns[0].map((_, row) =>
    columns.some((column) => column[row] == null) ? null : rule(...columns.map((column) => column[row])),
  );

const times = (factor, column) => combine((value) => factor * value, column);

function cellSeries({ field, sigma, unit, factor, milli }, digits, relative, columns) {
  const [own, median] = [columns[field], columns[`median_${field}`]];
  if (relative && milli) [unit, factor, digits] = [`m${unit}`, 1e3 * factor, 1];
  const shown = (column) =>
    combine(
      (value, middle) => factor * (value - (relative ? middle : 0)),
      column,
      relative ? median : column,
    );
  const edge = (side) => shown(combine((value, error) => value + side * SIGMAS * error, own, columns[sigma]));
  const extremes = columns.bucket_s && field === "voltage_v";
  const band = sigma ? [edge(-1), edge(1)] : extremes ? [columns.voltage_min_v, columns.voltage_max_v] : null;
  return {
    lines: [
      { name: "Median", role: "median", values: shown(median) },
      { name: "This cell", role: "own", values: shown(own) },
    ],
    // Most of a sigma is shared by all cells, so it says little about their differences.
    band: relative ? null : band,
    unit,
    digits,
  };
}

export function cellPanels(state, cell, relative) {
  return Object.values(QUANTITIES).map((quantity) => {
    const spread = new Spread(quantity, state.cells);
    const [value, sigma] = [cell[quantity.field], cell[quantity.sigma]];
    const margin = sigma == null ? "" : `± ${spread.figure(SIGMAS * sigma)} (2σ) · `;
    return {
      label: quantity.label,
      now: spread.text(value),
      beside: value == null ? "" : `${margin}${spread.offsetText(spread.offset(cell))} from the median`,
      series: (columns) => cellSeries(quantity, spread.digits, relative, columns),
    };
  });
}

export function packPanels(state) {
  const own = (name, values) => ({ name, role: "own", values });
  const other = (name, values) => ({ name, role: "median", values });
  const socEdge = (columns, side) =>
    combine((soc, sigma) => 100 * (soc + side * SIGMAS * sigma), columns.soc, columns.soc_sigma);
  return [
    {
      label: "Current",
      now: amount(state.current_a, "A"),
      beside: "positive when charging",
      series: (c) => ({
        lines: [own("Current", c.current_a)],
        band: [c.current_min_a, c.current_max_a],
        unit: "A",
        digits: 1,
      }),
    },
    {
      label: "State of charge",
      now: percent(state.soc, 1),
      beside: `usable; dotted is the mean of the cells${state.bms_soc == null ? "" : ", dashed the BMS's own"}`,
      series: (c) => ({
        lines: [
          other("Mean", times(100, c.soc_mean)),
          ...(c.bms_soc.some((soc) => soc != null)
            ? [{ name: "BMS", role: "stated", values: times(100, c.bms_soc) }]
            : []),
          own("Usable", times(100, c.soc)),
        ],
        band: [socEdge(c, -1), socEdge(c, 1)],
        unit: "%",
        digits: 1,
      }),
    },
    {
      label: "Cell voltage",
      now: "",
      beside: "the median, within the lowest and the highest",
      series: (c) => ({
        lines: [own("Median", c.median_voltage_v)],
        band: [c.cell_min_v, c.cell_max_v],
        unit: "V",
        digits: 3,
      }),
    },
    {
      label: "Usable energy",
      now: amount(state.remaining_wh, "Wh"),
      beside: "",
      series: (c) => ({ lines: [own("Energy", times(1e-3, c.remaining_wh))], unit: "kWh", digits: 3 }),
    },
    {
      label: "Power limit",
      now: amount(state.discharge_power_w, "W"),
      beside: "discharge; dotted is charge",
      series: (c) => ({
        lines: [
          other("Charge", times(1e-3, c.charge_power_w)),
          own("Discharge", times(1e-3, c.discharge_power_w)),
        ],
        unit: "kW",
        digits: 2,
      }),
    },
    {
      label: "Hottest sensor",
      now: state.temperature_c == null ? "–" : `${fixed(state.temperature_c, 1)} °C`,
      beside: "",
      series: (c) => ({ lines: [own("Hottest", c.temperature_c)], unit: "°C", digits: 1 }),
    },
  ];
}

function outlook({ forecasts }, kind) {
  const forecast = forecasts.find((each) => each.kind === kind);
  const day = (iso) => new Date(iso).toLocaleDateString([], { dateStyle: "medium" });
  if (!forecast) return "no clear trend towards the critical level";
  return `if this goes on, critical between ${day(forecast.earliest)} and ${day(forecast.latest)}`;
}

/** A point a day. `trends` is null until it has come. */
export function trendPanels(cell, trends) {
  const panel = (label, field, kind, unit, factor, digits) => ({
    label: `${label}, day by day`,
    now: "",
    beside: !cell ? "of the median cell" : trends ? outlook(trends, kind) : "",
    series: (c) => ({
      lines: [
        { name: "Median", role: cell ? "median" : "own", values: times(factor, c[`median_${field}`]) },
        ...(cell ? [{ name: "This cell", role: "own", values: times(factor, c[field]) }] : []),
      ],
      unit,
      digits,
    }),
  });
  return [
    panel("Capacity", "capacity_ah", "low_capacity", "Ah", 1, 2),
    panel("Resistance", "r0_ohm", "high_resistance", "mΩ", 1000, 3),
    {
      label: cell ? "SOC against the median, day by day" : "Spread of SOC, day by day",
      now: "",
      beside: cell ? "" : "from the emptiest cell to the fullest",
      series: (c) => ({
        lines: [{ name: "SOC", role: "own", values: times(100, cell ? c.soc_offset : c.soc_spread) }],
        unit: "%",
        digits: 1,
      }),
    },
  ];
}
