// Figures and words as people read them. What is not known is a dash.

const KINDS = {
  high_resistance: "High resistance",
  low_capacity: "Low capacity",
  self_discharge: "Self-discharge",
  imbalance: "Out of balance",
  abnormal_voltage: "Abnormal voltage",
  internal_short: "Internal short",
  under_voltage: "Under-voltage",
  over_voltage: "Over-voltage",
  over_temperature: "Too hot",
  cold_charge: "Charging below freezing",
  sensor_fault: "Sensor fault",
  stale: "No readings",
  setup: "Set-up",
  data_loss: "Data loss",
};

export const STATUSES = {
  critical: "Critical",
  warning: "Warning",
  unknown: "Not yet judged",
  ok: "Healthy",
};

export const kindName = (kind) => KINDS[kind] ?? kind;

export function fixed(value, digits) {
  if (value == null) return "–";
  const text = Math.abs(value).toFixed(digits);
  return value < 0 && Number(text) ? `−${text}` : text;
}

export const signed = (value, digits) =>
  (Number(value.toFixed(digits)) > 0 ? "+" : "") + fixed(value, digits);

export const percent = (share, digits = 0) => (share == null ? "–" : `${fixed(100 * share, digits)} %`);

/** The number of decimals that shows `count` significant digits. */
export const decimals = (value, count = 3) =>
  Math.min(4, Math.max(0, count - 1 - Math.floor(Math.log10(Math.abs(value) || 1))));

/** The figure and its unit, with k or M where that is shorter. */
export function scaled(value, unit) {
  if (value == null) return ["–", ""];
  const [factor, prefix] =
    Math.abs(value) >= 1e6 ? [1e6, "M"] : Math.abs(value) >= 1e3 ? [1e3, "k"] : [1, ""];
  return [fixed(value / factor, Math.min(2, decimals(value / factor))), prefix + unit];
}

export const amount = (value, unit) => scaled(value, unit).join(" ").trim();

export const count = (number, noun) => `${number.toLocaleString("en")} ${noun}${number === 1 ? "" : "s"}`;

export function duration(seconds) {
  if (seconds < 90) return `${Math.round(seconds)} s`;
  if (seconds < 5400) return `${Math.round(seconds / 60)} min`;
  return seconds < 172800 ? `${Math.round(seconds / 3600)} h` : `${Math.round(seconds / 86400)} days`;
}

/** A sentence in which no line ends between a figure and its unit or uncertainty. */
export const prose = (text) =>
  text.replace(/(?<=\d) (?=[%±°]|[mkµ]?(?:Ω|V|Ah?|Wh?)(?![a-z]))|(?<=±) /g, "\u00a0");

/** Local time, with the date unless it is today's. */
export function moment(iso) {
  const time = new Date(iso);
  const today = time.toDateString() === new Date().toDateString();
  return time.toLocaleString(
    [],
    today ? { timeStyle: "medium" } : { dateStyle: "medium", timeStyle: "short" },
  );
}

/** "Cell 7", "Cells 3, 13–24", or "Pack" for none. */
export function cellNames(cells) {
  if (cells.length < 2) return cells.length ? `Cell ${cells[0]}` : "Pack";
  const runs = [];
  for (const cell of cells) {
    if (runs.at(-1)?.[1] === cell - 1) runs.at(-1)[1] = cell;
    else runs.push([cell, cell]);
  }
  if (runs.length > 3) return count(cells.length, "cell");
  return `Cells ${runs.map(([first, last]) => (first === last ? first : `${first}–${last}`)).join(", ")}`;
}

/** An alert's cells, with their module if they share one. */
export const subjectOf = ({ cells, modules }) =>
  cellNames(cells) + (modules?.length === 1 ? ` (module ${modules[0]})` : "");

/** Such as "module 5, position 6", or null in a pack without modules. */
export const placeOf = (cell, perModule) =>
  perModule && `module ${Math.ceil(cell / perModule)}, position ${((cell - 1) % perModule) + 1}`;
