// Files to keep. A CSV holds only field names, times, numbers and fixed words, so a spreadsheet finds no formula in it.

import { element } from "./dom.js";

export function saveFile(blob, name) {
  const address = URL.createObjectURL(blob);
  element("a", { href: address, download: name }).click();
  setTimeout(() => URL.revokeObjectURL(address), 60000);
}

export function saveCsv(columns, subject) {
  const names = Object.keys(columns).filter((name) => Array.isArray(columns[name]));
  const rows = columns[names[0]].map((_, row) => names.map((name) => columns[name][row] ?? ""));
  const text = [names, ...rows].map((row) => `${row.join(",")}\r\n`).join("");
  saveFile(new Blob([text], { type: "text/csv" }), `packwatch-${subject.replace(/[^\p{L}\p{N}-]+/gu, "_")}.csv`);
}
