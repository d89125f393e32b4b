// A zone's or the building's measurements and setpoints over a range.

import { buildApiPath, getJson } from "../lib/api.js";
import { createTimeChart } from "../lib/chart.js";
import { h, renderEmptyState, renderError, setChildren } from "../lib/dom.js";
import { formatDuration, formatTimestamp, toEpochSeconds } from "../lib/time.js";
import { convertFromSi, getDecimals, getUnitSymbol, QUANTITY_BY_UNIT } from "../lib/units.js";
import { READING_FIELDS } from "../reading_fields.js";

const buildFlagPanel = (title, measuredField, sentField, sentLabel) => ({
  title,
  quantity: "flag",
  lines: [
    [measuredField, "Measured", { color: "black", step: true, fill: true }],
    [sentField, sentLabel, { color: "blue", dash: true, step: true, width: 1.25 }],
  ],
  height: 120,
});

// Each entry of `lines` is [field, label, style].
const buildStandardPanels = (zone) => [
  {
    title: zone ? "Temperature" : "Zone temperatures",
    quantity: "temp",
    lines: [
      ["temp_c", zone ? "Measured" : "Mean", { color: "black" }],
      !zone && ["highest_temp_c", "Highest", { color: "orange", width: 1 }],
      !zone && ["lowest_temp_c", "Lowest", { color: "sky", width: 1, dash: [2, 2] }],
      ["cooling_setpoint_c", "Cooling setpoint", { color: "blue", dash: true, step: true, width: 1.25 }],
      ["heating_setpoint_c", "Heating setpoint", { color: "red", dash: [10, 3, 2, 3], step: true, width: 1.25 }],
      ["measured_cooling_setpoint_c", "Cooling, as the BMS reports", { color: "green", step: true, width: 1 }],
      ["measured_heating_setpoint_c", "Heating, as the BMS reports", { color: "purple", step: true, width: 1 }],
    ],
    height: 220,
  },
  {
    title: "Air flow",
    quantity: "flow",
    lines: [
      ["flow_kg_s", "Measured", { color: "black" }],
      ["flow_setpoint_kg_s", "Setpoint", { color: "blue", dash: true, step: true, width: 1.25 }],
      ["measured_flow_setpoint_kg_s", "Setpoint, as the BMS reports", { color: "green", width: 1 }],
    ],
  },
  {
    title: zone ? "Reheat" : "Power",
    quantity: zone ? "heat" : "power",
    lines: [
      !zone && ["electric_kw", "HVAC electricity", { color: "blue", fill: true }],
      !zone && ["site_kw", "Site", { color: "black" }],
      !zone && ["gas_kw", "Gas", { color: "orange", dash: [2, 2] }],
      ["reheat_kw", "Reheat", { color: "red", dash: true }],
    ],
  },
  {
    title: "Valve and damper",
    quantity: "percent",
    lines: [
      ["reheat_percent", "Reheat valve", { color: "red" }],
      ["damper_percent", "Damper", { color: "blue", dash: true }],
    ],
    height: 120,
  },
  buildFlagPanel("Occupied", "measured_occupied", "occupied", "Sent"),
  buildFlagPanel("Fan running", "running", "run", "Asked to run"),
  { title: "People", lines: [["occupancy", "Counted", { color: "purple", fill: true, step: true }]], height: 120 },
  { title: "Outdoors", quantity: "temp", lines: [["outdoor_temp_c", "Measured", { color: "green" }]], height: 120 },
];

// Fields that are in a standard panel or deliberately omitted. Every other field gets its own panel.
const STANDARD_FIELDS = new Set(["solar_w_m2", ...buildStandardPanels(null).flatMap(({ lines }) => lines.map(([name]) => name))]);

const buildOtherPanels = () =>
  Object.entries(READING_FIELDS).flatMap(([field, { label, unit, averaging }]) => {
    const line = [field, "Measured", { color: "black", step: averaging === "held" }];
    return STANDARD_FIELDS.has(field) ? [] : [{ title: label, quantity: QUANTITY_BY_UNIT[unit], lines: [line], height: 120 }];
  });

export async function showCharts(container, buildingId, building, query, isCurrent) {
  container.setAttribute("aria-busy", true);
  const content = await getJson(buildApiPath(buildingId, "history", "chart"), query).then(
    (chart) => renderCharts(chart, building.timezone, query.zone),
    renderError,
  );
  if (isCurrent()) setChildren(container, content).removeAttribute("aria-busy");
}

function renderCharts({ start, step_minutes, sampled, series }, timezone, zone) {
  const stepSeconds = 60 * step_minutes;
  const panels = [...buildStandardPanels(zone), ...buildOtherPanels()]
    .map((panel) => ({ ...panel, lines: panel.lines.filter((line) => line && series[line[0]]) }))
    .filter((panel) => panel.lines.length);
  if (!panels.length) return renderEmptyState("Nothing was recorded in this range.", "Choose other dates or another zone.");
  const times = Object.values(series)[0].map((_, index) => toEpochSeconds(start) + index * stepSeconds);
  // Trim the axis to the times that have data.
  const recordedTimes = times.filter((_, index) => Object.values(series).some((values) => values[index] != null));
  const charts = panels.map(({ title, quantity, lines, height = 150 }) =>
    createTimeChart({
      title,
      times,
      timezone,
      height,
      unit: quantity ? getUnitSymbol(quantity) : "",
      decimals: quantity ? getDecimals(quantity) : 0,
      fromZero: quantity !== "temp",
      range: [recordedTimes[0], recordedTimes.at(-1) + stepSeconds],
      sync: "history",
      formatX: formatTimestamp,
      series: lines.map(([name, label, style]) => ({
        label,
        values: quantity ? convertFromSi(quantity, series[name]) : series[name],
        ...style,
      })),
    }),
  );
  const intervalText = step_minutes === 1440 ? "a day" : formatDuration(stepSeconds);
  const samplingNote = sampled && " It is taken from evenly spaced records, so short peaks may not show.";
  return [charts, h("p", { class: "muted" }, `Each point is the mean over ${intervalText}.`, samplingNote)];
}
