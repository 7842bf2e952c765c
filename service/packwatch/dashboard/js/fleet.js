// The page of all packs: the state and age of each, and the weakest cells among them.

import { call } from "./api.js";
import { $, element, set, sync, write } from "./dom.js";
import { amount, count, duration, kindName, percent } from "./format.js";
import * as freshness from "./freshness.js";
import { poll } from "./live.js";
import { drawVerdict, isFlagged, needAttention } from "./verdict.js";
import { href } from "./view.js";
import { drawWeakest } from "./weakest.js";

const FIELDS = "status,stale,age_s,soc,current_a,remaining_wh,cell_count,alerts";
const WORST_FIRST = ["critical", "stale", "warning", "unknown", "ok"];
const main = $("#fleet");

const condition = (pack) => (pack.stale ? "stale" : pack.status);

function verdict(packs) {
  if (!packs.length) return { status: "unknown", title: "No pack is known yet", points: [] };
  const troubled = packs.filter((pack) => pack.stale || isFlagged(pack)).length;
  const names = {
    critical: "critical",
    stale: "silent",
    warning: "with warnings",
    unknown: "not yet judged",
    ok: "without a fault",
  };
  const tally = WORST_FIRST.map((status) => [
    packs.filter((pack) => condition(pack) === status).length,
    names[status],
  ]);
  const cells = packs.reduce((sum, pack) => sum + pack.cell_count, 0);
  return {
    status: condition(packs[0]),
    title: troubled ? needAttention(troubled, "pack") : `No fault in ${count(packs.length, "pack")}`,
    points: [...tally.filter(([number]) => number).map((pair) => pair.join(" ")), count(cells, "cell")],
  };
}

function create(pack) {
  const cell = (kind, ...children) => element("td", { class: kind }, ...children);
  const link = element("a", { href: href({ pack: pack.name }, {}) }, pack.name);
  return element(
    "tr",
    {},
    element("th", { scope: "row" }, element("span", { class: "mark" }), link),
    cell("state"),
    cell("figure age"),
    cell("charge", element("span", { class: "gauge" }, element("i")), element("span")),
    ...[1, 2, 3].map(() => cell("figure wide")),
  );
}

function update(row, pack) {
  const [, state, age, charge, current, energy, cells] = row.children;
  const kinds = [...new Set(pack.alerts.map((alert) => kindName(alert.kind)))];
  const findings = kinds.length > 2 ? `${kinds[0]}, and ${pack.alerts.length - 1} more` : kinds.join(", ");
  set(row, { "data-status": condition(pack) });
  set($(".mark", row), { "data-status": condition(pack), role: "img", "aria-label": condition(pack) });
  write(state, pack.stale ? "Silent" : findings || (pack.status === "unknown" ? "Not yet judged" : "No fault"));
  write(age, pack.age_s == null ? "unknown" : `${duration(pack.age_s)} ago`);
  $("i", charge).style.width = `${100 * pack.soc}%`;
  write(charge.lastChild, percent(pack.soc));
  write(current, amount(pack.current_a, "A"));
  write(energy, amount(pack.remaining_wh, "Wh"));
  write(cells, String(pack.cell_count));
}

function draw([packs, weakest]) {
  freshness.heard();
  main.hidden = false;
  packs.sort((one, other) => WORST_FIRST.indexOf(condition(one)) - WORST_FIRST.indexOf(condition(other)));
  drawVerdict($("#fleet-verdict"), verdict(packs), "All packs");
  sync($("#packs"), packs, { key: (pack) => pack.name, create, update });
  const ranked = weakest.map((weak) => ({ ...weak, href: href({ pack: weak.pack, cell: weak.cell }, {}) }));
  drawWeakest($("#fleet-weakest"), ranked);
}

export function openFleet() {
  const load = () => Promise.all([call("packs", { fields: FIELDS }), call("weakest", { limit: 10 })]);
  const stop = poll(load, 1500, draw, freshness.failed);
  return {
    redraw() {},
    close() {
      stop();
      main.hidden = true;
    },
  };
}
