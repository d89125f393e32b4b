// A change of units renders the view again. These keep the user's unsaved input across it.

import { h, setChildren } from "./dom.js";
import { getUnitSystem } from "./units.js";

const retained = new Map();
for (const type of ["hashchange", "signedout"]) addEventListener(type, () => retained.clear());

/** Returns the result of `create()`, which is reused under `key` until the next navigation. */
export function retainContent(key, create) {
  if (!retained.has(key)) retained.set(key, create());
  return retained.get(key);
}

/** Calls `callback()` when the unit system changes while `element` is on the page. Returns `element`. */
export function onUnitChange(element, callback) {
  let system = getUnitSystem();
  element.classList.add("unit-aware");
  element.addEventListener("unitchange", () => {
    if (system === getUnitSystem()) return;
    system = getUnitSystem();
    callback();
  });
  return element;
}

/** Returns an element with the result of `render()`, which follows the unit system within retained content. */
export function createUnitAware(render) {
  const element = h("div", { class: "column" }, render());
  return onUnitChange(element, () => setChildren(element, render()));
}

addEventListener("units", () => {
  for (const element of document.querySelectorAll(".unit-aware")) element.dispatchEvent(new Event("unitchange"));
});
