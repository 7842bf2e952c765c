// All that is known of the cell under the pointer or the keyboard's focus.

import { $, element } from "./dom.js";
import { duration, kindName, placeOf, STATUSES } from "./format.js";
import { QUANTITIES, Spread } from "./quantities.js";

const GAP_PX = 8;
const tooltip = $("#tooltip");
let target = null;
let state = null;

function rows(cell) {
  const known = Object.values(QUANTITIES).filter(({ field }) => cell[field] != null);
  return known.flatMap((quantity) => {
    const spread = new Spread(quantity, state.cells);
    const texts = [quantity.label, spread.text(cell[quantity.field]), spread.offsetText(spread.offset(cell))];
    return texts.map((text) => element("span", {}, text));
  });
}

function draw() {
  const cell = target?.isConnected && state.cells[target.dataset.cell - 1];
  tooltip.hidden = !cell;
  if (!cell) return;
  const kinds = state.alerts
    .filter((alert) => alert.cells.includes(cell.cell))
    .map((alert) => kindName(alert.kind));
  const age = cell.stale && cell.age_s != null ? [`read ${duration(cell.age_s)} ago`] : [];
  const health = [...(kinds.length ? kinds : [STATUSES[cell.status]]), ...age].join(", ");
  const about = [health, placeOf(cell.cell, state.cells_per_module)].filter(Boolean).join(" · ");
  tooltip.replaceChildren(
    element("p", {}, element("b", {}, `Cell ${cell.cell}`), ` ${about}`),
    ...rows(cell),
  );

  const box = target.getBoundingClientRect();
  const { offsetWidth: width, offsetHeight: height } = tooltip;
  const below = box.bottom + GAP_PX + height < innerHeight;
  tooltip.style.top = `${below ? box.bottom + GAP_PX : box.top - GAP_PX - height}px`;
  tooltip.style.left = `${Math.max(GAP_PX, Math.min(box.left, innerWidth - width - 3 * GAP_PX))}px`;
}

export function pointAt(button) {
  target = button;
  draw();
}

export function refreshTooltip(newest) {
  state = newest;
  draw();
}
