// The one line that says whether all is well.

import { $, set, write } from "./dom.js";
import { cellNames, count, kindName } from "./format.js";

const NAMED = 4;

export const isFlagged = ({ status }) => status === "warning" || status === "critical";

export const needAttention = (number, noun) => `${count(number, noun)} ${number === 1 ? "needs" : "need"} attention`;

function findings(alerts) {
  const named = alerts.slice(0, NAMED).map((alert) => `${cellNames(alert.cells)}: ${kindName(alert.kind).toLowerCase()}`);
  return [...named, ...(alerts.length > NAMED ? [`${alerts.length - NAMED} more`] : [])].join("  ·  ");
}

function judge(state) {
  const alerts = state.alerts.filter((alert) => alert.severity !== "info");
  const flagged = state.cells.filter(isFlagged).length;
  if (state.stale) {
    const title = state.time === null ? "Waiting for the first reading" : "No fresh readings";
    return { status: "stale", title, text: findings(alerts) };
  }
  if (flagged || alerts.length) {
    const critical = state.status === "critical" || alerts.some((alert) => alert.severity === "critical");
    const title = flagged ? needAttention(flagged, "cell") : "The pack needs attention";
    return { status: critical ? "critical" : "warning", title, text: findings(alerts) };
  }
  const unjudged = state.cells.filter((cell) => cell.status === "unknown").length;
  if (unjudged === state.cells.length) {
    return { status: "unknown", title: "No fault so far", text: "There is not yet enough evidence to call the cells healthy." };
  }
  const text = unjudged ? `${count(unjudged, "cell")} not judged.` : "No cell is weak, and no limit is passed.";
  return { status: "ok", title: "The pack is healthy", text };
}

export function packVerdict(state) {
  const model = state.model.split(/[/\\]/).at(-1);
  return { ...judge(state), about: `${count(state.cell_count, "cell")} · ${model} · ${state.estimator}` };
}

export function drawVerdict(section, { status, title, text, about }, subject) {
  set(section, { "data-status": status });
  set($(".mark", section), { "data-status": status });
  write($("h1", section), title);
  write($("p", section), text);
  if (about) write($(".about", section), about);
  write($("title"), `${subject}: ${title} – packwatch`);
}
