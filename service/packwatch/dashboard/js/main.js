// Shows the page that the URL names: one pack, or all of them.

import "./theme.js";
import { call } from "./api.js";
import { $, element, sync } from "./dom.js";
import { openFleet } from "./fleet.js";
import * as freshness from "./freshness.js";
import { poll } from "./live.js";
import { openPack } from "./pack.js";
import { go, href, view } from "./view.js";

const ALL = "";
const switcher = $("#switcher");
let names = null;
let server = null;
let page = null;

function route() {
  if (names === null) return;
  if (!location.hash && names.length === 1) history.replaceState(null, "", href({ pack: names[0] }));
  const name = names.includes(view().pack) ? view().pack : ALL;
  if (page?.name !== name) {
    page?.close();
    freshness.restart();
    page = { name, ...(name === ALL ? openFleet() : openPack(name, () => server.read_only)) };
  }
  sync(switcher, [ALL, ...names], {
    key: (each) => each,
    create: (each) => element("option", { value: each }, each === ALL ? "All packs" : each),
    update() {},
  });
  if (switcher.value !== name) switcher.value = name;
  page.redraw();
}

// This also notices a changed token, which a refused WebSocket cannot tell the page.
poll(
  () => Promise.all([call("packs", { fields: "name" }), call("server")]),
  5000,
  ([packs, about]) => {
    [names, server] = [packs.map((pack) => pack.name), about];
    $("#sign-out").hidden = !server.token_required;
    $("#problems").replaceChildren(...server.problems.map((problem) => element("li", {}, problem)));
    route();
  },
  () => page ?? freshness.failed(),
);

switcher.addEventListener("change", () => go({ pack: switcher.value }, { show: view().show }));
addEventListener("hashchange", route);
addEventListener("resize", () => page?.redraw());
