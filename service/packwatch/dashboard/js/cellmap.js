// The map of all cells: a button each, coloured by its distance from the median, and grouped by module.

import { $, element, remPx, set, write } from "./dom.js";
import { duration, STATUSES } from "./format.js";
import { Reach } from "./quantities.js";
import { pointAt, refreshTooltip } from "./tooltip.js";
import { isFlagged, shownStatus } from "./verdict.js";
import { go } from "./view.js";

const SHADES = 8;
const LABEL_REM = 2.6;
// From the largest kind of tile to the smallest: its least width with the gap, and the most rows it is used for.
const SIZES = [
  { name: "large", rem: 7, rows: 4 },
  { name: "medium", rem: 4.3, rows: 20 },
  { name: "small", rem: 1.7, rows: 26 },
  { name: "tiny", rem: 1.1, rows: Infinity },
];

const map = $("#map");
const reach = new Reach();
let tiles = [];
let built = "";

/** The largest tiles with which the pack stays in view, and how many go side by side. `width` is in rem. */
function arrange(cells, perModule, width) {
  const layouts = SIZES.map((size) => {
    const fit = Math.max(1, Math.floor((width - LABEL_REM) / size.rem));
    if (!perModule) {
      // Long rows hold a multiple of ten, to count by. Short ones are made equal.
      const columns = fit >= 20 && cells > fit ? fit - (fit % 10) : Math.ceil(cells / Math.ceil(cells / fit));
      return { size, group: columns, columns, across: 1, rows: Math.ceil(cells / columns) };
    }
    const modules = Math.ceil(cells / perModule);
    const lines = Math.ceil(perModule / fit);
    const columns = Math.ceil(perModule / lines);
    const most = Math.max(1, Math.floor(width / (LABEL_REM + columns * size.rem)));
    const across = Math.ceil(modules / Math.ceil(modules / most));
    return { size, group: perModule, columns, across, rows: lines * Math.ceil(modules / across) };
  });
  return layouts.find(({ size, rows }) => rows <= size.rows);
}

function build(cells, perModule, { size, group, columns, across }) {
  const focused = tiles.findIndex((tile) => tile.button === document.activeElement);
  tiles = Array.from({ length: cells }, (_, index) => {
    const value = element("span");
    const attributes = {
      class: "cell",
      "data-cell": index + 1,
      tabindex: index === Math.max(focused, 0) ? 0 : -1,
    };
    return { value, button: element("button", attributes, element("small", {}, index + 1), value) };
  });
  const rows = [];
  for (let first = 0; first < cells; first += group) {
    const [label, name] = perModule
      ? [`M${rows.length + 1}`, `Module ${rows.length + 1}`]
      : [first + 1, null];
    const buttons = element("div", {}, ...tiles.slice(first, first + group).map((tile) => tile.button));
    const heading = element("span", { "aria-hidden": true }, label);
    rows.push(
      element("div", { class: "module", role: name && "group", "aria-label": name }, heading, buttons),
    );
  }
  map.dataset.size = size.name;
  map.style.setProperty("--columns", columns);
  map.style.setProperty("--across", across);
  map.replaceChildren(...rows);
  tiles[focused]?.button.focus();
}

function drawScale(spread, span) {
  const [low, , high, middle] = $("#scale").children;
  const known = spread.median !== null;
  write(low, known ? spread.offsetText(-span, 0) : "");
  write(high, known ? spread.offsetText(span, 0) : "");
  write(middle, known ? `around the median of ${spread.text(spread.median)}` : "is not known for this pack");
  set($("#scale"), { "data-unknown": !known && spread.quantity.label });
}

export function drawMap(state, spread) {
  const layout = arrange(state.cells.length, state.cells_per_module, map.clientWidth / remPx());
  const plan = JSON.stringify([state.cells.length, state.cells_per_module, layout]);
  if (plan !== built) build(state.cells.length, state.cells_per_module, layout);
  built = plan;

  // Some four sigmas of the scatter, measured so that the cells that stand out do not widen it.
  const span = reach.update(spread.reach(0.5, 6), `${state.name}/${spread.quantity.field}`);
  const written = ["large", "medium"].includes(layout.size.name);
  state.cells.forEach((cell, index) => {
    const { button, value } = tiles[index];
    const [offset, figure] = [spread.offset(cell), cell[spread.quantity.field]];
    const shade = Math.max(-SHADES, Math.min(SHADES, Math.round((SHADES * offset) / span)));
    const status = shownStatus(state, cell);
    const stale = cell.stale ? `, stale${cell.age_s == null ? "" : ` for ${duration(cell.age_s)}`}` : "";
    set(button, {
      "data-status": status,
      "data-flagged": isFlagged({ status }),
      "data-stale": cell.stale,
      "aria-label": `Cell ${cell.cell}, ${STATUSES[status].toLowerCase()}${stale}`,
      style: `--shade:${Math.abs(shade) / SHADES};--end:var(--${shade < 0 ? "low" : "high"})`,
    });
    if (written) write(value, layout.size.name === "large" ? spread.text(figure) : spread.figure(figure));
  });
  state.modules?.forEach((module, index) =>
    set(map.children[index], { "data-status": module.status, "data-flagged": isFlagged(module) }),
  );
  drawScale(spread, span);
  refreshTooltip(state);
}

/** The tile nearest below (1) or above (−1) this one. */
function neighbour(from, direction) {
  const origin = from.getBoundingClientRect();
  let [nearest, least] = [from, Infinity];
  for (const { button } of tiles) {
    const box = button.getBoundingClientRect();
    const ahead = direction * (box.top - origin.top);
    const distance = 10 * ahead + Math.abs(box.left - origin.left);
    if (ahead > origin.height / 2 && distance < least) [nearest, least] = [button, distance];
  }
  return nearest;
}

map.addEventListener("keydown", (event) => {
  const index = Number(event.target.dataset.cell) - 1;
  const move = {
    ArrowLeft: () => tiles[index - 1]?.button,
    ArrowRight: () => tiles[index + 1]?.button,
    ArrowUp: () => neighbour(event.target, -1),
    ArrowDown: () => neighbour(event.target, 1),
    Home: () => tiles[0].button,
    End: () => tiles.at(-1).button,
  }[event.key];
  if (!move || event.altKey || event.metaKey) return;
  event.preventDefault();
  move()?.focus();
});

map.addEventListener("focusin", ({ target }) => {
  $('[tabindex="0"]', map).tabIndex = -1;
  target.tabIndex = 0;
  if (target.matches(":focus-visible")) pointAt(target);
});
map.addEventListener("focusout", () => pointAt(null));
map.addEventListener(
  "pointerover",
  (event) => event.pointerType === "mouse" && pointAt(event.target.closest(".cell")),
);
map.addEventListener("pointerleave", () => pointAt(null));
map.addEventListener("click", ({ target }) => {
  const cell = target.closest(".cell")?.dataset.cell;
  if (cell) go({ cell });
});
