// The chosen quantity along the string: a bar for each cell, from the median.

import { $, remPx, shape, write } from "./dom.js";
import { Reach, roundUp } from "./quantities.js";
import { isFlagged } from "./verdict.js";

const svg = $("#profile");
const reach = new Reach();

export function drawProfile(state, spread) {
  write($("#profile-title"), `${spread.quantity.label} of each cell, less the median`);
  if (spread.median === null) return svg.replaceChildren();
  const { width, height } = svg.getBoundingClientRect();
  const rem = remPx();
  const margin = { left: 4.6 * rem, top: 1.2 * rem, bottom: 2.2 * rem };
  const span = reach.update(spread.reach(1), `${state.name}/${spread.quantity.field}`);
  const step = (width - margin.left) / state.cells.length;
  const half = (height - margin.top - margin.bottom) / 2;
  const x = (cell) => margin.left + (cell - 0.5) * step;
  const y = (offset) => margin.top + half * (1 - offset / span);

  const parts = [-span, 0, span].flatMap((offset) => [
    shape("path", { class: "rule", d: `M${margin.left} ${Math.round(y(offset)) + 0.5}H${width}` }),
    shape(
      "text",
      { class: "level", x: margin.left - 8, y: y(offset) + 4 },
      offset ? spread.offsetText(offset, 0) : "median",
    ),
  ]);
  const every = Math.max(1, roundUp((4 * rem) / step, [1, 2, 5]));
  for (let cell = every; cell <= state.cells.length && x(cell) < width - 12; cell += every) {
    parts.push(shape("text", { x: x(cell), y: height - 1 }, cell));
  }

  const bars = { low: "", high: "", flagged: "" };
  let labelledAt = -Infinity;
  for (const cell of spread.cells) {
    const offset = spread.offset(cell);
    const [across, end] = [x(cell.cell).toFixed(1), y(offset) + (offset < 0 ? 0.5 : -0.5)];
    bars[isFlagged(cell) ? "flagged" : offset < 0 ? "low" : "high"] += `M${across} ${y(0)}V${end.toFixed(1)}`;
    if (isFlagged(cell) && across - labelledAt > 1.8 * rem) {
      labelledAt = across;
      parts.push(
        shape(
          "text",
          { class: "name", x: Math.min(across, width - 12), y: end + rem * (offset < 0 ? 0.9 : -0.3) },
          cell.cell,
        ),
      );
    }
  }
  for (const [kind, d] of Object.entries(bars)) {
    const thickness = Math.min(48, Math.max(kind === "flagged" ? 2.5 : 1, 0.72 * step));
    parts.push(shape("path", { class: kind, d, "stroke-width": thickness }));
  }
  svg.replaceChildren(...parts);
}
