// The pack's figures at a glance.

import { call, packPath } from "./api.js";
import { $, element, set, shape, sync, write } from "./dom.js";
import { amount, fixed, percent, scaled } from "./format.js";
import { QUANTITIES, Spread } from "./quantities.js";
import { href } from "./view.js";

const TRAIL_MS = 120_000;
const TRAIL_STEP_MS = 900;

/** The last two minutes of a pack, for the small curves: from history at first, then from the stream. */
export class Trail {
  points = [];

  constructor(name) {
    this.name = name;
  }

  add({ time, current_a, voltage_v }) {
    if (time === null) return;
    const at = Date.parse(time);
    if (!this.points.length) this.#fill(at);
    else if (Math.abs(at - this.points.at(-1).at) < TRAIL_STEP_MS) return;
    this.points = this.points.filter((point) => point.at < at && at - point.at <= TRAIL_MS);
    this.points.push({ at, current_a, voltage_v });
  }

  async #fill(until) {
    const [start, end] = [until - TRAIL_MS, until].map((at) => new Date(at).toISOString());
    const asked = { start, end, points: 130, fields: "current_a,voltage_v" };
    const past = await call(`${packPath(this.name)}/history`, asked).catch(() => ({ time: [] }));
    const point = (time, row) => ({
      at: Date.parse(time),
      current_a: past.current_a[row],
      voltage_v: past.voltage_v[row],
    });
    this.points.unshift(...past.time.map(point));
  }

  /** An SVG path in a box of 100 by 20. `least` is the smallest range drawn, so that noise stays flat. */
  path(field, least) {
    const points = this.points.filter((point) => point[field] != null);
    if (points.length < 2) return "";
    const values = points.map((point) => point[field]);
    const [low, high] = [Math.min(...values), Math.max(...values)];
    const x = ({ at }) => (100 * (at - points[0].at)) / (points.at(-1).at - points[0].at);
    const y = (point) => 10 - (18 * (point[field] - (low + high) / 2)) / Math.max(high - low, least);
    return `M${points.map((point) => `${x(point).toFixed(1)} ${y(point).toFixed(1)}`).join("L")}`;
  }
}

function flow({ current_a, voltage_v }) {
  if (current_a == null) return "Not measured";
  if (Math.abs(current_a) < 0.05) return "At rest";
  const power = voltage_v == null ? "" : ` at ${amount(Math.abs(current_a * voltage_v), "W")}`;
  return (current_a > 0 ? "Charging" : "Discharging") + power;
}

function range(spread) {
  const values = spread.cells.map((cell) => cell[spread.quantity.field]);
  if (!values.length) return "";
  return `Cells ${spread.figure(Math.min(...values))} to ${spread.text(Math.max(...values))}`;
}

// A note is a line of text, or a cell and what is said of it.
function figures(state, trail) {
  const limit = (cell, text) => (cell == null ? "" : { cell, text });
  const gain = state.balance_gain_ah;
  return [
    {
      label: "State of charge",
      value: [fixed(state.soc == null ? null : 100 * state.soc, 1), "%"],
      aside: state.soc_sigma == null ? "" : `± ${fixed(200 * state.soc_sigma, 1)} (2σ)`,
      share: state.soc ?? 0,
      notes: [
        `Mean of the cells ${percent(state.soc_mean, 1)}`,
        state.bms_soc == null ? "" : `The BMS says ${percent(state.bms_soc, 1)}`,
      ],
    },
    {
      label: "Usable energy",
      value: scaled(state.remaining_wh, "Wh"),
      aside: state.remaining_ah == null ? "" : amount(state.remaining_ah, "Ah"),
      notes: [
        limit(state.discharge_limiting_cell, " empties first"),
        limit(state.charge_limiting_cell, " will be full first"),
      ],
    },
    {
      label: "Current",
      value: scaled(state.current_a, "A"),
      curve: trail.path("current_a", 1),
      notes: [flow(state)],
    },
    {
      label: "Voltage",
      value: [fixed(state.voltage_v, state.voltage_v < 100 ? 2 : 1), "V"],
      curve: trail.path("voltage_v", 0.02 * state.cell_count),
      notes: [range(new Spread(QUANTITIES.voltage, state.cells))],
    },
    {
      label: "Power limit for 10 s",
      value: scaled(state.discharge_power_w, "W"),
      aside: "discharge",
      notes: [
        `${amount(state.charge_power_w, "W")} charge`,
        state.temperature_c == null ? "" : `Hottest sensor ${fixed(state.temperature_c, 1)} °C`,
      ],
    },
    {
      label: "Smallest capacity",
      value: [fixed(state.soh_capacity == null ? null : 100 * state.soh_capacity, 0), "%"],
      aside: "of rated",
      notes: [
        `Resistance health ${percent(state.soh_resistance)}`,
        gain == null ? "" : `Balancing gains ${amount(gain, "Ah")}`,
      ],
    },
  ];
}

function create({ label, share, curve, notes }) {
  const tile = element("div", { class: "card tile" }, element("h2", {}, label));
  tile.append(element("p", { class: "value" }, element("b"), element("span"), element("small")));
  if (share !== undefined) tile.append(element("div", { class: "gauge" }, element("i")));
  if (curve !== undefined) {
    tile.append(
      shape(
        "svg",
        { viewBox: "0 0 100 20", preserveAspectRatio: "none", "aria-hidden": true },
        shape("path"),
      ),
    );
  }
  tile.append(...notes.map(() => element("p", { class: "line" }, element("a"), element("span"))));
  return tile;
}

function update(tile, { value, aside = "", share, curve, notes }) {
  const texts = [value[0], value[0] === "–" ? "" : value[1], value[0] === "–" ? "" : aside];
  texts.forEach((text, place) => write($(".value", tile).children[place], text));
  if (share !== undefined) $(".gauge i", tile).style.width = `${100 * share}%`;
  if (curve !== undefined) set($("path", tile), { d: curve });
  tile.querySelectorAll(".line").forEach(({ children: [link, rest] }, place) => {
    const { cell, text = notes[place] } = notes[place];
    write(link, cell ? `Cell ${cell}` : "");
    set(link, { href: cell && href({ cell }) });
    write(rest, text);
  });
}

export function drawTiles(state, trail) {
  sync($("#tiles"), figures(state, trail), { key: (figure) => figure.label, create, update });
  $("#learning").hidden = !state.learning;
  write($("#learning p"), state.learning?.summary ?? "");
}
