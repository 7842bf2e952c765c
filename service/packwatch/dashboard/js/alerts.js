// A pack's alerts: the open ones from its state, and past ones from the server.

import { call } from "./api.js";
import { $, element, set, sync, tabs, write } from "./dom.js";
import { cellNames, kindName, moment, prose } from "./format.js";
import { poll } from "./live.js";
import { href, view } from "./view.js";

const PAGE = 50;
const MOST = 500;
const list = $("#alerts");
const note = $("#alerts-note");
const more = $("#alerts-more");

function times(alert) {
  const stages = { Raised: alert.raised_at, acknowledged: alert.acknowledged_at, cleared: alert.cleared_at };
  const passed = Object.entries(stages).filter(([, time]) => time);
  return passed.map(([stage, time]) => `${stage} ${moment(time)}`).join(", ");
}

export function alertList(pack, isReadOnly) {
  let state = null;
  let past = null;
  let limit = PAGE;
  let stopPolling = null;
  // By id, the server's answer to an acknowledgement, until the stream has caught up with it.
  const answered = new Map();

  async function acknowledge(id) {
    try {
      answered.set(id, await call(`alerts/${encodeURIComponent(id)}/ack`, {}, { method: "POST" }));
      write(note, "");
      draw(state);
    } catch (error) {
      write(note, `The alert was not acknowledged. ${error.message}`);
    }
  }

  function create(alert) {
    const button = element("button", {}, "Acknowledge");
    button.addEventListener("click", () => acknowledge(alert.id));
    const parts = [element("span", { class: "mark" }), element("a"), button, element("p"), element("small")];
    return element("li", {}, ...parts);
  }

  function update(item, streamed) {
    const answer = answered.get(streamed.id);
    const alert = answer?.updated_at > streamed.updated_at ? answer : streamed;
    const settled = Boolean(alert.acknowledged_at || alert.cleared_at);
    // A cell's own page has all of an open alert's message, so here its start will do.
    set(item, { "data-settled": settled, "data-brief": alert.cells.length > 0 && !alert.cleared_at });
    set($(".mark", item), { "data-status": alert.severity, role: "img", "aria-label": alert.severity });
    write($("a", item), `${cellNames(alert.cells)}: ${kindName(alert.kind).toLowerCase()}`);
    set($("a", item), { href: alert.cells.length > 0 && href({ cell: alert.cells[0] }) });
    write($("p", item), prose(alert.message));
    write($("small", item), times(alert));
    $("button", item).hidden = settled || isReadOnly();
  }

  function watchPast() {
    stopPolling = poll(
      () => call("alerts", { pack, open: false, limit }),
      5000,
      (page) => {
        past = page;
        write(note, page.complete ? "" : "The database is away, so only recent alerts are listed.");
        draw(state);
      },
      (error) => write(note, error.message),
    );
  }

  function close() {
    stopPolling?.();
    stopPolling = null;
    write(note, "");
  }

  function draw(newest) {
    state = newest;
    const showPast = view().alerts === "past";
    if (showPast && !stopPolling) watchPast();
    if (!showPast && stopPolling) close();
    tabs($("#alert-tabs"), [
      {
        key: "open",
        label: `Open (${state.alerts.length})`,
        href: href({ alerts: null }),
        current: !showPast,
      },
      { label: "Past", href: href({ alerts: "past" }), current: showPast },
    ]);
    set(list, {
      "data-empty": !showPast ? "No alert is open." : past ? "No alert has cleared yet." : "Loading…",
    });
    sync(list, showPast ? (past?.alerts ?? []) : state.alerts, { key: (alert) => alert.id, create, update });
    more.hidden = !(showPast && past?.next_offset && limit < MOST);
  }

  more.onclick = () => {
    limit += PAGE;
    close();
    watchPast();
  };
  list.replaceChildren();
  return { draw, close };
}
