// The chosen quantity along the string: a bar for each cell, from the median.

import { $, shape, write } from "./dom.js";
import { Reach, roundUp } from "./quantities.js";
import { isFlagged } from "./verdict.js";

const MARGIN = { left: 62, top: 16, bottom: 30 };
const LABEL_PX = 24;
const svg = $("#profile");
const reach = new Reach();

export function drawProfile(state, spread) {
  write($("#profile-title"), `${spread.quantity.label} of each cell, less the median`);
  if (spread.median === null) return svg.replaceChildren();
  const { width, height } = svg.getBoundingClientRect();
  const span = reach.update(spread.reach(1), `${state.name}/${spread.quantity.field}`);
  const step = (width - MARGIN.left) / state.cells.length;
  const half = (height - MARGIN.top - MARGIN.bottom) / 2;
  const x = (cell) => MARGIN.left + (cell - 0.5) * step;
  const y = (offset) => MARGIN.top + half * (1 - offset / span);

  const parts = [-span, 0, span].flatMap((offset) => [
    shape("path", { class: "rule", d: `M${MARGIN.left} ${Math.round(y(offset)) + 0.5}H${width}` }),
    shape("text", { class: "level", x: MARGIN.left - 8, y: y(offset) + 4 }, offset ? spread.offsetText(offset, 0) : "median"),
  ]);
  const every = Math.max(1, roundUp(60 / step));
  for (let cell = every; cell <= state.cells.length && x(cell) < width - 12; cell += every) {
    parts.push(shape("text", { x: x(cell), y: height - 1 }, cell));
  }

  const bars = { low: "", high: "", flagged: "" };
  let labelledAt = -Infinity;
  for (const cell of spread.cells) {
    const offset = spread.offset(cell);
    const [across, end] = [x(cell.cell).toFixed(1), y(offset) + (offset < 0 ? 0.5 : -0.5)];
    bars[isFlagged(cell) ? "flagged" : offset < 0 ? "low" : "high"] += `M${across} ${y(0)}V${end.toFixed(1)}`;
    if (isFlagged(cell) && across - labelledAt > LABEL_PX) {
      labelledAt = across;
      parts.push(shape("text", { class: "name", x: Math.min(across, width - 12), y: end + (offset < 0 ? 12 : -4) }, cell.cell));
    }
  }
  for (const [kind, d] of Object.entries(bars)) {
    const thickness = Math.min(48, Math.max(kind === "flagged" ? 2.5 : 1, 0.72 * step));
    parts.push(shape("path", { class: kind, d, "stroke-width": thickness }));
  }
  svg.replaceChildren(...parts);
}
