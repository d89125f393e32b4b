// A zone's view: the reason for its current setpoints, and its past day and plan.

import { buildApiPath, getJson } from "../lib/api.js";
import { h, loadStylesheet, renderCard, renderEmptyState, renderNotice, renderStat, setChildren } from "../lib/dom.js";
import { buildHandlerHref, buildPageHref, buildZoneHref } from "../lib/routes.js";
import { formatRelativeTime } from "../lib/time.js";
import { convertFromSi, formatNumber, formatQuantity } from "../lib/units.js";
import { formatBand, formatViolation } from "./heat_map_scales.js";
import { createOverridePanel } from "./overrides.js";
import {
  alignToStepEnds,
  buildChartSpec,
  buildPriceChart,
  createChartSlot,
  describeLastTemp,
  formatAxisNote,
  getCurrentTemp,
  hasValues,
  padStepValues,
  REFRESH_S,
  renderPlanNotice,
  splitMeasuredAndPlanned,
} from "./timeline.js";

const TONES = {
  box_limit: "warn",
  handler_limit: "warn",
  outside_band: "warn",
  fallback: "warn",
  held: "warn",
  off: "plain",
  empty: "plain",
};

export default async function showZoneView(root, { buildingId, part: zoneId, building, startPolling }) {
  await loadStylesheet("timeline");
  const zoneIndex = building.zones.findIndex((zone) => zone.id === zoneId);
  const allZones = h("a", { href: buildPageHref(buildingId, "zones") }, "All zones");
  if (zoneIndex < 0) return void setChildren(root, renderEmptyState(`The building has no zone “${zoneId}”.`, allZones));

  const renderNeighbourLink = (label, zone) => zone && h("a", { href: buildZoneHref(buildingId, zone.id), title: zone.id }, label);
  const top = h("div", { class: "column" });
  const note = h("p", { class: "muted" });
  const slots = Array.from({ length: 6 }, createChartSlot);
  const heading = h("div", { class: "heading" }, h("h2", null, "The past day and the plan"), note);
  const charts = renderCard(null, heading, slots);
  charts.hidden = true;
  const { name, air_handler: handler } = building.zones[zoneIndex];
  const subtitle = h("small", null, name && `${name}, `, "served by ", h("a", { href: buildHandlerHref(buildingId, handler) }, handler));
  const links = [
    renderNeighbourLink("‹ Previous", building.zones[zoneIndex - 1]),
    allZones,
    renderNeighbourLink("Next ›", building.zones[zoneIndex + 1]),
  ];
  setChildren(
    root,
    h(
      "div",
      { class: "heading" },
      h("h2", { class: "zone-name" }, zoneId, " ", subtitle),
      h("nav", { class: "row", "aria-label": "Zones" }, links),
    ),
    top,
    charts,
    createOverridePanel(buildingId, building, zoneId),
  );

  await startPolling(REFRESH_S, async () => {
    const timeline = await getJson(buildApiPath(buildingId, "timeline"), { zone: zoneId });
    const { cause, text } = timeline.zones[0].reason;
    const reason = renderNotice(TONES[cause] ?? "info", h("small", null, "Right now"), h("p", { class: "reason" }, text));
    setChildren(top, reason, timeline.plan && renderPlanNotice(timeline), h("div", { class: "stats" }, renderStats(timeline)));
    note.textContent = formatAxisNote(timeline);
    charts.hidden = false;
    const specBuilders = [buildTempChart, buildFlowChart, buildReheatChart, buildOccupancyChart, buildOccupiedChart, buildPriceChart];
    for (const [index, buildSpec] of specBuilders.entries()) slots[index].show(timeline, buildSpec(timeline), index ? "" : "Event");
  });
}

function renderStats(timeline) {
  const { detail, now_step: step } = timeline;
  const [zone] = timeline.zones;
  const violationK = zone.outside_k;
  const renderReadingStat = (label, quantity, latest, values) =>
    renderStat(
      label,
      formatQuantity(quantity, latest),
      values[step] == null ? null : `${formatQuantity(quantity, values[step])} planned next`,
    );
  const handler = timeline.air_handlers.find(({ id }) => id === zone.air_handler);
  const raised = zone.raised_minimum;
  const measuredCount = zone.latest.occupancy;
  const expectedText = formatNumber(detail.expected_occupancy[step]);
  return [
    getCurrentTemp(zone) == null
      ? renderStat("Temperature", "No valid reading", describeLastTemp(zone, timeline.now))
      : renderStat("Temperature", formatQuantity("temp", zone.latest_temp_c), `read ${formatRelativeTime(zone.latest_at, timeline.now)}`),
    renderStat("Comfort band", formatBand(timeline, zone, step), violationK == null ? null : formatViolation(violationK)),
    renderStat("Status", zone.occupied ? "Occupied" : "Unoccupied", handler.run ? "its fan is asked to run" : "its fan is left to the BMS"),
    renderReadingStat("Airflow", "flow", zone.latest.flow_kg_s, detail.flow_kg_s),
    raised &&
      renderStat(
        "Minimum for ventilation",
        formatQuantity("flow", raised.raised_to_kg_s),
        `at most; ${formatQuantity("flow", raised.scheduled_kg_s)} scheduled`,
      ),
    detail.reheat_max_kw > 0 && renderReadingStat("Reheat", "heat", detail.latest_reheat_kw, detail.reheat_kw),
    renderStat(
      "People",
      measuredCount == null ? expectedText : formatNumber(measuredCount),
      measuredCount == null ? "expected" : `${expectedText} expected`,
    ),
  ];
}

