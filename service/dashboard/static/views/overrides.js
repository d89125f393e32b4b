// The overrides in force, and the form that adds one, for a building or one of its zones.

import { buildApiPath, deleteResource, getJson, postJson } from "../lib/api.js";
import { h, renderBadge, renderCard, renderEmptyState, renderNotice, renderTable, setChildren, showToast } from "../lib/dom.js";
import { confirmAction, createButton, createField, createForm, createInput, createSelect, toEquipmentOptions } from "../lib/forms.js";
import { formatWarnings } from "../lib/messages.js";
import { refreshPage, startPolling } from "../lib/polling.js";
import { buildZoneHref } from "../lib/routes.js";
import { hasPermission } from "../lib/session.js";
import { formatTime } from "../lib/time.js";
import { convertToSi, formatCount, formatQuantity, getUnitSymbol } from "../lib/units.js";

const REFRESH_S = 15;
const ZONE_SETPOINTS = {
  cooling_setpoint_c: ["Cooling setpoint", "temp"],
  heating_setpoint_c: ["Heating setpoint", "temp"],
  flow_kg_s: ["Flow", "flow"],
  min_flow_kg_s: ["Minimum flow", "flow"],
  reheat_kw: ["Reheat", "heat"],
};
const SETPOINTS = {
  ...ZONE_SETPOINTS,
  supply_temp_c: ["Supply temperature", "temp"],
  outdoor_air_kg_s: ["Minimum outdoor airflow", "flow"],
  duct_pressure_pa: ["Duct static pressure", "pressure"],
};
const DURATIONS = [
  ["PT30M", "30 minutes"],
  ["PT1H", "1 hour"],
  ["PT2H", "2 hours"],
  ["PT4H", "4 hours"],
  ["PT8H", "8 hours"],
  ["P1D", "1 day"],
  ["", "Until a set time"],
];

const getEquipmentId = (override) => override.zone ?? override.air_handler;
const getSetpointNames = (override) => Object.keys(SETPOINTS).filter((name) => name in override);

export function createOverridePanel(buildingId, building, zoneId) {
  const list = h("div", { class: "column" });
  startPolling(REFRESH_S, async () => {
    const query = { zone: zoneId, limit: 10_000 };
    const { items } = await getJson(buildApiPath(buildingId, "overrides"), query);
    setChildren(list, renderOverrideList(buildingId, building, zoneId, items));
  });
  const addSection = hasPermission("operate") && [
    h("h3", { class: "add-heading" }, "Add an override"),
    createOverrideForm(buildingId, building, zoneId),
  ];
  return renderCard("Overrides", list, addSection);
}

function renderOverrideList(buildingId, building, zoneId, items) {
  if (!items.length) {
    return renderEmptyState("No overrides in force.", "An override holds a setpoint and ends by itself.");
  }
  const cancelOverrides = async (segments, query) => {
    await deleteResource(buildApiPath(buildingId, "overrides", ...segments), query);
    showToast("Cancelled, from the next poll.");
    await refreshPage();
  };
  const confirmCancelAll = () =>
    confirmAction({
      title: `Cancel all overrides of this ${zoneId == null ? "building" : "zone"}?`,
      content: h("p", null, `This ends the ${formatCount(items.length, "override")} listed, whoever set them, and any added since.`),
      label: "Cancel them all",
      cancelLabel: "Keep them",
      isDanger: true,
      action: () => cancelOverrides([], { zone: zoneId }),
    });
  const formatSetpoint = (name, value) => formatQuantity(SETPOINTS[name][1], value);
  const isApplied = (item, name) => formatSetpoint(name, item.applied[name]) === formatSetpoint(name, item[name]);
  function renderStatus(item) {
    if (item.suspension) return [renderBadge("Suspended", "bad"), h("small", null, " ", item.suspension)];
    const names = getSetpointNames(item);
    if (names.every((name) => isApplied(item, name))) return renderBadge("Holding", "good");
    return names.some((name) => isApplied(item, name)) ? renderBadge("Partly displaced", "warn") : renderBadge("Displaced");
  }
  const renderSetpoints = (item) =>
    getSetpointNames(item).map((name) => {
      const text = `${SETPOINTS[name][0]} ${formatSetpoint(name, item[name])}`;
      if (isApplied(item, name)) return h("div", null, text);
      const applied = item.applied[name];
      const note = applied == null ? "not sent now" : `${formatSetpoint(name, applied)} is sent, for a newer override or a limit`;
      return h("div", null, h("s", null, text), h("small", null, ` (${note})`));
    });
  const renderEquipment = (item) =>
    item.zone == null ? `Air handler ${item.air_handler}` : h("a", { href: buildZoneHref(buildingId, item.zone) }, item.zone);
  const createCancelButton = (item) =>
    createButton("Cancel", () => cancelOverrides([item.id]), { "aria-label": `Cancel override ${item.id} of ${getEquipmentId(item)}` });
  const columns = [
    zoneId == null && { label: "Where", cell: renderEquipment },
    { label: "Status", cell: renderStatus },
    { label: "Setpoints", cell: renderSetpoints },
    { label: "Until", cell: (item) => formatTime(item.until, building.timezone) },
    items.some((item) => item.note) && { label: "Note", cell: (item) => item.note || "–" },
    hasPermission("operate") && { label: "Action", cell: createCancelButton },
  ];
  const cancelAllButton = createButton("Cancel all overrides", confirmCancelAll, { class: "danger" });
  return [
    renderTable(columns.filter(Boolean), items, { caption: "Overrides in force", stack: true }),
    hasPermission("operate") && items.length > 1 && h("div", { class: "actions" }, cancelAllButton),
  ];
}

