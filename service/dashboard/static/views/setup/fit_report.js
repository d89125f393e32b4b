// A calibration's report: how well it predicts each zone, and what it fitted.

import { createTimeChart } from "../../lib/chart.js";
import { h, renderBadge, renderNotice, renderStat } from "../../lib/dom.js";
import { formatWarnings, localizeTimes } from "../../lib/messages.js";
import { formatDate, toEpochSeconds } from "../../lib/time.js";
import { convertFromSi, formatCount, formatNumber, formatQuantity, getDecimals, getUnitSymbol } from "../../lib/units.js";
import { buildChartSpec, METER_LABELS, padStepValues } from "../timeline.js";
import { createExpandableTable, renderWarnings } from "./components.js";

/** @type {[field: string, label: string, quantity: string, decimals?: number][]} */
const THERMAL_PARAMETERS = [
  ["air_capacity_kj_k", "Air", "capacity"],
  ["mass_capacity_kj_k", "Structure", "capacity"],
  ["outdoor_conductance_kw_k", "To outdoors", "conductance"],
  ["mass_conductance_kw_k", "To structure", "conductance"],
  ["solar_aperture_m2", "Solar aperture", "area", 2],
  ["base_gain_kw", "Base gain", "power", 2],
  ["gain_per_person_kw", "Gain a person", "power", 3],
];

// From best to worst.
const VERDICTS = { good: ["Good", "good"], usable: ["Usable", "info"], poor: ["Poor", "bad"], not_fitted: ["Not fitted", "warn"] };
const getVerdictRank = ({ verdict }) => Object.keys(VERDICTS).indexOf(verdict);

export const renderVerdictBadge = (verdict) => renderBadge(...VERDICTS[verdict]);

function renderVerdictNotice({ verdict, next_step: nextStep, zones_by_verdict: counts }) {
  const [verdictLabel, tone] = VERDICTS[verdict];
  const zones = Object.entries(VERDICTS)
    .filter(([name]) => counts[name] > 0)
    .map(([name, [label]]) => `${formatNumber(counts[name])} ${label.toLowerCase()}`);
  return renderNotice(
    tone,
    h("strong", null, `This fit is ${verdictLabel.toLowerCase()}. Zones: ${zones.join(", ")}.`),
    h("p", null, localizeTimes(nextStep)),
  );
}

const formatErrorK = (kelvin) => formatQuantity("tempDifference", kelvin);

export function renderFitReport({ id, report, day_ahead_error_k: mean }, timezone) {
  const zones = Object.entries(report.zones)
    .map(([zone, { day_ahead_error_k: errors, ...rest }]) => ({ zone, ...rest, ...errors }))
    .sort((left, right) => getVerdictRank(right) - getVerdictRank(left) || (right.fit ?? -1) - (left.fit ?? -1));
  // At least 1 K, so that small errors look small.
  const fullBarK = zones.reduce((maxK, { fit }) => Math.max(maxK, fit), 1);
  const renderBar = ({ fit }) => h("span", { class: "bar", style: { width: `${(100 * (fit ?? 0)) / fullBarK}%` } });
  const errorColumns = [
    { label: "Zone", cell: (row) => row.zone },
    {
      label: "This fit",
      numeric: true,
      cell: (row) => h("div", { class: "error-bar" }, h("span", null, renderBar(row)), formatErrorK(row.fit)),
    },
    { label: "Model before", numeric: true, cell: (row) => formatErrorK(row.in_use) },
    { label: "Same as yesterday", numeric: true, cell: (row) => formatErrorK(row.same_as_yesterday) },
    {
      label: "Verdict",
      cell: (row) => [
        renderVerdictBadge(row.verdict),
        row.verdict !== "good" && h("small", { class: "next-step" }, localizeTimes(row.next_step)),
      ],
    },
  ];
  const valueColumns = [
    { label: "Zone", cell: (row) => row.zone },
    ...THERMAL_PARAMETERS.map(([name, label, quantity, decimals = getDecimals(quantity)]) => ({
      label: `${label}, ${getUnitSymbol(quantity)}`,
      numeric: true,
      cell: (row) => {
        const [value, deviation] = [row.thermal, row.thermal_sd].map((values) =>
          formatNumber(convertFromSi(quantity, values?.[name]), decimals),
        );
        if (row.at_bound?.includes(name)) return [value, " ", renderBadge("At limit", "warn")];
        return row.thermal_sd ? `${value} ± ${deviation}` : value;
      },
    })),
  ];
  const powerStats = Object.entries(report.power_error_kw ?? {})
    .filter(([, errors]) => errors.fit != null && (errors.fit || errors.in_use))
    .map(([meter, { fit, in_use: previous }]) =>
      renderStat(`Error in ${meter} power`, formatQuantity("power", fit, 2), `${formatQuantity("power", previous, 2)} before`),
    );
  const capacityStats = [
    ["Boiler capacity", report.boiler_max_kw],
    ...Object.entries(report.air_handlers).map(([handler, row]) => [`Cooling capacity of ${handler}`, row.cooling_max_kw]),
  ]
    .filter(([, limitKw]) => limitKw != null)
    .map(([label, limitKw]) => renderStat(label, formatQuantity("heat", limitKw), "Reached in the logs"));
  const method =
    `Fit ${id} used ${formatCount(report.days_fitted, "day")} of readings between ` +
    `${formatDate(report.start, timezone)} and ${formatDate(report.end, timezone)}. Errors are in ` +
    `zone temperature a day ahead, on ${formatCount(report.days_held_out, "day")} left out of it. Lower is better.`;
  return [
    renderVerdictNotice(report),
    h("p", null, method),
    h(
      "div",
      { class: "stats" },
      renderStat("This fit", formatErrorK(mean.fit), "Mean of the zones"),
      report.day_ahead_error_k.with_load_estimate != null &&
        renderStat("With load estimates", formatErrorK(report.day_ahead_error_k.with_load_estimate), "Corrected each day, as plans are"),
      renderStat("Model before", formatErrorK(mean.in_use), "In use at the time"),
      renderStat("Same as yesterday", formatErrorK(mean.same_as_yesterday), "A guess with no model"),
      powerStats,
      capacityStats,
    ),
    renderWarnings("What was found, assumed or left out", formatWarnings(report)),
    Object.entries(report.meters ?? {}).map(([name, meter]) => createMeterChart(name, meter, timezone)),
    h("h3", null, "By zone, worst first"),
    createExpandableTable(errorColumns, zones, "zone", { stack: true }),
    h("details", null, h("summary", null, "Fitted values"), createExpandableTable(valueColumns, zones, "zone")),
  ];
}

function createMeterChart(name, { fit, series }, timezone) {
  const errors = `CV(RMSE) ${formatNumber(fit.cv_rmse_percent, 0)}%, NMBE ${formatNumber(fit.nmbe_percent, 0)}%`;
  const lines = [
    { label: "Metered", values: padStepValues(series.metered_kw), color: "black", width: 1.25, step: true },
    { label: "Modelled", values: padStepValues(series.modelled_kw), color: "blue", dash: [5, 2], step: true },
    { label: "These zones' HVAC", values: padStepValues(series.hvac_kw), color: "grey", width: 1, step: true },
  ];
  const times = lines[0].values.map((_, step) => toEpochSeconds(series.start) + 60 * series.step_minutes * step);
  const title = `${METER_LABELS[name]} on the days left out: ${errors}`;
  return createTimeChart(
    buildChartSpec(title, name === "gas_kw" ? "heat" : "power", lines, { times, timezone, height: 140, fromZero: true }),
  );
}
