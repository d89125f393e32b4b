// The set-up wizard's steps and their navigation list.

import { h } from "../../lib/dom.js";
import { buildPageHref } from "../../lib/routes.js";

export const STEPS = {
  files: "Box schedule",
  trends: "Trends and points",
  faults: "Equipment faults",
  weather: "Location and weather",
  hours: "Hours and comfort",
  tariff: "Tariff",
  calibration: "Calibration",
  saving: "Expected saving",
  bms: "Connect the BMS",
};

/** `done` is {step: boolean}. Without `buildingId`, the steps are not links. */
export const renderStepList = (activeStep, buildingId, done = {}) =>
  h(
    "nav",
    { "aria-label": "Steps" },
    Object.entries(STEPS).map(([name, title], index) =>
      h(
        buildingId ? "a" : "span",
        { href: buildingId && buildPageHref(buildingId, "setup", name), "aria-current": name === activeStep ? "step" : null },
        h(
          "i",
          { class: done[name] ? "done" : null, role: "img", "aria-label": done[name] ? "Done:" : "To do:" },
          done[name] ? "✓" : index + 1,
        ),
        title,
      ),
    ),
  );
