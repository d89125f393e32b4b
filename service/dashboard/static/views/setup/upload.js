// Uploads prices, weather or trend logs. A dry run is previewed first, to reveal a wrong unit or time zone.

import { buildApiPath, getJson, Problem, postJson } from "../../lib/api.js";
import { createTimeChart } from "../../lib/chart.js";
import { h, renderCard, showToast } from "../../lib/dom.js";
import { createField, createSelect, toEquipmentOptions } from "../../lib/forms.js";
import { formatNewWarnings, formatWarnings } from "../../lib/messages.js";
import { refreshPage } from "../../lib/polling.js";
import { buildPageHref, reloadView } from "../../lib/routes.js";
import { formatTimestamp } from "../../lib/time.js";
import { createUnitAware } from "../../lib/unit_change.js";
import { formatCount, formatNumber } from "../../lib/units.js";
import { createExpandableTable, createPanelSwitcher, renderWarnings } from "./components.js";
import { createFileForm, renderSuccess, TIME_OPTIONS } from "./file_form.js";
import { FORECAST_OR_MEASURED_SERIES, getDisplayFormat, getSeriesOptions, SERIES } from "./series.js";
import { renderTimePreview } from "./time_preview.js";
import { createTrendImporter } from "./trend_mapping.js";

const NEW_EXPORT = "A new trend export";
const OPTIONS = {
  column: { label: "Column of values", hint: "A header, a position or a JSON path." },
  unit: { label: "Unit", hint: "Such as EUR/MWh, degF or cfm." },
  year: { label: "Year", hint: "To place an EPW file in." },
  ...TIME_OPTIONS,
};

export async function loadUploadCard(buildingId, building) {
  const path = buildApiPath(buildingId, "imports");
  const { items: mappings } = await getJson(`${path}/mappings`);
  const series = createSelect("series", [...getSeriesOptions(), ["", "Many columns, by a mapping"]]);
  const zone = createSelect("zone", toEquipmentOptions(building.zones));
  const handler = createSelect("air_handler", toEquipmentOptions(building.air_handlers));
  const kind = createSelect("kind", [
    ["forecast", "A forecast"],
    ["measurement", "Measurements"],
  ]);
  const mapping = createSelect("mapping", [["", "None"], ...mappings]);
  const fields = h(
    "div",
    { class: "fields wide" },
    createField("It holds", series),
    createField("Zone", zone),
    createField("Air handler", handler),
    createField("The values are", kind),
    createField("Mapping", mapping, "Headers such as zones.east.temp_c need none."),
  );
  const trends = createTrendImporter({
    isNew: false,
    getId: () => buildingId,
    onSaved(_id, response, name) {
      if (![...mapping.options].some(({ value }) => value === name)) {
        mapping.append(h("option", { value: name }, name));
      }
      mapping.value = name;
      mapping.dispatchEvent(new Event("input", { bubbles: true }));
      if (!response.building) return refreshPage();
      showToast("The zones were added, and the readings stored.");
      return reloadView(); // The page's building lacks the new zones.
    },
  });

  function updateFields() {
    const toggleField = (control, isEnabled) => (control.disabled = control.parentElement.hidden = !isEnabled);
    for (const control of [zone, handler]) toggleField(control, SERIES[series.value]?.owner === control.name);
    toggleField(kind, FORECAST_OR_MEASURED_SERIES.includes(series.value));
    toggleField(mapping, !series.value);
  }
  series.addEventListener("change", updateFields);
  updateFields();

  async function previewUpload(data) {
    const dryRun = await postJson(path, data, { dry_run: true }).catch((error) => {
      if (error.field !== "series" || series.value) throw error;
      const remedy = `Choose a mapping, or have one proposed under “${NEW_EXPORT}”.`;
      throw new Problem({ detail: error.errors[0].detail, remedy });
    });
    const storeUpload = async () => {
      const response = await postJson(path, data);
      refreshPage();
      return [renderResult(response, buildingId), renderWarnings("Also note", formatNewWarnings(response, dryRun))];
    };
    const assumptions = renderWarnings("What was assumed", formatWarnings(dryRun), OPTIONS);
    return { content: [renderUploadPreview(dryRun, building), assumptions], label: "Store it", store: storeUpload };
  }

  const hint = "CSV, xlsx, JSON, Green Button XML, Zinc, EPW or a zip, as it came from the utility, the weather service or the BMS.";
  return renderCard(
    "Upload data",
    createPanelSwitcher("What to upload", [
      ["A series or a mapped export", createFileForm({ hint, fields, options: OPTIONS, preview: previewUpload })],
      [NEW_EXPORT, trends],
    ]),
  );
}

function renderResult(response, buildingId) {
  if (!response.stored) return renderSuccess("All of it was stored already, so nothing changed.");
  const plan = h("a", { href: buildPageHref(buildingId) }, "See the new plan");
  return renderSuccess(`Stored ${formatCount(response.stored, "record")}. `, response.plan_id != null && plan);
}

function renderUploadPreview(dryRun, building) {
  const { timezone } = building;
  const formatFirstValue = (column) => {
    const { unit, decimals, convert } = getDisplayFormat(column.series, building);
    return column.first ? `${formatNumber(convert(column.first.value), decimals)} ${unit}` : "–";
  };
  const formatMeaning = ({ series, zone, air_handler: handler, kind }) =>
    [SERIES[series].label, zone ?? handler, kind].filter(Boolean).join(" · ");
  const columns = [
    { label: "Column", cell: (column) => column.column },
    { label: "Read as", cell: formatMeaning },
    { label: "Unit in the file", cell: (column) => column.unit },
    { label: "First value", numeric: true, cell: formatFirstValue },
    { label: "Stored at", cell: ({ first }) => formatTimestamp(first?.stored_at ?? first?.time, timezone) },
    { label: "Values", numeric: true, cell: (column) => formatNumber(column.values) },
    { label: "Missing", numeric: true, cell: (column) => formatNumber(column.missing) },
  ];
  return [
    renderTimePreview(formatCount(dryRun.columns.length, "column"), dryRun, building),
    createUnitAware(() => [
      dryRun.points.length > 1 && createPreviewChart(dryRun, building),
      createExpandableTable(columns, dryRun.columns, "column", { stack: true }),
    ]),
  ];
}

function createPreviewChart({ points, columns: [{ series: name }] }, building) {
  const { unit, decimals, convert } = getDisplayFormat(name, building);
  const { label } = SERIES[name];
  const values = points.map((point) => convert(point.value));
  return createTimeChart({
    title: label,
    unit,
    decimals,
    timezone: building.timezone,
    times: points.map((point) => point.time),
    series: [{ label, values, step: name === "price_per_kwh" }],
    formatX: formatTimestamp,
  });
}
