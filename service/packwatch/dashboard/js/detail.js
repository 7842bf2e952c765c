// The dialog with the history of one cell, or of the pack.

import { call, packPath } from "./api.js";
import { clearChart, drawChart, loadPlotly } from "./charts.js";
import { saveCsv } from "./csv.js";
import { $, element, set, sync, tabs, write } from "./dom.js";
import { duration, kindName, prose, STATUSES } from "./format.js";
import { poll } from "./live.js";
import { cellPanels, packPanels } from "./panels.js";
import { CLOSED, go, href, view } from "./view.js";

const RANGES_S = {
  "5m": 300,
  "15m": 900,
  "1h": 3600,
  "6h": 21600,
  "24h": 86400,
  "7d": 604800,
  "30d": 2592000,
  "1y": 31536000,
};
const REFRESH_MS = 5000;
const dialog = $("#detail");
const note = $("#detail-note");
const charts = $("#charts");
let state = null;
let loaded = "";
let charted = null;
let columns = null;
let stopPolling = null;

/** What the URL asks for, with anything senseless in it put right. */
function asked() {
  const { cell, history, range, from, to, relative } = view();
  const zoom = [Date.parse(from), Date.parse(to)];
  return {
    cell: state.cells[cell - 1] ?? null,
    pack: history === "pack",
    range: Object.hasOwn(RANGES_S, range) ? range : "1h",
    zoom: zoom[0] < zoom[1] ? zoom : null,
    relative: Boolean(relative),
  };
}

function fetchHistory(points) {
  const { cell, range, zoom } = asked();
  // The pack's own clock, since that of the browser may be anything.
  const now = state.time === null || state.stale ? Date.now() : Date.parse(state.time) + 1000;
  const [start, end] = (zoom ?? [now - 1000 * RANGES_S[range], now]).map((at) => new Date(at).toISOString());
  return call(`${packPath(state.name)}${cell ? `/cells/${cell.cell}` : ""}/history`, { start, end, points });
}

function panels() {
  const { cell, relative } = asked();
  return cell ? cellPanels(state, cell, relative) : packPanels(state);
}

function zoomTo(period) {
  const [from, to] = period?.map((at) => new Date(at).toISOString()) ?? [];
  go({ from, to });
}

/** To the later half of what is shown. */
function zoomIn() {
  if (!columns?.time.length) return;
  const [from, to] = asked().zoom ?? [columns.time[0], columns.time.at(-1)].map(Date.parse);
  zoomTo([(from + to) / 2, to]);
}

function plot() {
  if (!columns) return;
  panels().forEach((panel, place) => {
    drawChart($(".plot", charts.children[place]), columns.time, panel.series(columns), asked().zoom, zoomTo);
  });
}

function load(zoomed) {
  stopPolling?.();
  write(note, columns ? "" : "Loading…");
  stopPolling = poll(
    () => Promise.all([fetchHistory(1000), loadPlotly()]),
    zoomed ? null : REFRESH_MS,
    ([fetched]) => {
      columns = fetched;
      write(note, columns.time.length ? "" : "Nothing is stored for this period.");
      plot();
    },
    (error) => write(note, `History is not available. ${error.message}`),
  );
}

function drawHeading(cell) {
  const module = cell && state.cells_per_module && `module ${Math.ceil(cell.cell / state.cells_per_module)}`;
  const age = cell?.stale && (cell.age_s == null ? "never read" : `last read ${duration(cell.age_s)} ago`);
  set($(".mark", dialog), { "data-status": (cell ?? state).status });
  write($("#detail-title"), cell ? `Cell ${cell.cell}` : "Pack history");
  write(
    $("#detail-about"),
    [STATUSES[(cell ?? state).status], state.name, module, age].filter(Boolean).join(" · "),
  );
  for (const id of ["previous", "next", "relative", "chart-keys"]) $(`#${id}`).hidden = !cell;

  const reasons = state.alerts.filter((alert) => alert.cells.includes(cell?.cell));
  const weak = state.weakest.find((each) => each.cell === cell?.cell);
  if (weak && !reasons.length) reasons.push({ id: "rank", message: weak.reason });
  sync($("#detail-reasons"), reasons, {
    key: (reason) => reason.id,
    create: () => element("li", {}, element("b"), element("span")),
    update(item, { kind, severity, message }) {
      set(item, { "data-status": severity });
      write(item.firstChild, kind ? `${kindName(kind)}. ` : "");
      write(item.lastChild, prose(message));
    },
  });
}

export function drawDetail(newest) {
  state = newest;
  const { cell, pack, range, zoom, relative } = asked();
  if (!cell && !pack) return closeDetail();
  drawHeading(cell);
  const choice = (key) => ({
    label: key,
    href: href({ range: key, from: null, to: null }),
    current: key === range && !zoom,
  });
  tabs($("#ranges"), Object.keys(RANGES_S).map(choice));
  $("#unzoom").hidden = !zoom;
  $("#band-key").hidden = relative;
  $("#relative input").checked = relative;
  sync(charts, panels(), {
    key: (panel) => panel.label,
    create: ({ label }) => {
      const caption = element("figcaption", {}, element("h3", {}, label), element("b"), element("span"));
      return element("figure", {}, caption, element("div", { class: "plot" }));
    },
    update(figure, { now, beside }) {
      write($("b", figure), now);
      write($("figcaption span", figure), beside);
    },
  });
  if (!dialog.open) dialog.showModal();

  const subject = JSON.stringify([cell?.cell, range, zoom, relative]);
  if (subject !== loaded) {
    // Another cell's curves must not stand under this one's name while its own are on their way.
    if (charted !== cell?.cell) clearCharts();
    [loaded, charted] = [subject, cell?.cell];
    load(zoom);
  }
}

function clearCharts() {
  columns = null;
  charts.querySelectorAll(".plot").forEach(clearChart);
}

export function closeDetail() {
  if (!loaded) return;
  loaded = "";
  stopPolling();
  clearCharts();
  charts.replaceChildren();
  dialog.close();
}

function step(by) {
  const cells = state.cells.length;
  go({ cell: ((asked().cell.cell - 1 + by + cells) % cells) + 1 });
}

async function download() {
  const { cell } = asked();
  try {
    saveCsv(await fetchHistory(10000), cell ? `${state.name}-cell-${cell.cell}` : state.name);
  } catch (error) {
    write(note, `Nothing was downloaded. ${error.message}`);
  }
}

$("#previous").addEventListener("click", () => step(-1));
$("#next").addEventListener("click", () => step(1));
$("#close").addEventListener("click", () => go(CLOSED));
$("#zoom").addEventListener("click", zoomIn);
$("#unzoom").addEventListener("click", () => zoomTo(null));
$("#download").addEventListener("click", download);
$("#relative input").addEventListener("change", ({ target }) => go({ relative: target.checked ? 1 : null }));
dialog.addEventListener("cancel", () => go(CLOSED));
dialog.addEventListener("pointerdown", (event) => {
  const { left, right, top, bottom } = dialog.getBoundingClientRect();
  if (event.clientX < left || event.clientX > right || event.clientY < top || event.clientY > bottom)
    go(CLOSED);
});
addEventListener("themechange", plot);
