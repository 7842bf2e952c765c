// History as a file. It holds only field names, times and numbers, so a spreadsheet finds no formula in it.

import { element } from "./dom.js";

export function saveCsv(columns, subject) {
  const names = Object.keys(columns).filter((name) => Array.isArray(columns[name]));
  const rows = columns.time.map((_, row) => names.map((name) => columns[name][row] ?? ""));
  const text = [names, ...rows].map((row) => `${row.join(",")}\r\n`).join("");
  const address = URL.createObjectURL(new Blob([text], { type: "text/csv" }));
  element("a", {
    href: address,
    download: `packwatch-${subject.replace(/[^\p{L}\p{N}-]+/gu, "_")}.csv`,
  }).click();
  setTimeout(() => URL.revokeObjectURL(address), 60000);
}
