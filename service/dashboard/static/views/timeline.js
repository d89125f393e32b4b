// Converts a timeline response to chart specs, for the building, zone and air handler views.

import { createTimeChart } from "../lib/chart.js";
import { h, renderNotice } from "../lib/dom.js";
import { formatRelativeTime, toEpochSeconds } from "../lib/time.js";
import { convertFromSi, formatQuantity, getDecimals, getUnitSymbol } from "../lib/units.js";

export const REFRESH_S = 60;
export const SYNC_GROUP = "timeline";

export const hasValues = (values) => values.some((value) => value != null);

/** Returns the start of `step` in epoch seconds. */
export const getStepTime = (timeline, step) => toEpochSeconds(timeline.start) + 60 * timeline.step_minutes * step;

// Charts have a point at each step boundary, so n steps need n + 1 values.
export const padStepValues = (values) => [...values, values.at(-1)];
export const alignToStepEnds = (values) => [null, ...values];

/** Splits per-step `values` at now_step into a solid measured series and a dashed planned series. */
export function splitMeasuredAndPlanned(timeline, values, name, style) {
  const measured = padStepValues(values.slice(0, timeline.now_step));
  const planned = padStepValues(values.slice(timeline.now_step));
  const createNulls = (length) => Array(length).fill(null);
  const buildLabel = (kind) => (name ? `${name}, ${kind.toLowerCase()}` : kind);
  return [
    { ...style, label: buildLabel("Measured"), values: [...measured, ...createNulls(planned.length - 1)] },
    { ...style, label: buildLabel("Planned"), values: [...createNulls(measured.length - 1), ...planned], dash: true },
  ].map((series) => ({ step: true, ...series }));
}

/** Returns a chart spec with `series` converted to the user's units. Series with no values are omitted. */
export function buildChartSpec(title, quantity, series, options) {
  const nonEmptySeries = series.filter((line) => hasValues(line.values));
  return {
    title,
    unit: getUnitSymbol(quantity),
    decimals: getDecimals(quantity),
    series: nonEmptySeries.map((line) => ({ ...line, values: convertFromSi(quantity, line.values) })),
    ...options,
  };
}

export const METER_LABELS = { electric_kw: "HVAC electricity", site_kw: "Site electricity", gas_kw: "Gas" };

export const buildPriceChart = (timeline) => ({
  title: "Price",
  unit: timeline.currency ? `${timeline.currency}/kWh` : "per kWh",
  decimals: 3,
  height: 120,
  fromZero: true,
  advice: "No price is known. Post prices, or give the building a tariff.",
  series: [{ label: "Price", values: padStepValues(timeline.price_per_kwh), color: "orange", step: true, fill: true }].filter((line) =>
    hasValues(line.values),
  ),
});

/** Creates a container for one chart on the shared time axis. It shows `spec.advice` if there is no series. */
export function createChartSlot() {
  const slot = h("div", { class: "timeline-chart" });
  let chart = null;
  slot.show = (timeline, spec, eventLabel = "") => {
    if (!spec.series.length) {
      chart = null;
      const advice = spec.advice && h("p", { class: "muted" }, h("b", null, spec.title), " ", spec.advice);
      return slot.replaceChildren(advice ?? "");
    }
    const times = Array.from({ length: timeline.steps + 1 }, (_, step) => getStepTime(timeline, step));
    const spans = timeline.events.map(({ start, end }) => ({ start, end, label: eventLabel }));
    const fullSpec = { times, spans, now: timeline.now, timezone: timeline.timezone, sync: SYNC_GROUP, ...spec };
    if (chart) return chart.update(fullSpec);
    chart = createTimeChart(fullSpec);
    slot.replaceChildren(chart);
  };
  return slot;
}

export function renderPlanNotice({ plan }) {
  if (!plan) {
    const advice = "Until there is one, zones get their comfort bands and ventilation.";
    return renderNotice("warn", h("strong", null, "No plan covers now. "), advice);
  }
  const text = "The plan shown was made before the building's last change. The next will use it.";
  return plan.outdated && renderNotice("info", text);
}

export const formatAxisNote = (timeline) =>
  `Measured before now, planned after. Times are in ${timeline.timezone.replaceAll("_", " ")}. Drag to zoom.`;

/** Returns null if the zone's last temperature is too old, or comes from a faulty sensor. */
export const getCurrentTemp = (zone) => (zone.outside_k == null ? null : zone.latest_temp_c);

export const describeLastTemp = (zone, now) =>
  zone.latest_at ? `last ${formatQuantity("temp", zone.latest_temp_c)}, ${formatRelativeTime(zone.latest_at, now)}` : "none in a day";

export const getFanLabels = ({ run, running }) => ({
  command: run ? "Run" : "Left to the BMS",
  state: running == null ? "No reading" : running ? "Running" : "Stopped",
});
