// Imports a building from a box schedule or a building document.
// A `target` has `isNew`, `getId()`, which may throw, and `onSaved(id)`.

import { buildApiPath, createResource, Problem, postJson } from "../../lib/api.js";
import { h } from "../../lib/dom.js";
import { createField, createSelect } from "../../lib/forms.js";
import { formatWarnings } from "../../lib/messages.js";
import { createUnitAware } from "../../lib/unit_change.js";
import { convertToSi, formatCount, formatQuantity, setDefaultUnits } from "../../lib/units.js";
import { previewImport, previewMerge, renderMergePreview, saveWithReview } from "../settings/review.js";
import { createExpandableTable, createTimezoneInput, renderWarnings } from "./components.js";
import { createFileForm, FILE_OPTIONS } from "./file_form.js";

const ZONE_LIST_OPTIONS = {
  area_unit: { label: "Unit of area", values: ["m2", "ft2"] },
  flow_unit: { label: "Unit of flow", values: ["cfm", "L/s", "m3/h", "m3/s", "kg/s"] },
  reheat_unit: { label: "Unit of reheat", values: ["kW", "W", "MBH", "Btu/h"] },
  columns: { label: "Which column holds what", hint: "Such as id:Tag.", repeats: true },
  missing: { label: "Mark of a blank cell", hint: "Such as TBD.", repeats: true },
  ...FILE_OPTIONS,
};

const REPLACE_OPTION = { label: "Replace" };
const UPDATE_MODES = [
  ["false", "Merge: keep the zones that it lacks"],
  ["true", "Replace: remove the zones that it lacks"],
];

function buildSaveAction(target, save) {
  const saveBuilding = async () => {
    const id = await target.getId();
    await save(id);
    target.onSaved(id);
  };
  return { label: target.isNew ? "Add the building" : "Save as a new version", store: saveBuilding };
}

export function createZoneListImporter(target) {
  const [timezone, timezones] = createTimezoneInput();
  const postZones = (id, data, query) => postJson(buildApiPath(id, "imports", "zones"), data, query);
  const updateMode = createSelect("replace", UPDATE_MODES, {
    onchange: () => updateMode.form.checkValidity() && updateMode.form.requestSubmit(),
  });
  const fields = target.isNew ? [createField("Time zone", timezone), timezones] : createField("Merge or replace", updateMode);
  return createFileForm({
    hint: "CSV or xlsx with a row for each box, and headers such as Tag, AHU, Max CFM, Min CFM and MBH.",
    fields: h("div", { class: "fields wide" }, fields),
    options: ZONE_LIST_OPTIONS,
    autoPreview: true,
    async preview(data) {
      const buildingId = await target.getId();
      const update = !target.isNew && (await previewImport(buildingId, "zones", data, ({ building }) => building));
      const response = update ? update.response : await postZones(buildingId, data, { dry_run: true });
      const warnings = renderWarnings("How it was read", formatWarnings(response), { ...ZONE_LIST_OPTIONS, replace: REPLACE_OPTION });
      const content = [renderBuildingPreview(response.building), warnings, update && [h("h3", null, "What changes"), update.content]];
      return { content, ...buildSaveAction(target, update ? update.store : (id) => postZones(id, data)) };
    },
  });
}

export const createDocumentImporter = (target) =>
  createFileForm({
    hint: "A building document, which can also hold tariffs, schedules and walls.",
    accept: ".json,application/json",
    async preview(data) {
      const buildingId = await target.getId();
      const file = /** @type {File} */ (data.get("file"));
      const building = parseDocument(await file.text());
      if (target.isNew)
        return { content: renderBuildingPreview(building), ...buildSaveAction(target, (id) => createResource(buildApiPath(id), file)) };
      const reviewed = await previewMerge(buildingId, file);
      return { content: renderMergePreview(reviewed), ...buildSaveAction(target, (id) => saveWithReview(id, file, { reviewed })) };
    },
  });

// Validates only what the preview needs. The service validates the rest on save.
function parseDocument(text) {
  let building;
  try {
    building = JSON.parse(text);
  } catch (error) {
    throw new Problem({
      detail: `The file is not JSON: ${error.message}.`,
      remedy: "Correct it. For a spreadsheet, choose “A box schedule”.",
    });
  }
  const isObjectList = (items) => Array.isArray(items) && items.every((item) => item instanceof Object);
  if (isObjectList(building?.zones) && isObjectList(building.air_handlers)) return building;
  throw new Problem({
    detail: "The file is not a building document.",
    remedy: "It needs the lists `zones` and `air_handlers`, each of objects.",
  });
}

export function renderBuildingPreview(building) {
  const { name, timezone, zones, air_handlers: handlers } = building;
  setDefaultUnits(building);
  const getEstimateMark = (zone, name) => zone.estimated?.includes?.(name) && "≈ ";
  const buildQuantityColumn = (label, quantity, siField, usField) => ({
    label,
    numeric: true,
    cell: (zone) => [getEstimateMark(zone, siField), formatQuantity(quantity, zone[siField] ?? convertToSi(quantity, zone[usField], "us"))],
  });
  const columns = [
    { label: "Zone", cell: (zone) => [zone.id, zone.name && ` (${zone.name})`] },
    { label: "Air handler", cell: (zone) => [getEstimateMark(zone, "air_handler"), zone.air_handler] },
    buildQuantityColumn("Area", "area", "area_m2", "area_ft2"),
    buildQuantityColumn("Minimum airflow", "flow", "min_flow_kg_s", "min_flow_cfm"),
    buildQuantityColumn("Maximum airflow", "flow", "max_flow_kg_s", "max_flow_cfm"),
    buildQuantityColumn("Reheat", "heat", "reheat_max_kw"),
    { label: "Heat from", cell: (zone) => zone.reheat_max_kw !== 0 && (zone.reheat === "gas" ? "Boiler" : "Electricity") },
  ];
  const equipmentText = `${formatCount(zones.length, "zone")} on ${formatCount(handlers.length, "air handler")}`;
  return [
    h("p", null, name && `${name}: `, equipmentText, timezone && `, in ${timezone}`, "."),
    zones.some((zone) => zone.estimated?.length) && h("small", null, "≈ marks an estimate."),
    createUnitAware(() => createExpandableTable(columns, zones, "zone")),
  ];
}
