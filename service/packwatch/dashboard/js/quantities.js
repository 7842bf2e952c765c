// What can be shown of a cell, and how far cells must differ before it is worth a colour.

import { decimals, fixed, signed } from "./format.js";

// `factor` turns the API's unit into the one shown. `least` is the smallest reach of the colour scale, so that
// the scatter of a healthy pack stays pale: in the API's unit, or as a share of the median if `relative`.
export const QUANTITIES = {
  voltage: {
    label: "Voltage",
    field: "voltage_v",
    unit: "V",
    factor: 1,
    digits: 3,
    least: 0.02,
    milli: true,
  },
  soc: { label: "SOC", field: "soc", sigma: "soc_sigma", unit: "%", factor: 100, digits: 1, least: 0.02 },
  resistance: {
    label: "Resistance",
    field: "r0_ohm",
    sigma: "r0_sigma_ohm",
    unit: "mΩ",
    factor: 1e3,
    least: 0.2,
    relative: true,
  },
  capacity: {
    label: "Capacity",
    field: "capacity_ah",
    sigma: "capacity_sigma_ah",
    unit: "Ah",
    factor: 1,
    least: 0.05,
    relative: true,
  },
  leak: {
    label: "Leak",
    field: "leak_a",
    sigma: "leak_sigma_a",
    unit: "mA",
    factor: 1e3,
    digits: 1,
    least: 0.001,
  },
  temperature: { label: "Temperature", field: "temperature_c", unit: "°C", factor: 1, digits: 1, least: 5 },
};

function quantile(values, share) {
  if (!values.length) return null;
  const sorted = Float64Array.from(values).sort();
  const place = share * (sorted.length - 1);
  return (sorted[Math.floor(place)] + sorted[Math.ceil(place)]) / 2;
}

/** The next number up that is one of `steps` times a power of ten. */
export function roundUp(value, steps) {
  const power = 10 ** Math.floor(Math.log10(value));
  return power * [...steps, 10].find((step) => step * power >= value * 0.999);
}

/** One quantity over the cells of one state. Stale cells count only if there are no others. */
export class Spread {
  constructor(quantity, cells) {
    this.quantity = quantity;
    const known = cells.filter((cell) => cell[quantity.field] != null);
    const fresh = known.filter((cell) => !cell.stale);
    this.cells = fresh.length ? fresh : known;
    this.median = quantile(
      this.cells.map((cell) => cell[quantity.field]),
      0.5,
    );
    this.digits = quantity.digits ?? decimals(this.median * quantity.factor);
  }

  /** How far a cell is from the median: in the API's unit, or as a share of the median. */
  offset(cell) {
    const value = cell[this.quantity.field];
    if (value == null) return null;
    return (value - this.median) / ((this.quantity.relative && this.median) || 1);
  }

  /** A multiple of the offset that this share of the cells stay within, but never too little to matter. */
  reach(share, times = 1) {
    // A leak matters in proportion to the cell: one per cent of its capacity a day.
    const least = this.quantity === QUANTITIES.leak ? (this.cells[0]?.capacity_ah ?? 0) / 2400 : 0;
    const sizes = this.cells.map((cell) => Math.abs(this.offset(cell)));
    return Math.max(this.quantity.least, least, times * quantile(sizes, share));
  }

  figure(value) {
    return fixed(value == null ? null : value * this.quantity.factor, this.digits);
  }

  text(value) {
    return value == null ? "–" : `${this.figure(value)} ${this.quantity.unit}`;
  }

  offsetText(offset, digits = this.quantity.milli ? 0 : 1) {
    const { relative, milli, factor, unit } = this.quantity;
    if (offset == null) return "";
    if (relative) return `${signed(100 * offset, digits)} %`;
    return milli
      ? `${signed(1e3 * offset, digits)} m${unit}`
      : `${signed(factor * offset, digits)} ${unit === "%" ? "pt" : unit}`;
  }
}

/** The reach of a scale. It grows at once and shrinks only after a while, so that it does not flicker. */
export class Reach {
  update(wanted, subject) {
    const [rounded, now] = [roundUp(wanted, [1, 2, 3, 4, 5, 6, 8]), performance.now()];
    if (subject !== this.subject || rounded >= this.value || now - this.since > 5000) {
      Object.assign(this, { subject, value: rounded, since: now });
    }
    return this.value;
  }
}
