// Why to believe a diagnosis: the cell's measured voltage against the others', for each of its alerts.

import { call } from "./api.js";
import { clearChart, drawEvidence, loadPlotly } from "./charts.js";
import { $, element, sync, write } from "./dom.js";
import { kindName } from "./format.js";
import { poll } from "./live.js";

const PLOTTED = ["high_resistance", "low_capacity", "self_discharge", "imbalance", "abnormal_voltage", "internal_short"];
const REFRESH_MS = 30000;
const section = $("#evidence");

function create({ alert, cell }) {
  const [plot, caption] = [element("div", { class: "plot" }), element("span", {}, "Loading…")];
  const title = element("h3", {}, `${kindName(alert.kind)}: measured voltage less the median cell's`);
  const figure = element("figure", {}, element("figcaption", {}, title, caption), plot);
  const stop = poll(
    () => Promise.all([call(`alerts/${encodeURIComponent(alert.id)}/evidence`, { cell }), loadPlotly()]),
    REFRESH_MS,
    ([evidence]) => {
      write(caption, evidence.x.length ? evidence.caption : "No voltages of that time are stored.");
      figure.redraw = () => drawEvidence(plot, evidence, cell);
      figure.redraw();
    },
    (error) => write(caption, `The plot is not available. ${error.message}`),
  );
  figure.close = () => (stop(), clearChart(plot));
  return figure;
}

export function drawEvidenceOf(alerts, cell) {
  const before = [...section.children];
  const items = alerts.filter((alert) => PLOTTED.includes(alert.kind)).map((alert) => ({ alert, cell }));
  sync(section, items, { key: ({ alert }) => `${alert.id}/${cell}`, create, update() {} });
  for (const figure of before) if (!figure.isConnected) figure.close();
}

addEventListener("themechange", () => [...section.children].forEach((figure) => figure.redraw?.()));
