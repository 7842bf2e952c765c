// The token: asked for when the server wants one, and kept for the tab or, on request, the device.

import { $, write } from "./dom.js";

const KEY = "packwatch.token";
const dialog = $("#login");
const form = $("form", dialog);
let asking = null;

export const token = () => sessionStorage.getItem(KEY) ?? localStorage.getItem(KEY);

function forget() {
  sessionStorage.removeItem(KEY);
  localStorage.removeItem(KEY);
}

/** Resolves once a token has been typed. Callers that ask at the same time share the dialog. */
export function askForToken() {
  asking ??= new Promise((resolve) => {
    write($(".note", form), token() ? "That token was not accepted." : "");
    forget();
    form.onsubmit = (event) => {
      event.preventDefault();
      // Whatever cannot stand in a header is in no token, and is left for the server to refuse.
      const typed = form.elements.token.value.trim().replace(/[^!-~]/g, "?") || "?";
      (form.elements.remember.checked ? localStorage : sessionStorage).setItem(KEY, typed);
      form.elements.token.value = "";
      asking = null;
      dialog.close();
      resolve();
    };
    dialog.showModal();
  });
  return asking;
}

dialog.addEventListener("close", () => asking && !dialog.open && dialog.showModal());

$("#sign-out").addEventListener("click", () => {
  forget();
  location.reload();
});
