// The dialog with the history of one cell, or of the pack.

import { call, packPath } from "./api.js";
import { clearChart, drawChart, loadPlotly } from "./charts.js";
import { saveCsv } from "./csv.js";
import { $, element, set, sync, tabs, write } from "./dom.js";
import { drawEvidenceOf } from "./evidence.js";
import { duration, kindName, moment, placeOf, prose, STATUSES } from "./format.js";
import { poll } from "./live.js";
import { markReplaced } from "./modules.js";
import { watchNotes } from "./notes.js";
import { cellPanels, packPanels, trendPanels } from "./panels.js";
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
const TRENDS = "Trends";
const REFRESH_MS = 5000;
const dialog = $("#detail");
const note = $("#detail-note");
const charts = $("#charts");
let state = null;
let loaded = "";
let charted = null;
let columns = null;
let stopPolling = null;
let notes = [];
let stopNotes = null;
let past = { id: undefined, alert: null };

/** What the URL asks for, with anything senseless in it put right. */
function asked() {
  const { cell, history, range, from, to, relative } = view();
  const zoom = [Date.parse(from), Date.parse(to)];
  return {
    cell: state.cells[cell - 1] ?? null,
    pack: history === "pack",
    range: Object.hasOwn(RANGES_S, range) || range === TRENDS ? range : "1h",
    zoom: zoom[0] < zoom[1] ? zoom : null,
    relative: Boolean(relative),
  };
}

function fetchHistory(points) {
  const { cell, range, zoom } = asked();
  const path = `${packPath(state.name)}${cell ? `/cells/${cell.cell}` : ""}`;
  if (range === TRENDS) return call(`${path}/trends`);
  // Up to the pack's last reading, since the browser's clock may be anything, and the pack a stored log.
  const now = state.time === null ? Date.now() : Date.parse(state.time) + 1000;
  const [start, end] = (zoom ?? [now - 1000 * RANGES_S[range], now]).map((at) => new Date(at).toISOString());
  return call(`${path}/history`, { start, end, points });
}

function panels() {
  const { cell, range, relative } = asked();
  if (range === TRENDS) return trendPanels(cell, columns?.forecasts ? columns : null);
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
    const figure = charts.children[place];
    write($("figcaption span", figure), panel.beside);
    drawChart($(".plot", figure), columns.time, panel.series(columns), asked().zoom, zoomTo, notes);
  });
}

function load(zoomed) {
  stopPolling?.();
  write(note, columns ? "" : "Loading…");
  stopPolling = poll(
    () => Promise.all([fetchHistory(1000), loadPlotly()]),
    zoomed || asked().range === TRENDS ? null : REFRESH_MS,
    ([fetched]) => {
      columns = fetched;
      write(note, columns.time.length ? "" : "Nothing is stored for this period.");
      plot();
    },
    (error) => write(note, `History is not available. ${error.message}`),
  );
}

/** The cleared alert that the URL names, once it has been fetched. */
function pastAlert(cell) {
  const id = view().alert;
  if (id !== past.id) {
    const wanted = (past = { id, alert: null });
    const find = ({ alerts }) => {
      wanted.alert = alerts.find((alert) => alert.id === id) ?? null;
      if (loaded && wanted === past) drawHeading(asked().cell);
    };
    if (id && cell) call("alerts", { pack: state.name, cell, open: false, limit: 500 }).then(find, () => {});
  }
  return past.alert && !state.alerts.some((alert) => alert.id === id) ? [past.alert] : [];
}

function drawHeading(cell) {
  const module = cell && placeOf(cell.cell, state.cells_per_module);
  const age = cell?.stale && (cell.age_s == null ? "never read" : `last read ${duration(cell.age_s)} ago`);
  set($(".mark", dialog), { "data-status": (cell ?? state).status });
  write($("#detail-title"), cell ? `Cell ${cell.cell}` : "Pack history");
  write(
    $("#detail-about"),
    [STATUSES[(cell ?? state).status], state.name, module, age].filter(Boolean).join(" · "),
  );
  for (const id of ["previous", "next", "chart-keys", "replaced"]) $(`#${id}`).hidden = !cell;

  const reasons = [...pastAlert(cell?.cell), ...state.alerts].filter((alert) => alert.cells.includes(cell?.cell));
  drawEvidenceOf(reasons, cell?.cell);
  const weak = state.weakest.find((each) => each.cell === cell?.cell);
  if (weak && !reasons.length) reasons.push({ id: "rank", message: weak.reason });
  sync($("#detail-reasons"), reasons, {
    key: (reason) => reason.id,
    create: () => element("li", {}, element("b"), element("span")),
    update(item, { kind, severity, message, cleared_at }) {
      set(item, { "data-status": severity });
      write(item.firstChild, kind ? `${kindName(kind)}${cleared_at ? `, cleared ${moment(cleared_at)}` : ""}. ` : "");
      write(item.lastChild, prose(message));
    },
  });
}

export function drawDetail(newest, isReadOnly) {
  state = newest;
  $("#note-form").hidden = isReadOnly;
  const { cell, pack, range, zoom, relative } = asked();
  if (!cell && !pack) return closeDetail();
  drawHeading(cell);
  const choice = (key) => ({
    label: key,
    href: href({ range: key, from: null, to: null }),
    current: key === range && !zoom,
  });
  tabs($("#ranges"), [...Object.keys(RANGES_S), TRENDS].map(choice));
  // Another cell's curves must not stand under this one's name while its own are on their way.
  const chart = JSON.stringify([cell?.cell, range === TRENDS]);
  if (charted !== chart) {
    charted = chart;
    clearCharts();
    stopNotes?.();
    stopNotes = watchNotes(state.name, cell?.cell, (newer) => {
      notes = newer;
      plot();
    });
  }
  $("#unzoom").hidden = !zoom;
  $("#band-key").hidden = relative || range === TRENDS;
  $("#relative").hidden = !cell || range === TRENDS;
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
    loaded = subject;
    load(zoom);
  }
}

function clearCharts() {
  columns = null;
  charts.querySelectorAll(".plot").forEach(clearChart);
}

export function closeDetail() {
  if (!loaded) return;
  [loaded, charted] = ["", null];
  stopPolling();
  stopNotes();
  drawEvidenceOf([]);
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
    const { forecasts: _, ...fetched } = await fetchHistory(10000);
    saveCsv(fetched, cell ? `${state.name}-cell-${cell.cell}` : state.name);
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
$("#replaced").addEventListener("click", () => {
  const { cell } = asked().cell;
  markReplaced(`${packPath(state.name)}/cells/${cell}`, `cell ${cell}`, $("#notes-status"));
});
$("#relative input").addEventListener("change", ({ target }) => go({ relative: target.checked ? 1 : null }));
dialog.addEventListener("cancel", () => go(CLOSED));
dialog.addEventListener("pointerdown", (event) => {
  const { left, right, top, bottom } = dialog.getBoundingClientRect();
  if (event.clientX < left || event.clientX > right || event.clientY < top || event.clientY > bottom)
    go(CLOSED);
});
addEventListener("themechange", plot);
