// A ranking of cells, each with its reason and how near it is to a warning.

import { $, element, set, sync, write } from "./dom.js";
import { kindName, prose } from "./format.js";
import { isFlagged } from "./verdict.js";

function create() {
  const heading = element("span", {}, element("b"), element("span", { class: "kind" }));
  const meter = element(
    "span",
    { class: "meter", title: "The tick is the level of a warning" },
    element("i"),
  );
  return element(
    "li",
    {},
    element("a", {}, element("span", { class: "mark" }), heading, meter, element("p")),
  );
}

function update(item, weak) {
  const flagged = isFlagged(weak);
  set($("a", item), {
    href: weak.href,
    "data-status": flagged ? weak.status : "ok",
    "data-stale": weak.stale,
  });
  set($(".mark", item), { "data-status": flagged ? weak.status : "none" });
  write($("b", item), weak.pack ? `${weak.pack}, cell ${weak.cell}` : `Cell ${weak.cell}`);
  write($(".kind", item), flagged ? kindName(weak.kind) : weak.score < 1 ? "No warning" : "Not confirmed");
  write($("p", item), (weak.stale ? "Last known: " : "") + prose(weak.reason));
  // The level of a warning is in the middle, and no score runs off the end.
  const score = Math.max(0, weak.score);
  $(".meter i", item).style.width = `${(100 * score) / (1 + score)}%`;
}

export function drawWeakest(list, cells) {
  sync(list, cells, { key: (weak) => `${weak.pack}/${weak.cell}`, create, update });
}
