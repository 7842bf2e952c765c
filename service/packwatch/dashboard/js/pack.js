// The page of one pack: hands each state from the stream to its parts.

import { alertList } from "./alerts.js";
import { drawMap } from "./cellmap.js";
import { watchCycles } from "./cycles.js";
import { closeDetail, drawDetail } from "./detail.js";
import { $, set, tabs } from "./dom.js";
import * as freshness from "./freshness.js";
import { follow } from "./live.js";
import { drawModules } from "./modules.js";
import { drawProfile } from "./profile.js";
import { QUANTITIES, Spread } from "./quantities.js";
import { drawTiles, Trail } from "./tiles.js";
import { drawVerdict, packVerdict } from "./verdict.js";
import { href, view } from "./view.js";
import { drawWeakest } from "./weakest.js";

const SHORT_LIST = 4;
const main = $("#pack");
const more = $("#weakest-more");

function drawCells(state) {
  const shown = Object.hasOwn(QUANTITIES, view().show) ? view().show : "voltage";
  const choices = Object.entries(QUANTITIES);
  tabs(
    $("#quantities"),
    choices.map(([key, { label }]) => ({ label, href: href({ show: key }), current: key === shown })),
  );
  const spread = new Spread(QUANTITIES[shown], state.cells);
  drawMap(state, spread);
  drawProfile(state, spread);
}

function drawRanking(state) {
  const expanded = more.ariaExpanded === "true";
  const ranked = state.weakest.map((weak) => ({
    ...weak,
    status: state.cells[weak.cell - 1].status,
    stale: state.cells[weak.cell - 1].stale,
    href: href({ cell: weak.cell }),
  }));
  const short = ranked.filter((weak, place) => place < SHORT_LIST || weak.score >= 1);
  more.hidden = short.length === ranked.length;
  drawWeakest($("#weakest"), expanded ? ranked : short);
}

export function openPack(name, isReadOnly) {
  let state = null;
  const trail = new Trail(name);
  const alerts = alertList(name, isReadOnly);
  const stopCycles = watchCycles(name);

  function redraw() {
    if (!state) return;
    main.hidden = false;
    const verdict = packVerdict(state);
    drawVerdict($("#verdict"), verdict, name);
    set($("#pack-history"), { href: href({ history: "pack" }) });
    drawTiles(state, trail);
    drawCells(state);
    drawRanking(state);
    alerts.draw(state);
    drawModules(state, isReadOnly());
    drawDetail(state, isReadOnly());
  }

  more.onclick = () => {
    const expanded = more.ariaExpanded !== "true";
    more.ariaExpanded = String(expanded);
    more.textContent = expanded ? "Show fewer" : "Show more";
    redraw();
  };

  let frame = null;
  const stop = follow(
    name,
    (newest) => {
      state = newest;
      trail.add(state);
      freshness.heard(state.stale ? state : null);
      // A page that is hidden or slow draws only the newest state, but its tab still shows the verdict.
      if (document.hidden) drawVerdict($("#verdict"), packVerdict(state), name);
      cancelAnimationFrame(frame);
      frame = requestAnimationFrame(redraw);
    },
    freshness.failed,
  );

  return {
    redraw,
    close() {
      stop();
      cancelAnimationFrame(frame);
      alerts.close();
      stopCycles();
      closeDetail();
      main.hidden = true;
    },
  };
}
