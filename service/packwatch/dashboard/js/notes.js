// The notes on a cell or a pack. They are numbered, and a chart shows only the number, never the text.

import { call, packPath } from "./api.js";
import { $, element, sync, write } from "./dom.js";
import { cellNames, moment } from "./format.js";
import { poll } from "./live.js";

const REFRESH_MS = 5000;
const form = $("#note-form");
const status = $("#notes-status");

function create({ time, cells, text }) {
  const about = element("small", {}, `${cellNames(cells)}, ${moment(time)}`);
  return element("li", {}, element("b"), element("p", {}, text), about);
}

/** `onNotes` gets the notes with their numbers whenever they change. Returns the function that stops it. */
export function watchNotes(pack, cell, onNotes) {
  const path = `${packPath(pack)}/notes`;
  // Those just left stay listed while the database catches up.
  const known = new Map();
  let shown = null;

  function show(news) {
    for (const note of news) known.set(note.id, note);
    if (known.size === shown) return;
    shown = known.size;
    const oldestFirst = [...known.values()].sort((one, other) => one.time.localeCompare(other.time));
    const notes = oldestFirst.map((note, place) => ({ ...note, number: place + 1 })).reverse();
    sync($("#notes"), notes, {
      key: (note) => note.id,
      create,
      update: (item, note) => write(item.firstChild, String(note.number)),
    });
    onNotes(notes);
  }

  form.onsubmit = async (event) => {
    event.preventDefault();
    const body = { text: form.elements.text.value, cells: cell ? [cell] : [] };
    try {
      const note = await call(path, {}, { method: "POST", body });
      form.reset();
      write(status, "");
      if (!stopped) show([note]);
    } catch (error) {
      write(status, `The note was not kept. ${error.message}`);
    }
  };
  let stopped = false;
  write(status, "");
  show([]);
  const stop = poll(() => call(path, cell ? { cell } : {}), REFRESH_MS, ({ notes }) => show(notes), () => {});
  return () => {
    stopped = true;
    stop();
  };
}
