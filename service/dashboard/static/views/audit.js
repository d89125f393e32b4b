// The audit log of one building or of all buildings.

import { buildApiPath, getJson } from "../lib/api.js";
import { h, renderCard, renderEmptyState, renderError, renderTable, setChildren } from "../lib/dom.js";
import { createButton, createField, createSelect } from "../lib/forms.js";
import { buildPageHref } from "../lib/routes.js";
import { canManageKeys } from "../lib/session.js";
import { formatTimestamp } from "../lib/time.js";
import { formatQuantity } from "../lib/units.js";
import { renderClearedAlerts } from "./alerts.js";

const ACTION_LABELS = {
  "mode.set": "Changed the mode",
  "override.create": "Set an override",
  "override.cancel": "Released an override",
  "event.create": "Added a demand-response event",
  "event.cancel": "Cancelled a demand-response event",
  "building.put": "Saved the building",
  "building.delete": "Deleted the building",
  "forecasts.post": "Posted forecasts",
  "forecasts.withdraw": "Withdrew forecasts",
  "import.store": "Imported a file",
  "import.tariff": "Imported a tariff",
  "import.zones": "Imported a zone list",
  "import.undo": "Undid an import",
  "feed.put": "Set a feed",
  "feed.delete": "Removed a feed",
  "mapping.put": "Saved a mapping",
  "mapping.delete": "Deleted a mapping",
  "calibration.request": "Asked for a calibration",
  "calibration.adopt": "Adopted a calibration",
  "calibration.choose": "Chose the model in use",
  "alert.acknowledge": "Acknowledged an alert",
  "key.sign_in": "Signed in",
  "fault.acknowledge": "Acknowledged a fault",
  "fault.dismiss": "Dismissed a fault",
  "fault.restore": "Restored a dismissed fault",
  "key.create": "Made a key",
  "database.restore": "Restored a backup",
  "key.restrict": "Removed a deleted building from a key",
  "key.revoke": "Revoked a key or signed out",
};

const QUANTITY_SUFFIXES = [
  ["_c", "temp"],
  ["_kg_s", "flow"],
  ["_kw", "power"],
  ["_pa", "pressure"],
];
const TIME_FIELDS = new Set(["start", "end", "until"]);
// Labels for the fields whose null value has a meaning.
const NULL_LABELS = { buildings: "all", calibration_id: "none", previous_calibration_id: "none" };

function formatDetailField(name, rawValue, formatTime) {
  const [suffix, quantity] = QUANTITY_SUFFIXES.find(([candidate]) => name.endsWith(candidate)) ?? ["_id"];
  const label = (name.endsWith(suffix) ? name.slice(0, -suffix.length) : name).replaceAll("_", " ");
  const values = [rawValue ?? NULL_LABELS[name]].flat().filter((value) => value != null && value !== "");
  const formatValue = (value) => {
    if (quantity) return formatQuantity(name === "reheat_kw" ? "heat" : quantity, value);
    if (TIME_FIELDS.has(name)) return formatTime(value);
    if (typeof value === "boolean") return value ? "yes" : "no";
    return typeof value === "object" ? formatDetail(value, formatTime) : value;
  };
  return values.length > 0 && `${label}: ${values.map(formatValue).join(quantity ? " to " : ", ")}`;
}

/** Formats an entry's detail in the user's units, as in "zone: east · cooling setpoint: 22.0 °C". */
const formatDetail = (detail, formatTime) =>
  Object.entries(detail)
    .map(([name, rawValue]) => formatDetailField(name, rawValue, formatTime))
    .filter(Boolean)
    .join(" · ");

const PAGE_SIZE = 50;
const ORIGINS = { command_line: "The command line", service: "zoneflow itself" };

const renderActor = ({ key, origin }) =>
  key ? [key.name || "Unnamed key", h("small", null, key.subject ? key.role : `${key.role}, key ${key.id}`)] : ORIGINS[origin];

/** Creates a list that appends one page per request. The response to a superseded request is discarded. */
function createPagedList(renderItems) {
  const container = h("div", { class: "column" });
  let latestRequestId = 0;
  async function loadPage(path, query, previousItems = []) {
    const requestId = ++latestRequestId;
    const { items, next } = await getJson(path, query);
    if (requestId !== latestRequestId) return;
    const allItems = [...previousItems, ...items];
    setChildren(
      container,
      renderItems(allItems),
      next &&
        h(
          "div",
          { class: "actions" },
          createButton("Show older", () => loadPage(next, null, allItems)),
        ),
    );
  }
  const loadFirstPage = (path, query) =>
    loadPage(path, { ...query, limit: PAGE_SIZE }).catch((error) => setChildren(container, renderError(error)));
  return { container, loadFirstPage };
}

function renderChangeTable(entries, buildingsById, withBuilding) {
  // Entries about keys or deleted buildings have no time zone, and use UTC.
  const formatEntryTime = (entry, time) => {
    const timezone = buildingsById.get(entry.building_id)?.timezone;
    return timezone ? formatTimestamp(time, timezone) : `${formatTimestamp(time, "UTC")} UTC`;
  };
  const renderBuildingCell = ({ building_id: id }) => {
    if (!buildingsById.has(id)) return id && [id, h("small", null, "deleted")];
    return h("a", { href: buildPageHref(id, "audit") }, buildingsById.get(id).name || id);
  };
  const renderActionCell = (entry) => [
    ACTION_LABELS[entry.action] ?? entry.action,
    h(
      "small",
      null,
      formatDetail(entry.detail, (time) => formatEntryTime(entry, time)),
    ),
  ];
  const columns = [
    { label: "When", cell: (entry) => h("time", null, formatEntryTime(entry, entry.time)) },
    { label: "Who", cell: renderActor },
    withBuilding && { label: "Building", cell: renderBuildingCell },
    { label: "What", cell: renderActionCell },
  ];
  return renderTable(columns.filter(Boolean), entries, { caption: "Changes", stack: true });
}

export default async function showAuditView(root, { buildingId, building }) {
  const buildings = building ? [{ ...building, id: buildingId }] : (await getJson("/v1/overview")).items;
  const buildingsById = new Map(buildings.map((item) => [item.id, item]));
  const includesKeyActions = !building && canManageKeys();
  const actions = Object.entries(ACTION_LABELS).filter(([action]) => includesKeyActions || !action.startsWith("key."));
  const actionSelect = createSelect("action", [["", "All changes"], ...actions], { onchange: () => showChanges() });
  const changes = createPagedList((entries) =>
    entries.length
      ? renderChangeTable(entries, buildingsById, !building)
      : renderEmptyState("No such change is on record.", "Readings, polls and plans are not listed here; see a building's History."),
  );
  const path = building ? buildApiPath(buildingId, "audit") : "/v1/audit";
  const showChanges = () => changes.loadFirstPage(path, { action: actionSelect.value || null });
  const filter = createField("Kind of change", actionSelect);

  if (!building) {
    const note = h("p", { class: "muted" }, "Times are in each building's own time zone.");
    setChildren(root, h("h1", null, "Audit log"), renderCard(null, filter, note, changes.container));
    return showChanges();
  }
  const cleared = createPagedList((alerts) => renderClearedAlerts(alerts, building.timezone));
  setChildren(root, renderCard("Who changed what", filter, changes.container), renderCard("Cleared alerts", cleared.container));
  return Promise.all([showChanges(), cleared.loadFirstPage(buildApiPath(buildingId, "alerts"), { state: "cleared" })]);
}
