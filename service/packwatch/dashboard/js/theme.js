// Light or dark: the system's choice, until the button overrules it.

import { $ } from "./dom.js";

const KEY = "packwatch.theme";
const root = document.documentElement;
const systemDark = matchMedia("(prefers-color-scheme: dark)");

function apply() {
  root.dataset.theme = localStorage.getItem(KEY) ?? (systemDark.matches ? "dark" : "light");
  dispatchEvent(new Event("themechange"));
}

export const colour = (name) => getComputedStyle(root).getPropertyValue(`--${name}`).trim();

$("#theme").addEventListener("click", () => {
  const dark = root.dataset.theme !== "dark";
  if (dark === systemDark.matches) localStorage.removeItem(KEY);
  else localStorage.setItem(KEY, dark ? "dark" : "light");
  apply();
});
systemDark.addEventListener("change", apply);
apply();