function buildTempChart(timeline) {
  const { detail, now_step: now } = timeline;
  const [zone] = timeline.zones;
  const temps = alignToStepEnds(zone.temp_c);
  // The plan's line starts from the last measured point, so that the two join.
  const planned = hasValues(zone.temp_c.slice(now)) ? temps.map((value, index) => (index >= now ? value : null)) : [];
  const setpointStyle = { step: true, dash: [2, 3], width: 1.25 };
  const getBmsSetpoints = (side) =>
    padStepValues(
      detail[`measured_${side}_setpoint_c`].map((value, index) => (detail[`${side}_setpoint_c`][index] == null ? value : null)),
    );
  const series = [
    { label: "Measured", values: temps.map((value, index) => (index <= now ? value : null)), color: "black", width: 2 },
    { label: "Planned", values: planned, color: "blue", dash: true, width: 2 },
    { label: "Cooling setpoint", values: padStepValues(detail.cooling_setpoint_c), color: "sky", ...setpointStyle },
    { label: "Heating setpoint", values: padStepValues(detail.heating_setpoint_c), color: "red", ...setpointStyle },
    { label: "Would cool at", values: padStepValues(detail.shadow_cooling_setpoint_c), color: "sky", ...setpointStyle },
    { label: "Would heat at", values: padStepValues(detail.shadow_heating_setpoint_c), color: "red", ...setpointStyle },
    { label: "BMS cools at", values: getBmsSetpoints("cooling"), color: "sky", step: true, width: 1 },
    { label: "BMS heats at", values: getBmsSetpoints("heating"), color: "red", step: true, width: 1 },
  ];
  const getBandEdge = (name) => convertFromSi("temp", padStepValues(timeline.bands[zone.band][name]));
  const bands = [{ label: "Band", low: getBandEdge("min_c"), high: getBandEdge("max_c") }];
  const advice = "None is measured or planned. Send this zone's temperature with the readings.";
  return buildChartSpec("Temperature", "temp", series, { height: 300, bands, advice });
}

function buildFlowChart(timeline) {
  const { detail } = timeline;
  const [zone] = timeline.zones;
  const series = splitMeasuredAndPlanned(timeline, detail.flow_kg_s, "", { color: "blue", fill: true });
  const limit = padStepValues(detail.flow_kg_s).map(() => zone.max_flow_kg_s);
  if (hasValues(detail.flow_kg_s)) series.push({ label: "Box limit", values: limit, color: "grey", dash: [2, 3], width: 1.25 });
  return buildChartSpec("Airflow", "flow", series, { height: 150, fromZero: true, advice: "None is measured or planned." });
}

function buildReheatChart(timeline) {
  const { reheat_kw: values, reheat_max_kw: rating } = timeline.detail;
  const series = values.some(Boolean) ? splitMeasuredAndPlanned(timeline, values, "", { color: "red", fill: true }) : [];
  const advice = rating > 0 ? "None is measured or planned." : "This zone's box has none.";
  return buildChartSpec("Reheat", "heat", series, { height: 120, fromZero: true, advice });
}

const buildOccupancyChart = ({ detail }) => ({
  title: "People",
  decimals: 0,
  height: 120,
  fromZero: true,
  series: [
    { label: "Counted", values: padStepValues(detail.measured_occupancy), color: "green", step: true, fill: true },
    { label: "Expected", values: padStepValues(detail.expected_occupancy), color: "grey", step: true, dash: true },
  ].filter((line) => hasValues(line.values)),
});

const buildOccupiedChart = ({ detail }) =>
  buildChartSpec(
    "Occupied",
    "flag",
    [{ label: "As read", values: padStepValues(detail.measured_occupied), color: "green", step: true, fill: true }],
    { height: 100, fromZero: true },
  );
