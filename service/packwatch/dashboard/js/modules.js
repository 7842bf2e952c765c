// The modules, weakest first, with what mending each would win back.

import { call, packPath } from "./api.js";
import { $, element, set, sync, write } from "./dom.js";
import { amount, cellNames, STATUSES } from "./format.js";
import { isFlagged } from "./verdict.js";

const SHORT_LIST = 4;
const note = $("#modules-note");
const more = $("#modules-more");

/** Ask first, then have the monitor forget a cell or a module. `status` is where to say how it went. */
export async function markReplaced(path, subject, status) {
  if (!confirm(`Has ${subject} been replaced? What was learned of it is forgotten. Its history stays.`)) return;
  try {
    await call(`${path}/reset`, {}, { method: "POST" });
    write(status, `Marked ${subject} as replaced.`);
  } catch (error) {
    write(status, `Nothing was changed. ${error.message}`);
  }
}

const gain = (ah, wh) => (ah == null ? "–" : ah ? `${amount(ah, "Ah")} · ${amount(wh, "Wh")}` : "nothing");

export function drawModules(state, readOnly) {
  // A daemon of an earlier release leaves none in its state.
  const ranked = [...(state.modules ?? [])].sort((one, other) => one.rank - other.rank);
  const short = ranked.filter((module, place) => place < SHORT_LIST || isFlagged(module));
  const expanded = more.ariaExpanded === "true";
  $("#modules-card").hidden = !ranked.length;
  more.hidden = short.length === ranked.length;
  write(more, expanded ? "Show fewer" : "Show all");
  more.onclick = () => {
    more.ariaExpanded = String(!expanded);
    drawModules(state, readOnly);
  };
  sync($("#modules"), expanded ? ranked : short, {
    key: ({ module }) => `${state.name}/${module}`,
    create({ module, cells }) {
      const button = element("button", { "aria-label": `Mark module ${module} as replaced` }, "Replaced");
      button.onclick = () => markReplaced(`${packPath(state.name)}/modules/${module}`, `module ${module}`, note);
      const name = [element("span", { class: "mark", role: "img" }), `Module ${module} `, element("small", {}, cellNames(cells))];
      const figure = () => element("td", { class: "figure" });
      return element("tr", {}, element("th", { scope: "row" }, ...name), figure(), figure(), element("td", {}, button));
    },
    update(row, module) {
      set($(".mark", row), { "data-status": module.status, "aria-label": STATUSES[module.status] });
      write(row.children[1], gain(module.replace_gain_ah, module.replace_gain_wh));
      write(row.children[2], gain(module.balance_gain_ah, module.balance_gain_wh));
      $("button", row).hidden = readOnly;
    },
  });
}