function createOverrideForm(buildingId, building, zoneId) {
  const toOptions = (names) => names.map((name) => [name, SETPOINTS[name][0]]);
  const setpointNames = Object.keys(zoneId == null ? SETPOINTS : ZONE_SETPOINTS);
  const setpoint = createSelect("setpoint", toOptions(setpointNames));
  const durationSelect = createSelect("length", DURATIONS);
  durationSelect.value = "PT2H";

  const zone = createField("Zone", createSelect("zone", toEquipmentOptions(building.zones)));
  const handler = createField("Air handler", createSelect("air_handler", toEquipmentOptions(building.air_handlers)));
  const valueInput = createInput("amount", { type: "number", required: true });
  const valueField = createField("Value", valueInput);
  const until = createField("Until", createInput("until", { type: "datetime-local", required: true }));
  const warningsElement = h("div", { class: "column", role: "status" });

  function toggleField(wrapper, isEnabled) {
    wrapper.hidden = !isEnabled;
    wrapper.querySelector("[name]").disabled = !isEnabled;
  }
  function updateFields() {
    const isZoneSetpoint = setpoint.value in ZONE_SETPOINTS;
    toggleField(zone, isZoneSetpoint && zoneId == null);
    toggleField(handler, !isZoneSetpoint);
    toggleField(until, !durationSelect.value);
    valueInput.dataset.field = Object.keys(SETPOINTS).join(" ");
    valueField.querySelector("label").textContent = `Value (${getUnitSymbol(SETPOINTS[setpoint.value][1])})`;
  }
  setpoint.addEventListener("change", () => (valueInput.value = "")); // Its unit may differ.
  for (const control of [setpoint, durationSelect]) control.addEventListener("change", updateFields);
  updateFields();

  async function submitOverride(values) {
    setChildren(warningsElement);
    const created = await postJson(buildApiPath(buildingId, "overrides"), {
      zone: zoneId ?? values.zone,
      air_handler: values.air_handler,
      [values.setpoint]: Number(convertToSi(SETPOINTS[values.setpoint][1], values.amount).toFixed(6)),
      until: values.length ?? values.until,
      note: values.note ?? "",
    });
    valueInput.value = "";
    setChildren(
      warningsElement,
      formatWarnings(created).map((text) => renderNotice("warn", text)),
    );
    showToast(`Held until ${formatTime(created.until, building.timezone)}.`);
    await refreshPage();
  }
  const note = createField("Note (optional)", createInput("note", { maxlength: 200 }));
  const fields = [createField("Setpoint", setpoint), zone, handler, valueField, createField("Hold for", durationSelect), until, note];
  return createForm("Hold", submitOverride, h("div", { class: "fields" }, fields), warningsElement);
}
