// A building's open alerts, shown above each of its views, and the history of cleared ones.

import { buildApiPath, getJson, postJson } from "../lib/api.js";
import { h, loadStylesheet, renderBadge, renderEmptyState, renderTable, setChildren } from "../lib/dom.js";
import { createButton, createField, createForm, createInput } from "../lib/forms.js";
import { formatMessage, localizeTimes } from "../lib/messages.js";
import { refreshPage, startPolling } from "../lib/polling.js";
import { buildPageHref, buildZoneHref } from "../lib/routes.js";
import { hasPermission } from "../lib/session.js";
import { formatDuration, formatTimestamp, toEpochSeconds } from "../lib/time.js";

await loadStylesheet("alerts");

const TITLES = {
  plans_failing: "Plans failing",
  plan_overdue: "Plan overdue",
  polling_stopped: "BMS not polling",
  readings_stopped: "No readings",
  forecasts_stale: "Stale forecasts",
  bad_sensors: "Bad sensors",
  not_following: "Zones not following",
  unsafe_temperature: "Unsafe temperature",
  writes_refused: "Writes refused",
  writes_outranked: "Writes outranked",
  controllers_unreachable: "Controllers unreachable",
  points_unreleased: "Points not released",
  points_mismatched: "Points changed",
  feeds_failing: "Feed failing",
  overrides_suspended: "Override suspended",
  band_outside_envelope: "Band outside envelope",
  faults_threaten_comfort: "Faults threaten comfort",
  faults_threaten_equipment: "Faults threaten equipment",
  disk_full: "Disk full",
};
const MAX_ZONE_LINKS = 10;
// Above this count, or on a narrow screen, alerts are collapsed so that the view stays visible.
const MAX_EXPANDED_ALERTS = 2;
const NARROW_SCREEN = matchMedia("(max-width: 720px)");

const isCritical = (alert) => alert.severity === "critical";
// An alert's id changes when it is first stored.
const getStableKey = (alert) => `${alert.kind} ${alert.since}`;
const getTone = (alert) => (isCritical(alert) ? "bad" : "warn");

export const renderAlertBadge = (alert) => renderBadge(TITLES[alert.kind] ?? alert.kind, getTone(alert));

const formatAcknowledgement = ({ by, time, note }, timezone) =>
  `Acknowledged by ${by}, ${formatTimestamp(time, timezone)}${note ? `: ${note}` : "."}`;

function createAcknowledgeControl(alert) {
  const submitNote = async ({ note }) => {
    await postJson(buildApiPath(alert.building_id, "alerts", alert.id, "acknowledgement"), { note: note ?? "" });
    await refreshPage();
  };
  const showForm = () => {
    const noteInput = createInput("note", { maxlength: 2000 });
    setChildren(
      control,
      createForm("Acknowledge", submitNote, createField("Note", noteInput, "Optional. What was found, or will be done.")),
    );
    noteInput.focus();
  };
  const control = h("div", null, createButton("Acknowledge…", showForm));
  return control;
}

function renderAlert(alert, timezone, isExpanded, acknowledgeControl) {
  const links = alert.zones.slice(0, MAX_ZONE_LINKS).map((zone) => h("a", { href: buildZoneHref(alert.building_id, zone) }, zone));
  if (alert.kind.startsWith("faults_")) links.unshift(h("a", { href: buildPageHref(alert.building_id, "faults") }, "the faults"));
  const since = `${isCritical(alert) ? "Critical" : "Warning"}, since ${formatTimestamp(alert.since, timezone)}`;
  const [message, remedy] = [formatAlert(alert, timezone), alert.remedy];
  const heading = [renderAlertBadge(alert), " ", !NARROW_SCREEN.matches && message, " ", h("small", null, since)];
  const adviceText = NARROW_SCREEN.matches ? `${message} ${remedy}` : remedy;
  const { acknowledgement } = alert;
  if (acknowledgement) heading.push(" ", h("small", null, formatAcknowledgement(acknowledgement, timezone)));
  const advice = [h("p", null, adviceText), links.length > 0 && h("p", { class: "row" }, "See", links), acknowledgeControl];
  return h(
    "li",
    { class: `notice ${getTone(alert)}` },
    isExpanded && !acknowledgement ? [h("p", null, heading), advice] : h("details", null, h("summary", null, heading), advice),
  );
}

export function createAlertList(buildingId) {
  const list = h("ul", { class: "alerts", "aria-label": "Alerts", "aria-live": "polite" });
  let building, renderedJson;
  // Kept across redraws, so that a half-typed note is not lost.
  let controls = new Map();
  startPolling(30, async () => {
    const { items } = await getJson(buildApiPath(buildingId, "alerts"));
    // Render only on a change, because screen readers announce every update of a live region.
    if (renderedJson === JSON.stringify(items)) return;
    building ??= await getJson(buildApiPath(buildingId));
    renderedJson = JSON.stringify(items);
    items.sort((left, right) => Number(isCritical(right)) - Number(isCritical(left)));
    const isExpanded = items.length <= MAX_EXPANDED_ALERTS && !NARROW_SCREEN.matches;
    const pendingAlerts = items.filter((alert) => hasPermission("operate") && !alert.acknowledgement);
    controls = new Map(
      pendingAlerts.map((alert) => [getStableKey(alert), controls.get(getStableKey(alert)) ?? createAcknowledgeControl(alert)]),
    );
    setChildren(
      list,
      items.map((alert) => renderAlert(alert, building.timezone, isExpanded, controls.get(getStableKey(alert)))),
    );
  });
  return list;
}

export function renderClearedAlerts(alerts, timezone) {
  if (!alerts.length) return renderEmptyState("No alert has cleared yet.", "Open ones are shown at the top of the page.");
  const columns = [
    { label: "Began", cell: (alert) => h("time", null, formatTimestamp(alert.since, timezone)) },
    { label: "Lasted", cell: (alert) => formatDuration(toEpochSeconds(alert.cleared_at) - toEpochSeconds(alert.since)) },
    { label: "Alert", cell: renderAlertBadge },
    {
      label: "What",
      cell: (alert) => [
        formatAlert(alert, timezone),
        alert.acknowledgement && h("small", null, formatAcknowledgement(alert.acknowledgement, timezone)),
      ],
    },
  ];
  return renderTable(columns, alerts, { caption: "Cleared alerts", stack: true });
}

const formatAlert = ({ message, message_detail: detail }, timezone) =>
  detail ? formatMessage(detail, timezone) : localizeTimes(message, timezone);
