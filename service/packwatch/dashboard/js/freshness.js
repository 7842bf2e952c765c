// Whether what the page shows is live. When it is not, a banner says so and the figures fade.

import { $, set, write } from "./dom.js";
import { duration } from "./format.js";

const QUIET_MS = 5000;
const LABELS = { connecting: "Connecting", live: "Live", old: "Old data", lost: "Offline" };
const banner = $("#banner");
let heardAt = null;
let lost = false;
let stale = null;

/** Data has arrived. `staleState` is the pack, if the server itself says that its readings are old. */
export function heard(staleState = null) {
  [heardAt, lost, stale] = [Date.now(), false, staleState];
  show();
}

export function failed() {
  lost = true;
  show();
}

export function restart() {
  [heardAt, lost, stale] = [null, false, null];
  show();
}

function judge() {
  const quietMs = heardAt === null ? 0 : Date.now() - heardAt;
  if (lost || quietMs > QUIET_MS) {
    const age =
      heardAt === null ? "" : `What you see is ${duration(quietMs / 1000 + (stale?.age_s ?? 0))} old. `;
    return ["lost", "No connection to the monitor.", `${age}Reconnecting…`];
  }
  if (stale?.time === null) return ["old", "No reading has arrived yet.", "Check the bus, and the signals."];
  if (stale) {
    const age = stale.age_s == null ? "is of unknown age" : `was ${duration(stale.age_s)} ago`;
    return ["old", "The pack is silent.", `Its last reading ${age}. These figures are not live.`];
  }
  return [heardAt === null ? "connecting" : "live", "", ""];
}

function show() {
  const [state, title, text] = judge();
  set(document.body, { "data-link": state });
  set($("#link"), { "data-state": state });
  write($("#link"), LABELS[state]);
  write($("strong", banner), title);
  write($("span", banner), text);
  banner.hidden = !title;
}

setInterval(show, 1000);
