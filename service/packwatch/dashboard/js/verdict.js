// The one line that says whether all is well.

import { $, element, set, sync, write } from "./dom.js";
import { count, kindName, subjectOf } from "./format.js";

const NAMED = 5;

export const isFlagged = ({ status }) => status === "warning" || status === "critical";

/** A cell whose sensor is at fault has an unknown health, and still wants looking at. */
export function shownStatus(state, cell) {
  if (cell.status !== "unknown") return cell.status;
  const fault = state.alerts.find(
    (alert) => alert.kind === "sensor_fault" && alert.cells.includes(cell.cell),
  );
  return fault && fault.severity !== "info" ? fault.severity : cell.status;
}

export const needAttention = (number, noun) =>
  `${count(number, noun)} ${number === 1 ? "needs" : "need"} attention`;

function findings(alerts) {
  const kinds = new Map();
  for (const alert of alerts) {
    const subject = subjectOf(alert);
    kinds.set(subject, new Set(kinds.get(subject)).add(kindName(alert.kind).toLowerCase()));
  }
  const named = [...kinds].map(([subject, names]) => `${subject}: ${[...names].join(", ")}`);
  if (named.length > NAMED) named.splice(NAMED - 1, Infinity, `${named.length - NAMED + 1} more`);
  return named;
}

function judge(state) {
  const alerts = state.alerts.filter((alert) => alert.severity !== "info");
  const flagged = state.cells.filter(isFlagged).length;
  if (state.stale) {
    const title = state.time === null ? "Waiting for the first reading" : "No fresh readings";
    return { status: "stale", title, points: findings(alerts) };
  }
  if (flagged || alerts.length) {
    const critical = state.status === "critical" || alerts.some((alert) => alert.severity === "critical");
    const title = flagged ? needAttention(flagged, "cell") : "The pack needs attention";
    return { status: critical ? "critical" : "warning", title, points: findings(alerts) };
  }
  const unjudged = state.cells.filter((cell) => cell.status === "unknown").length;
  if (unjudged === state.cells.length) {
    return {
      status: "unknown",
      title: "No fault so far",
      points: ["There is not yet enough evidence to call the cells healthy."],
    };
  }
  const text = unjudged
    ? `${count(unjudged, "cell")} not judged.`
    : "No cell is weak, and no limit is exceeded.";
  return { status: "ok", title: "The pack is healthy", points: [text] };
}

export function packVerdict(state) {
  const model = state.model.split(/[/\\]/).at(-1);
  return { ...judge(state), about: `${count(state.cell_count, "cell")} · ${model} · ${state.estimator}` };
}

export function drawVerdict(section, { status, title, points, about }, subject) {
  set(section, { "data-status": status });
  set($(".mark", section), { "data-status": status });
  write($("h1", section), title);
  sync($("ul", section), points, { key: String, create: (point) => element("li", {}, point), update() {} });
  if (about) write($(".about", section), about);
  write($("title"), `${subject}: ${title} – packwatch`);
}
