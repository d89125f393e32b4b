// Every air handler and zone, with its present values and the setpoints that it is sent.

import { buildApiPath, getJson } from "../lib/api.js";
import { h, renderBadge, renderCard, setChildren } from "../lib/dom.js";
import { createField, createInput } from "../lib/forms.js";
import { buildHandlerHref, buildZoneHref } from "../lib/routes.js";
import { createSortableTable } from "../lib/sortable_table.js";
import { convertFromSi, formatCount, formatNumber, getDecimals, getUnitSymbol } from "../lib/units.js";
import { formatViolation } from "./heat_map_scales.js";
import { describeLastTemp, getCurrentTemp, getFanLabels, REFRESH_S } from "./timeline.js";

// Kept until reload, so that returning from a zone's view restores it.
const searchByBuilding = new Map();

export default async function showZonesView(root, { buildingId, startPolling }) {
  const search = createInput("name", { type: "search", placeholder: "Part of an id or a name", value: searchByBuilding.get(buildingId) });
  const note = h("p", { class: "muted" });
  const handlers = createSortableTable(buildHandlerColumns(buildingId), "Air handlers");
  const zones = createSortableTable(
    buildZoneColumns(buildingId, () => timeline.now),
    "Zones",
  );
  let timeline;
  const showZones = () => zones.show(timeline.zones.filter((zone) => matchesSearch(zone, search.value)));
  search.addEventListener("input", () => {
    searchByBuilding.set(buildingId, search.value);
    showZones();
  });

  await startPolling(REFRESH_S, async () => {
    timeline = await getJson(buildApiPath(buildingId, "timeline"));
    const getServedZones = (id) => timeline.zones.filter((zone) => zone.air_handler === id);
    handlers.show(timeline.air_handlers.map((handler) => ({ ...handler, zones: getServedZones(handler.id) })));
    showZones();
    note.textContent = timeline.active
      ? "zoneflow's setpoints are being sent. The BMS's are those that each box last reported."
      : "The BMS is on its own control. zoneflow's setpoints are those that it would send.";
    if (note.isConnected) return;
    const searchField = h("div", { class: "fields" }, createField("Find a zone", search));
    setChildren(root, renderCard("Air handlers", handlers), renderCard("Zones", note, searchField, zones));
  });
}

export const matchesSearch = ({ id, name, air_handler: handler }, searchText) =>
  [id, name, handler].some((text) => text?.toLowerCase().includes(searchText.trim().toLowerCase()));

const buildQuantityColumn = (label, quantity, getValue) => ({
  label: `${label}, ${getUnitSymbol(quantity)}`,
  numeric: true,
  value: getValue,
  cell: (row) => formatNumber(convertFromSi(quantity, getValue(row)), getDecimals(quantity)),
});

const buildHandlerColumns = (buildingId) => [
  { label: "Air handler", value: ({ id }) => id, cell: ({ id }) => h("a", { href: buildHandlerHref(buildingId, id) }, id) },
  { label: "Fan", value: (row) => getFanLabels(row).state },
  { label: "zoneflow asks", value: (row) => getFanLabels(row).command, isSecondary: true },
  buildQuantityColumn("Supply air setpoint", "temp", (row) => row.supply_temp_c),
  {
    label: "Zones occupied",
    isSecondary: true,
    numeric: true,
    value: ({ zones }) => zones.filter((zone) => zone.occupied).length,
    cell: ({ zones }) => `${formatNumber(zones.filter((zone) => zone.occupied).length)} of ${formatCount(zones.length, "zone")}`,
  },
];

function buildSetpointColumn(label, getSetpoints) {
  const formatTemp = (tempC) => formatNumber(convertFromSi("temp", tempC), 1);
  const formatCell = (zone) => {
    const { heating_setpoint_c: heating, cooling_setpoint_c: cooling } = getSetpoints(zone);
    return heating == null && cooling == null ? "–" : `${formatTemp(heating)} to ${formatTemp(cooling)}`;
  };
  return { ...buildQuantityColumn(label, "temp", (zone) => getSetpoints(zone).cooling_setpoint_c), cell: formatCell };
}

function buildTempColumn(getNow) {
  const column = buildQuantityColumn("Temperature", "temp", getCurrentTemp);
  const renderMissing = (zone) => ["No reading", h("small", null, describeLastTemp(zone, getNow()))];
  return { ...column, cell: (zone) => (getCurrentTemp(zone) == null ? renderMissing(zone) : column.cell(zone)) };
}

const markSecondary = (...columns) => columns.map((column) => ({ ...column, isSecondary: true }));

export const buildZoneColumns = (buildingId, getNow) => [
  {
    label: "Zone",
    value: ({ id }) => id,
    cell: ({ id, name }) => [h("a", { href: buildZoneHref(buildingId, id) }, id), name && h("small", { class: "narrow-only" }, name)],
  },
  ...markSecondary({ label: "Name", value: (zone) => zone.name }, { label: "Air handler", value: (zone) => zone.air_handler }),
  buildTempColumn(getNow),
  {
    label: "Comfort",
    numeric: true,
    value: ({ outside_k: violationK }) => (violationK == null ? null : Math.abs(violationK)),
    cell: ({ outside_k: violationK }) =>
      violationK == null ? "–" : violationK ? renderBadge(formatViolation(violationK), "warn") : "In band",
  },
  ...markSecondary(
    buildQuantityColumn("Airflow", "flow", (zone) => zone.latest.flow_kg_s),
    buildQuantityColumn("Reheat", "percent", (zone) => zone.latest.reheat_percent),
    buildSetpointColumn("BMS's setpoints", (zone) => zone.latest),
    buildSetpointColumn("zoneflow's setpoints", (zone) => zone.setpoints),
    buildQuantityColumn("zoneflow's minimum", "flow", (zone) => zone.setpoints.min_flow_kg_s),
  ),
];
