// Curves over time, and the plots of evidence. Plotly is large, so it is fetched only when the first chart is asked for.

import { element, set } from "./dom.js";
import { colour } from "./theme.js";

const GAP_STEPS = 5;
const NOTE_REACH = 0.5;
const AXES = {
  current_a: { title: { text: "Current, A (positive charges)" } },
  median_voltage_v: { title: { text: "The median cell's voltage, V (empty to full)" } },
  time_s: { type: "date" },
};
let loading = null;

export function loadPlotly() {
  loading ??= new Promise((resolve, reject) => {
    const script = element("script", { src: "assets/vendor/plotly.js" });
    script.onload = resolve;
    script.onerror = () => {
      loading = null;
      script.remove();
      reject(new Error("The script for charts could not be loaded."));
    };
    document.head.append(script);
  });
  return loading;
}

// Plotly knows no time zones: it is given local time without an offset, and answers in the same.
const toLocal = (at) => new Date(at - 60000 * new Date(at).getTimezoneOffset()).toISOString().slice(0, -1);

function fromLocal(text) {
  const [year, month = 1, day = 1, hour = 0, minute = 0, second = 0] = text.split(/[- T:]/).map(Number);
  return new Date(year, month - 1, day, hour, minute).getTime() + 1000 * second;
}

/** The rows that have a value, split wherever far more time than usual passes, so that no line hides a gap. */
function runs(times, ...columns) {
  const rows = times.map((_, row) => row).filter((row) => columns.every((column) => column[row] != null));
  const steps = rows.slice(1).map((row, place) => times[row] - times[rows[place]]);
  const longest = GAP_STEPS * Float64Array.from(steps).sort()[steps.length >> 1];
  const found = [];
  rows.forEach((row, place) =>
    place && steps[place - 1] <= longest ? found.at(-1).push(row) : found.push([row]),
  );
  return found;
}

function lineTrace(times, { name, role, values }, digits, unit) {
  const found = runs(times, values);
  const rows = found.flatMap((run) => [...run, null]);
  return {
    name,
    x: rows.map((row) => (row === null ? null : toLocal(times[row]))),
    y: rows.map((row) => values[row] ?? null),
    mode: rows.length < 30 || found.some((run) => run.length === 1) ? "lines+markers" : "lines",
    line: {
      color: colour(role === "own" ? "accent" : "muted"),
      width: role === "own" ? 1.8 : 1.4,
      dash: { own: "solid", stated: "9px,4px" }[role] ?? "3px,3px",
    },
    marker: { size: 4 },
    hovertemplate: `${name} %{y:.${digits}f} ${unit}<extra></extra>`,
  };
}

function bandTrace(times, [low, high]) {
  const corner = (values) => (row) => [toLocal(times[row]), values[row]];
  const outline = runs(times, low, high).flatMap((run) => [
    ...run.map(corner(high)),
    ...run.reverse().map(corner(low)),
    [null, null],
  ]);
  return {
    name: "Band",
    x: outline.map(([x]) => x),
    y: outline.map(([, y]) => y),
    mode: "none",
    fill: "toself",
    fillcolor: colour("band"),
    hoverinfo: "skip",
  };
}

function render(plot, traces, unit, xaxis, more) {
  const axis = { gridcolor: colour("line"), zerolinecolor: colour("line"), linecolor: colour("line") };
  const layout = {
    margin: { l: 64, r: 8, t: 6, b: 34 },
    paper_bgcolor: "rgba(0,0,0,0)",
    plot_bgcolor: "rgba(0,0,0,0)",
    font: { family: getComputedStyle(plot).fontFamily, size: 11, color: colour("muted") },
    showlegend: false,
    hoverlabel: { bgcolor: colour("card"), bordercolor: colour("line"), font: { color: colour("ink") } },
    xaxis: { ...axis, nticks: 6, tickangle: 0, spikethickness: 1, ...xaxis },
    yaxis: {
      ...axis,
      fixedrange: true,
      ticksuffix: ` ${unit}`,
      nticks: 6,
      ticklabelstandoff: 4,
      automargin: true,
      exponentformat: "none",
    },
    ...more,
  };
  Plotly.react(plot, traces, layout, {
    displayModeBar: false,
    responsive: true,
    showTips: false,
    doubleClick: false,
  });
}

