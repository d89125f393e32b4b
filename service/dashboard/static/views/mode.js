// A building's mode: the header's badge and release button, the mode selector, and the takeover dialog.

import { buildApiPath, getJson, requestJson } from "../lib/api.js";
import { h, renderBadge, renderCard, renderNotice, setChildren, showToast } from "../lib/dom.js";
import { confirmAction, createButton } from "../lib/forms.js";
import { localizeTimes } from "../lib/messages.js";
import { refreshPage, startPolling } from "../lib/polling.js";
import { hasPermission } from "../lib/session.js";
import { formatTime } from "../lib/time.js";
import { formatCount } from "../lib/units.js";
import { loadTrialSchedule } from "./trial_schedule.js";

const REFRESH_S = 15;
const MODE_TIMEOUT_S = 15;
const CONTROLLING_MODES = ["active", "trial"];
const MODES = {
  active: { label: "Active", tone: "good", description: "The BMS follows zoneflow's setpoints." },
  trial: { label: "Trial", description: "zoneflow and the BMS take turns by the schedule below, so that the saving can be measured." },
  shadow: {
    label: "Shadow",
    tone: "info",
    description: "The BMS is on its own control. zoneflow plans, and records what it would have done.",
  },
  off: { label: "Off", tone: "plain", description: "The BMS is on its own control. zoneflow makes no scheduled plans." },
};
const TAKEOVER_LABELS = { active: "Go active", trial: "Start the trial" };

export function renderModeBadge({ mode, active }) {
  if (mode !== "trial") return renderBadge(MODES[mode].label, MODES[mode].tone);
  return active ? renderBadge("Trial: zoneflow's day", "good") : renderBadge("Trial: the BMS's day", "info");
}

/** Sets `mode` only if the current one is among `ifModes`, so that a stale page undoes nobody's change. Null is any. */
export async function setMode(buildingId, mode, ifModes, options) {
  const path = buildApiPath(buildingId, "mode");
  const putMode = (modes) =>
    requestJson("PUT", path, {
      body: { mode, if_mode: modes && (options?.new_trial ? modes : [...modes, mode]), ...options },
      timeoutS: MODE_TIMEOUT_S,
    });
  try {
    const currentMode = TAKEOVER_LABELS[mode] && (await getJson(path)).mode;
    const isTakeover = currentMode && !CONTROLLING_MODES.includes(currentMode);
    const modes = ifModes ?? (currentMode ? [currentMode] : null);
    if (isTakeover) await confirmTakeover(buildingId, TAKEOVER_LABELS[mode]);
    const { active } = await putMode(modes);
    showToast(`${MODES[mode].label}: the BMS ${active ? "follows zoneflow" : "is on its own control"} from its next poll.`);
  } catch (error) {
    if (error.code !== "mode_changed") throw error;
    const { label, description } = MODES[error.params.mode];
    showToast(`Someone else has set the mode to ${label}, so it was left there. ${description}`);
  }
  await refreshPage();
}

/** Polls the mode. Renders only on a change, so that an error beside a button stays visible. */
function pollMode(buildingId, container, renderState) {
  let renderedJson;
  startPolling(REFRESH_S, async () => {
    const state = await getJson(buildApiPath(buildingId, "mode"));
    if (JSON.stringify(state) !== renderedJson) setChildren(container, renderState(state));
    renderedJson = JSON.stringify(state);
  });
  return container;
}

export function createModeSwitch(buildingId) {
  const releaseControl = () => setMode(buildingId, "shadow", CONTROLLING_MODES);
  return pollMode(buildingId, h("div", { class: "row" }), ({ mode, active }) => [
    renderModeBadge({ mode, active }),
    !active && h("span", { class: "muted" }, "The BMS is on its own control"),
    active && hasPermission("operate") && createButton("Hand back to the BMS", releaseControl, { class: "danger" }),
  ]);
}

export function createModeCard(buildingId, building) {
  // Off is always safe, and so is leaving control for shadow.
  const getIfModes = (mode, currentMode) =>
    mode === "off" ? null : mode === "shadow" ? [...CONTROLLING_MODES, currentMode] : [currentMode];
  const createModeButtons = (currentMode) =>
    h(
      "div",
      { class: "segments", role: "group", "aria-label": "Mode" },
      Object.entries(MODES).map(([mode, { label }]) =>
        createButton(label, () => setMode(buildingId, mode, getIfModes(mode, currentMode)), { "aria-pressed": mode === currentMode }),
      ),
    );
  const body = pollMode(buildingId, h("div", { class: "row" }), ({ mode, since }) => [
    hasPermission("operate") ? createModeButtons(mode) : h("strong", null, MODES[mode].label),
    h("p", null, MODES[mode].description, since && h("span", { class: "muted" }, ` Since ${formatTime(since, building.timezone)}.`)),
  ]);
  const schedule = h("div");
  startPolling(REFRESH_S, async () => setChildren(schedule, await loadTrialSchedule(buildingId)));
  return renderCard("Mode", body, schedule);
}

export const renderChecks = (checks) =>
  h(
    "ul",
    { class: "checks" },
    checks.map(({ ready, text }) =>
      h("li", null, ready ? renderBadge("Ready", "good") : renderBadge("Not ready", "warn"), localizeTimes(text)),
    ),
  );

/** Rejects unless the user confirms. `label` is the button's, such as "Go active". */
async function confirmTakeover(buildingId, label) {
  const { ready, checks } = await getJson(buildApiPath(buildingId, "readiness"));
  const failedCountText = formatCount(checks.filter((check) => !check.ready).length, "check");
  await confirmAction({
    title: "Let zoneflow control this building?",
    content: [
      h("p", null, "The BMS will follow zoneflow's setpoints. You can hand control back at any time."),
      !ready && renderNotice("warn", `The building fails ${failedCountText}.`),
      renderChecks(checks.toSorted((left, right) => left.ready - right.ready)),
    ],
    label: ready ? label : `${label} anyway`,
    isDanger: !ready,
    action() {},
  });
}
