// The set-up wizard, from a building's files to shadow mode. Progress is fetched from the service,
// so the wizard can be resumed at any step.

import { buildApiPath, getJson } from "../lib/api.js";
import { h, loadStylesheet, renderNotice, setChildren } from "../lib/dom.js";
import { buildPageHref } from "../lib/routes.js";
import { hasPermission } from "../lib/session.js";
import { renderStepList, STEPS } from "./setup/step_list.js";
import { STEP_RENDERERS } from "./setup/steps.js";

export default async function showSetupView(root, page) {
  const { buildingId, part, startPolling } = page;
  const names = Object.keys(STEPS);
  let [{ done, checks }] = await Promise.all([fetchProgress(buildingId), loadStylesheet("setup")]);
  if (!root.isConnected) return; // A later render has the retained forms.
  const activeStep = names.includes(part) ? part : (names.find((name) => !done[name]) ?? names.at(-1));
  const nextStep = names[names.indexOf(activeStep) + 1];
  const nextHref = nextStep && buildPageHref(buildingId, "setup", nextStep);
  const [list, navigation] = [h("div"), h("div", { class: "actions" })];
  const step = { ...page, goToNextStep: () => (location.hash = nextHref), getChecks: () => checks, refreshProgress };

  async function refreshProgress() {
    if (list.isConnected) ({ done, checks } = await fetchProgress(buildingId));
    setChildren(list, renderStepList(activeStep, buildingId, done));
    const [label, className] = done[activeStep] ? [`Next: ${STEPS[nextStep]}`, "button primary"] : ["Skip this for now", null];
    setChildren(navigation, nextHref && h("a", { href: nextHref, class: className }, label));
  }

  startPolling(10, refreshProgress);
  const advice = !hasPermission("operate") && renderNotice("info", "This key can only read. Changes need an operator's key.");
  setChildren(
    root,
    h("div", { class: "sidebar-layout" }, list, h("div", { class: "column" }, advice, await STEP_RENDERERS[activeStep](step), navigation)),
  );
}

async function fetchProgress(buildingId) {
  const path = buildApiPath(buildingId);
  const [{ checks }, readings] = await Promise.all([getJson(`${path}/readiness`), getJson(`${path}/history/measurements`, { limit: 1 })]);
  const ready = Object.fromEntries(checks.map((check) => [check.name, check.ready]));
  const hasSaving = ready.calibration && (await getJson(`${path}/expected-saving`)).status === "done";
  const trends = readings.items.length > 0;
  const done = { ...ready, files: ready.zones, trends, faults: trends, saving: hasSaving, bms: ready.bms && ready.readings };
  return { done, checks };
}
