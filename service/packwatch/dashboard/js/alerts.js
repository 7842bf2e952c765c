// A pack's alerts: the open ones from its state, and past ones from the server.

import { call } from "./api.js";
import { saveFile } from "./csv.js";
import { $, element, set, sync, tabs, write } from "./dom.js";
import { kindName, moment, prose, subjectOf } from "./format.js";
import { poll } from "./live.js";
import { href, view } from "./view.js";

const PAGE = 50;
const MOST = 500;
const SNOOZES_S = { "1 hour": 3600, "8 hours": 28800, "1 day": 86400, "1 week": 604800, "No longer": 0 };
const list = $("#alerts");
const note = $("#alerts-note");
const more = $("#alerts-more");

function times(alert) {
  const stages = {
    Raised: alert.raised_at,
    acknowledged: alert.acknowledged_at,
    "snoozed until": !alert.cleared_at && alert.snoozed_until,
    cleared: alert.cleared_at,
  };
  const passed = Object.entries(stages).filter(([, time]) => time);
  return passed.map(([stage, time]) => `${stage} ${moment(time)}`).join(", ");
}

export function alertList(pack, isReadOnly) {
  let state = null;
  let past = null;
  let limit = PAGE;
  let stopPolling = null;
  // By id, the server's answer to a change, until the stream has caught up with it.
  const answered = new Map();

  async function change(id, action, done, body) {
    try {
      answered.set(id, await call(`alerts/${encodeURIComponent(id)}/${action}`, {}, { method: "POST", body }));
      write(note, "");
      draw(state);
    } catch (error) {
      write(note, `The alert was not ${done}. ${error.message}`);
    }
  }

  async function download(id) {
    const read = async (response) => [
      await response.blob(),
      response.headers.get("content-disposition").split('"')[1],
    ];
    try {
      saveFile(...(await call(`alerts/${encodeURIComponent(id)}/recording`, {}, { read, timeoutMs: 300000 })));
      write(note, "");
    } catch (error) {
      write(note, `Nothing was downloaded. ${error.message}`);
    }
  }

  function actions(id) {
    const choices = Object.entries(SNOOZES_S).map(([label, value]) => element("option", { value }, label));
    const snooze = element("select", { "aria-label": "Snooze" }, element("option", { hidden: true }, "Snooze"), ...choices);
    snooze.addEventListener("change", () => {
      change(id, "snooze", "snoozed", { for_s: Number(snooze.value) });
      snooze.selectedIndex = 0;
    });
    const recording = element("button", { title: "Download the input around this alert" }, "Recording");
    recording.addEventListener("click", () => download(id));
    return element("div", { class: "actions" }, snooze, recording);
  }

  function create(alert) {
    const button = element("button", {}, "Acknowledge");
    button.addEventListener("click", () => change(alert.id, "ack", "acknowledged"));
    const parts = [element("span", { class: "mark" }), element("a"), button, element("p"), element("small")];
    return element("li", {}, ...parts, actions(alert.id));
  }

  function update(item, streamed) {
    const answer = answered.get(streamed.id);
    const alert = answer?.updated_at > streamed.updated_at ? answer : streamed;
    const settled = Boolean(alert.acknowledged_at || alert.cleared_at);
    // A cell's own page has all of an open alert's message, so here its start will do.
    set(item, { "data-settled": settled || Boolean(alert.snoozed_until), "data-brief": alert.cells.length > 0 && !alert.cleared_at });
    set($(".mark", item), { "data-status": alert.severity, role: "img", "aria-label": alert.severity });
    write($("a", item), `${subjectOf(alert)}: ${kindName(alert.kind).toLowerCase()}`);
    const target = { cell: alert.evidence.worst_cell ?? alert.cells[0], alert: alert.cleared_at ? alert.id : null };
    set($("a", item), { href: alert.cells.length > 0 && href(target) });
    write($("p", item), prose(alert.message));
    write($("small", item), times(alert));
    $("button", item).hidden = settled || isReadOnly();
    $("select", item).hidden = Boolean(alert.cleared_at) || isReadOnly();
    $("select", item).lastChild.disabled = !alert.snoozed_until;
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
