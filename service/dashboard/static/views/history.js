// The history view: costs, measurements and CSV exports for a date range.

import { buildApiPath, downloadFile, getJson } from "../lib/api.js";
import { h, loadStylesheet, renderCard, setChildren } from "../lib/dom.js";
import { createButton, createField, createForm, createInput, createSelect, toEquipmentOptions } from "../lib/forms.js";
import { formatIsoDate } from "../lib/time.js";
import { getUnitSystem } from "../lib/units.js";
import { showBills } from "./history_bills.js";
import { showCharts } from "./history_charts.js";
import { loadReport, showReport } from "./history_report.js";

const PRESETS = { Today: 1, "7 days": 7, "30 days": 30, "12 months": 365 };
const MAX_DAILY_RANGE_DAYS = 92;
const DAY_MS = 86_400_000;
const EXPORT_KINDS = { Measurements: "measurements", Setpoints: "setpoints", Forecasts: "forecasts" };

// Module state, so that the range survives the re-render after a change of units.
const selectionsByBuilding = new Map();

/** `date` is a local date of the building, as YYYY-MM-DD. */
const addDays = (date, days) => new Date(Date.parse(date) + days * DAY_MS).toISOString().slice(0, 10);
const toTimeRange = ({ from, to }) => ({ start: `${from}T00:00`, end: `${addDays(to, 1)}T00:00` });

export default async function showHistoryView(root, { buildingId, building, onLeave }) {
  await loadStylesheet("history");
  const today = await fetchToday(buildingId);
  if (!selectionsByBuilding.has(buildingId)) {
    selectionsByBuilding.set(buildingId, { from: addDays(today, -6), to: today, by: "day", zone: "" });
  }
  const selection = selectionsByBuilding.get(buildingId);
  const from = createInput("from", { type: "date", required: true, min: "1971-01-01", max: "2199-01-01" });
  const to = createInput("to", { type: "date", required: true, max: "2199-01-01" });
  const by = createSelect(
    "by",
    [
      ["day", "Day"],
      ["month", "Month"],
    ],
    { onchange: () => updateSelection({ by: by.value }) },
  );
  const zones = [["", "Whole building"], ...toEquipmentOptions(building.zones)];
  const zone = createSelect("zone", zones, { onchange: () => updateSelection({ zone: zone.value }, drawCharts) });
  const presets = Object.entries(PRESETS).map(([label, days]) =>
    h("button", { type: "button", onclick: () => selectDates(addDays(today, 1 - days), today) }, label),
  );
  const [report, charts] = [h("div", { class: "column report" }), h("div", { class: "column" })];
  const bills = h("div", { class: "column" });

  // A response is discarded after navigation, or after a newer request for the same section.
  const requestIds = { report: 0, bills: 0, charts: 0 };
  onLeave(() => Object.assign(requestIds, { report: NaN, bills: NaN, charts: NaN }));
  const startRequest = (section) => {
    const requestId = ++requestIds[section];
    return () => requestIds[section] === requestId;
  };
  const drawReport = () => showReport(report, buildingId, { ...toTimeRange(selection), by: selection.by }, startRequest("report"));
  const drawBills = () => showBills(bills, buildingId, toTimeRange(selection), startRequest("bills"));
  const drawCharts = () =>
    showCharts(charts, buildingId, building, { ...toTimeRange(selection), zone: selection.zone || null }, startRequest("charts"));

  async function drawAll() {
    await Promise.all([drawReport(), drawBills(), drawCharts()]);
  }

  function updateSelection(changes, redraw = drawAll) {
    Object.assign(selection, changes);
    if (!building.zones.some(({ id }) => id === selection.zone)) selection.zone = "";
    for (const control of [from, to, by, zone]) control.value = selection[control.name];
    to.min = selection.from;
    Object.values(PRESETS).forEach((days, index) => {
      const matches = selection.to === today && selection.from === addDays(today, 1 - days);
      presets[index].setAttribute("aria-pressed", matches);
    });
    return redraw();
  }

  function selectDates(firstDate, lastDate) {
    const isLong = addDays(firstDate, MAX_DAILY_RANGE_DAYS) < lastDate;
    return updateSelection({ from: firstDate, to: lastDate, by: isLong ? "month" : "day" });
  }

  from.addEventListener("change", () => (to.min = from.value));
  const dates = createForm("Show", (values) => void selectDates(values.from, values.to), createField("From", from), createField("To", to));
  setChildren(
    root,
    renderCard(
      null,
      h(
        "div",
        { class: "range" },
        h("div", { class: "segments", role: "group", "aria-label": "Range" }, presets),
        dates,
        createField("Totals by", by),
      ),
    ),
    report,
    bills,
    renderCard("Measurements and setpoints", h("div", { class: "fields" }, createField("Zone", zone)), charts),
    createDownloadCard(buildingId, selection),
  );
  await updateSelection({});
}

/** Fetches the building's date. With a simulated clock, that is the date of its latest reading. */
async function fetchToday(buildingId) {
  const emptyRange = { start: "2000-01-01T00:00", end: "2000-01-01T00:00" };
  const { time, timezone } = await getJson(buildApiPath(buildingId, "reports"), emptyRange);
  return formatIsoDate(time, timezone);
}

function createDownloadCard(buildingId, selection) {
  const buildFilename = (kind) => `${buildingId}-${kind}-${selection.from}-to-${selection.to}.csv`;
  const units = getUnitSystem() === "us" ? "ip" : "si";
  const downloadReport = async () => {
    const query = { ...toTimeRange(selection), by: selection.by };
    await loadReport(buildingId, query); // Computes all pending days before the export.
    await downloadFile(buildApiPath(buildingId, "reports"), { ...query, units, format: "csv" }, buildFilename("report"));
  };
  const createDownloader = (kind) => () => {
    const query = { ...toTimeRange(selection), zone: selection.zone || null, units, format: "csv" };
    return downloadFile(buildApiPath(buildingId, "history", kind), query, buildFilename(kind));
  };
  const buttons = Object.entries(EXPORT_KINDS).map(([label, kind]) => createButton(`${label} CSV`, createDownloader(kind)));
  return renderCard(
    "Download",
    h("p", { class: "muted" }, "Every record of the range and zone chosen above. Times are in UTC."),
    h("div", { class: "actions" }, createButton("Report CSV", downloadReport), buttons),
  );
}
