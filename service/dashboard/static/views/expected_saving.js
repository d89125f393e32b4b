// The expected saving: zoneflow's simulated operation compared with the BMS's.

import { buildApiPath, getJson } from "../lib/api.js";
import { createTimeChart } from "../lib/chart.js";
import { h, renderBadge, renderCard, renderEmptyState, renderNotice, renderStat, renderTable, setChildren } from "../lib/dom.js";
import { formatWarnings, localizeTimes } from "../lib/messages.js";
import { formatDate, toEpochSeconds } from "../lib/time.js";
import { formatMoney, formatNumber, formatQuantity } from "../lib/units.js";
import { buildChartSpec, METER_LABELS, padStepValues } from "./timeline.js";

const REFRESH_S = 300;
const CHARTS = [
  ["HVAC electricity", "power", "electric_kw"],
  ["Heat from gas", "heat", "gas_kw"],
  ["Zone temperature, the mean", "temp", "temp_c"],
  ["Airflow", "flow", "flow_kg_s"],
  ["Supply air, the mean", "temp", "supply_temp_c"],
];
const MEASURE_LABELS = {
  schedule: "Schedule and setpoints",
  minimum_airflow: "Minimum airflow",
  outdoor_air: "Outdoor air",
  supply_air_reset: "Supply air reset",
  duct_pressure: "Duct pressure reset",
  load_shifting: "Load shifting and early starts",
};
const formatPercent = (share) => `${formatNumber(100 * share, 0)}%`;
const formatMeterEnergy = (name, kwh) => formatQuantity(name === "gas_kw" ? "gas" : "energy", kwh);
const METER_COLUMNS = [
  { label: "Meter", cell: ({ name }) => METER_LABELS[name] },
  { label: "Metered", numeric: true, cell: (row) => formatMeterEnergy(row.name, row.metered_kwh) },
  { label: "Modelled under the BMS", numeric: true, cell: (row) => formatMeterEnergy(row.name, row.modelled_kwh) },
  { label: "Daily CV(RMSE)", numeric: true, cell: (row) => `${formatNumber(row.daily_cv_rmse_percent, 0)}%` },
];

export function createExpectedSavingCard({ buildingId, building: { timezone }, startPolling, onLeave }, onDone) {
  const body = h("div", { class: "column" });
  let isOpen = true;
  onLeave(() => (isOpen = false));
  startPolling(REFRESH_S, async () => {
    let response;
    while (isOpen) {
      response = await getJson(buildApiPath(buildingId, "expected-saving"));
      if (response.status !== "running") break;
      const progressBar = h("progress", { value: response.progress, "aria-label": "Expected saving" });
      setChildren(
        body,
        renderNotice("info", h("p", null, "Running the logged days again. You can leave this page meanwhile."), progressBar),
      );
      await new Promise((resolve) => setTimeout(resolve, 500));
    }
    if (!isOpen) return;
    const { estimate, missing } = response;
    setChildren(
      body,
      estimate ? renderComparison(estimate, timezone) : renderEmptyState("There is no estimate yet.", localizeTimes(missing.join(" "))),
    );
    onDone?.();
  });
  return renderCard(["Expected saving ", renderBadge("An estimate", "info")], body);
}

function renderComparison(estimate, timezone) {
  const { bms, plan, saving, currency, start, end } = estimate;
  const periodText = `${formatDate(start, timezone)} to ${formatDate(toEpochSeconds(end) - 1, timezone)}`;
  const share = saving.share == null ? null : `${formatPercent(Math.abs(saving.share))} of the HVAC's cost`;
  const shareRange = share && `${formatPercent(saving.share_low)} to ${formatPercent(saving.share_high)}`;
  const meters = Object.entries(estimate.meters).map(([name, meter]) => ({ name, ...meter }));
  const formatCost = (value) => formatMoney(value, currency);
  const rows = [
    ["Energy charges", (result) => formatCost(result.cost.energy)],
    ["Demand charges, these days' share", (result) => formatCost(result.cost.demand)],
    ["Electricity", (result) => formatQuantity("energy", result.electric_kwh)],
    bms.undocumented_electric_kwh && ["Of that, for other zones", (result) => formatQuantity("energy", result.undocumented_electric_kwh)],
    ["Gas", (result) => formatQuantity("gas", result.gas_kwh)],
    bms.undocumented_gas_kwh && ["Of that, for other zones", (result) => formatQuantity("gas", result.undocumented_gas_kwh)],
    ["Peak", (result) => formatQuantity("power", result.peak_kw)],
    ["Discomfort, over occupied zones", (result) => formatQuantity("discomfort", result.discomfort_kh)],
  ].filter(Boolean);
  const columns = [
    { label: periodText, cell: ([label]) => label },
    { label: "The BMS", numeric: true, cell: ([, formatCell]) => formatCell(bms) },
    { label: "zoneflow", numeric: true, cell: ([, formatCell]) => formatCell(plan) },
  ];
  const measureColumns = [
    { label: "Measure, added in this order", cell: ([name]) => MEASURE_LABELS[name] ?? "Total" },
    { label: "Saving", numeric: true, cell: ([, cost]) => formatCost(cost) },
  ];
  const measures = [...Object.entries(saving.measures).filter(([, cost]) => cost), ["total", saving.cost]];
  const discomfortChange = formatQuantity("discomfort", Math.abs(saving.discomfort_change_kh));
  return [
    h(
      "div",
      { class: "stats" },
      renderStat(saving.cost < 0 ? "Estimated loss" : "Estimated saving", formatCost(Math.abs(saving.cost)), share),
      renderStat("The saving's 90% interval", `${formatCost(saving.cost_low)} to ${formatCost(saving.cost_high)}`, shareRange),
      renderStat(saving.discomfort_change_kh > 0 ? "More discomfort" : "Less discomfort", discomfortChange, "in occupied zones"),
      renderStat("As the BMS ran it", formatCost(bms.cost.total), periodText),
      renderStat("As zoneflow would have", formatCost(plan.cost.total), "on the same days"),
    ),
    h("p", { class: "muted" }, estimate.basis),
    formatWarnings(estimate).map((text) => renderNotice("warn", text)),
    renderTable(measureColumns, measures, { caption: "The saving by measure" }),
    saving.ventilation_cost >= 0.01 &&
      h("p", null, `The saving is net of ${formatCost(saving.ventilation_cost)} for required ventilation that the BMS did not give.`),
    renderTable(columns, rows, { caption: "The BMS and zoneflow" }),
    meters.length > 0 && renderTable(METER_COLUMNS, meters, { caption: "The baseline and the meters" }),
    CHARTS.map((definition) => createComparisonChart(estimate, timezone, ...definition)),
  ];
}

function createComparisonChart(estimate, timezone, title, quantity, name) {
  const [bms, plan] = [estimate.bms, estimate.plan].map((result) => padStepValues(result.series[name]));
  if (![...bms, ...plan].some(Boolean)) return null;
  const metered = name === "electric_kw" ? padStepValues(estimate.metered_electric_kw) : [];
  const series = [
    { label: "Metered", values: metered, color: "grey", width: 1, dash: [2, 3], step: true },
    { label: "The BMS", values: bms, color: "black", width: 1.25, step: true },
    { label: "zoneflow", values: plan, color: "blue", dash: [5, 2], step: true },
  ];
  const times = bms.map((_, step) => toEpochSeconds(estimate.start) + 60 * estimate.step_minutes * step);
  const options = { times, timezone, height: 140, fromZero: quantity !== "temp", sync: "expected" };
  return createTimeChart(buildChartSpec(title, quantity, series, options));
}
