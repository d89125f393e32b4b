// A form for a building's required fields. All other fields take the service's defaults.

import { buildApiPath, createResource } from "../../lib/api.js";
import { h } from "../../lib/dom.js";
import { bindFieldPaths, createField, createForm, createInput, getFormValues } from "../../lib/forms.js";
import { parseFieldPath } from "../../lib/labels.js";
import { onUnitChange } from "../../lib/unit_change.js";
import { convertToSi, getUnitSymbol, getUnitSystem, toFieldValue } from "../../lib/units.js";
import { createRepeatedRows, createTimezoneInput } from "./components.js";

// Values are sent in the user's units, so that validation errors use the same units.
const FIELD_NAMES = { si: { area: "area_m2", flow: "max_flow_kg_s" }, us: { area: "area_ft2", flow: "max_flow_cfm" } };

const omitNulls = (fields) => Object.fromEntries(Object.entries(fields).filter(([, value]) => value != null));

function createSizeField(label, quantity) {
  const formatLabel = () => `${label}, ${getUnitSymbol(quantity)}`;
  const control = createInput(FIELD_NAMES[getUnitSystem()][quantity], { type: "number", required: true, min: 0 });
  const field = createField(formatLabel(), control);
  let siValue = null; // of the typed value, so that changing the units back restores it
  control.addEventListener("input", () => (siValue = control.value ? convertToSi(quantity, control.valueAsNumber) : null));
  return onUnitChange(field, () => {
    field.querySelector("label").textContent = formatLabel();
    control.name = FIELD_NAMES[getUnitSystem()][quantity];
    if (siValue != null) control.value = toFieldValue(quantity, siValue);
  });
}

export function createBuildingForm(target) {
  const [timezone, timezones] = createTimezoneInput();
  const general = h(
    "div",
    { class: "fields wide" },
    createField("Name", createInput("name"), "Optional."),
    createField("Time zone", timezone),
    timezones,
  );
  const zones = createRepeatedRows("zone", (previousRow) => [
    createField("Zone id", createInput("id", { required: true, maxlength: 100 })),
    createField("Air handler", createInput("air_handler", { required: true, value: previousRow.air_handler ?? "ahu-1" })),
    createSizeField("Area", "area"),
    createSizeField("Maximum airflow", "flow"),
  ]);

  async function saveBuilding() {
    const id = await target.getId();
    const building = {
      ...omitNulls(getFormValues(general)),
      air_handlers: deriveAirHandlers(zones.getValues(), FIELD_NAMES[getUnitSystem()].flow),
      zones: zones.getValues(),
    };
    for (const [index, row] of zones.element.querySelectorAll(".repeated-row").entries()) {
      for (const control of row.querySelectorAll("[name]"))
        bindFieldPaths(control, () => [parseFieldPath(`zones[${index}].${control.name}`)]);
    }
    await createResource(buildApiPath(id), building);
    target.onSaved(id);
  }

  const sizingNote = "Each air handler is sized to the sum of its boxes.";
  return createForm(
    "Add the building",
    saveBuilding,
    general,
    h("fieldset", null, h("legend", null, "Zones"), zones.element),
    h("p", { class: "muted" }, sizingNote),
  );
}

function deriveAirHandlers(zones, flowField) {
  const totals = new Map();
  for (const zone of zones) totals.set(zone.air_handler, (totals.get(zone.air_handler) ?? 0) + zone[flowField]);
  return [...totals].map(([id, total]) => ({ id, [flowField]: Number(total.toPrecision(12)) }));
}