/** An alert's cells as points and their medians as lines, over the band of the sound ones. `cell` comes first. */
export function drawEvidence(plot, { axis, x, cells, band_x, band_low_v, band_high_v }, cell) {
  set(plot, { "data-empty": !x.length });
  if (!x.length) return clearChart(plot);
  const placed = (values) => (axis === "time_s" ? values.map((at) => toLocal(1000 * at)) : values);
  const milli = (values) => values.map((volts) => (volts == null ? null : 1000 * volts));
  const band = {
    name: "90 % of sound cells",
    x: placed([...band_x, ...band_x.toReversed()]),
    y: milli([...band_high_v, ...band_low_v.toReversed()]),
    mode: "none",
    fill: "toself",
    fillcolor: `${colour("muted")}55`,
    hoverinfo: "skip",
  };
  const traces = cells.toReversed().flatMap((each, place) => {
    const isOwn = each.cell === cell;
    const hue = colour(isOwn ? "high" : "accent");
    const points = {
      name: isOwn || cells.length === 2 ? `Cell ${each.cell}` : "Others of this alert",
      showlegend: isOwn || !place,
      x: placed(x),
      y: milli(each.deviation_v),
      mode: "markers",
      marker: { size: 4, color: hue, opacity: !each.line_v.length ? 1 : isOwn ? 0.45 : 0.2 },
      hovertemplate: `Cell ${each.cell}: %{y:.1f} mV<extra></extra>`,
    };
    const line = {
      showlegend: false,
      x: placed(band_x),
      y: milli(each.line_v),
      mode: "lines",
      connectgaps: true,
      line: { color: hue, width: isOwn ? 2.5 : 1 },
      hoverinfo: "skip",
    };
    return [points, line];
  });
  render(plot, [band, ...traces], "mV", { ...structuredClone(AXES[axis]), fixedrange: true, automargin: true }, {
    dragmode: false,
    showlegend: true,
    legend: { orientation: "h", y: 1, yanchor: "bottom", itemsizing: "constant", itemclick: false, itemdoubleclick: false },
  });
}

/** `zoom` is the period shown, or null for all there is. `onZoom` gets the user's choice in the same form. */
export function drawChart(plot, isoTimes, { lines, band, unit, digits }, zoom, onZoom, notes) {
  const times = isoTimes.map(Date.parse);
  const empty = lines.every(({ values }) => values.every((value) => value == null));
  set(plot, { "data-empty": empty });
  if (empty) return clearChart(plot);

  const traces = [
    ...(band ? [bandTrace(times, band)] : []),
    ...lines.map((line) => lineTrace(times, line, digits, unit)),
  ];
  const period = zoom ?? [Math.min(times[0], times.at(-1) - 10000), times.at(-1)];
  const fresh = !plot.data;
  const marked = notes.map(({ time, number }) => ({ x: toLocal(Date.parse(time)), number }));
  // A note that is newer than the last sample must still show.
  const reach = period[1] + NOTE_REACH * (period[1] - period[0]);
  if (!zoom) period[1] = Math.max(period[1], ...notes.map(({ time }) => Date.parse(time)).filter((at) => at < reach));
  render(plot, traces, unit, { type: "date", range: period.map(toLocal) }, {
    // A finger that drags wants to scroll the page.
    dragmode: matchMedia("(pointer: coarse)").matches ? false : "zoom",
    hovermode: "x unified",
    shapes: marked.map(({ x }) => ({
      type: "line", x0: x, x1: x, y0: 0, y1: 1, yref: "paper", line: { color: colour("high"), width: 1.5 },
    })),
    annotations: marked.map(({ x, number }) => ({
      x, y: 1, yref: "paper", xanchor: "right", yanchor: "top", text: String(number), showarrow: false, bgcolor: colour("card"),
    })),
  });
  if (!fresh) return;
  plot.on("plotly_doubleclick", () => onZoom(null));
  plot.on("plotly_relayout", (change) => {
    const [from, to] = [change["xaxis.range[0]"], change["xaxis.range[1]"]];
    if (from && to) onZoom([fromLocal(from), fromLocal(to)]);
  });
}

export function clearChart(plot) {
  if (plot.data) Plotly.purge(plot);
}
