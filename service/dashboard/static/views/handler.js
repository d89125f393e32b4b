// One air handler: its supply temperature, its hours and its zones.

import { buildApiPath, getJson } from "../lib/api.js";
import { h, loadStylesheet, renderCard, renderEmptyState, renderStat, setChildren } from "../lib/dom.js";
import { buildPageHref } from "../lib/routes.js";
import { createSortableTable } from "../lib/sortable_table.js";
import { formatDuration, formatTime } from "../lib/time.js";
import { convertFromSi, formatQuantity } from "../lib/units.js";
import {
  buildChartSpec,
  createChartSlot,
  formatAxisNote,
  getFanLabels,
  getStepTime,
  padStepValues,
  REFRESH_S,
  renderPlanNotice,
  splitMeasuredAndPlanned,
} from "./timeline.js";
import { buildZoneColumns } from "./zones.js";

export default async function showHandlerView(root, { buildingId, part: id, building, startPolling }) {
  await loadStylesheet("timeline");
  const allZonesLink = h("a", { href: buildPageHref(buildingId, "zones") }, "All air handlers and zones");
  const handler = building.air_handlers.find((candidate) => candidate.id === id);
  if (!handler) return void setChildren(root, renderEmptyState(`The building has no air handler “${id}”.`, allZonesLink));

  const [top, hours, note] = [h("div", { class: "column" }), h("ul"), h("p", { class: "muted" })];
  const [supply, running, flow, outdoorAir, pressure] = Array.from({ length: 5 }, createChartSlot);
  let now;
  const zones = createSortableTable(
    buildZoneColumns(buildingId, () => now),
    "Zones",
  );
  const title = h("h2", { class: "zone-name" }, id, " ", h("small", null, handler.name));
  const sections = [
    h("div", { class: "heading" }, title, allZonesLink),
    top,
    renderCard(
      null,
      h("div", { class: "heading" }, h("h2", null, "The past day and the plan"), note),
      supply,
      running,
      flow,
      outdoorAir,
      pressure,
    ),
    renderCard("Hours of running", hours),
    renderCard("Its zones", zones),
  ];

  await startPolling(REFRESH_S, async () => {
    const timeline = await getJson(buildApiPath(buildingId, "timeline"), { air_handler: id });
    const detail = timeline.air_handler_detail;
    now = timeline.now;
    if (!top.isConnected) setChildren(root, sections);
    note.textContent = formatAxisNote(timeline);
    setChildren(top, renderPlanNotice(timeline), h("div", { class: "stats" }, renderStats(timeline, id)));
    const buildChart = (name, quantity, values, style, options) =>
      buildChartSpec(name, quantity, splitMeasuredAndPlanned(timeline, values, "", style), {
        advice: "None is measured or planned.",
        ...options,
      });
    const [low, high] = detail.supply_limits_c.map((limit) => padStepValues(detail.running).fill(convertFromSi("temp", limit)));
    const bands = [{ label: "Allowed", low, high }];
    supply.show(timeline, buildChart("Supply air", "temp", detail.supply_temp_c, { color: "blue" }, { height: 220, bands }));
    running.show(
      timeline,
      buildChart("Fan running", "flag", detail.running, { color: "grey", fill: true }, { height: 100, fromZero: true }),
    );
    flow.show(timeline, buildChart("Airflow", "flow", detail.flow_kg_s, { color: "sky", fill: true }, { height: 150, fromZero: true }));
    for (const [slot, name, quantity, values] of [
      [outdoorAir, "Outdoor airflow", "flow", detail.outdoor_air_kg_s],
      [pressure, "Duct static pressure", "pressure", detail.duct_pressure_pa],
    ]) {
      if (values.some((value) => value != null))
        slot.show(timeline, buildChart(name, quantity, values, { color: "blue" }, { height: 150, fromZero: true }));
    }
    setChildren(
      hours,
      describeRunPeriods(timeline).map((text) => h("li", null, text)),
    );
    zones.show(timeline.zones.filter((zone) => zone.air_handler === id));
  });
}

const describeReading = (value) => (value == null ? "no reading in the past hour" : "as last read");

function renderStats(timeline, id) {
  const { air_handler_detail: detail, now_step: step } = timeline;
  const row = timeline.air_handlers.find((candidate) => candidate.id === id);
  const runtimeS = 60 * timeline.step_minutes * detail.running.slice(0, step).filter(Boolean).length;
  return [
    renderStat("Fan", getFanLabels(row).state, `zoneflow asks: ${getFanLabels(row).command.toLowerCase()}`),
    renderStat("Supply air", formatQuantity("temp", detail.latest.supply_temp_c), describeReading(detail.latest.supply_temp_c)),
    renderStat("zoneflow's setpoint", formatQuantity("temp", row.supply_temp_c), timeline.active ? "being sent" : "not being followed"),
    renderStat("Airflow", formatQuantity("flow", detail.latest.flow_kg_s), "the sum of its boxes"),
    row.reasons.outdoor_air && renderStat("Outdoor air setpoint", formatQuantity("flow", row.outdoor_air_kg_s), row.reasons.outdoor_air),
    row.reasons.duct_pressure &&
      renderStat("Duct pressure setpoint", formatQuantity("pressure", row.duct_pressure_pa), row.reasons.duct_pressure),
    renderStat("Ran in the past day", formatDuration(runtimeS)),
  ];
}

function describeRunPeriods(timeline) {
  const { running } = timeline.air_handler_detail;
  const formatStepTime = (step) => formatTime(getStepTime(timeline, step), timeline.timezone);
  const periods = [...running, 0].flatMap((value, start, values) => {
    if (!value || values[start - 1]) return [];
    const end = values.findIndex((isRunning, step) => step > start && !isRunning);
    const kind = end <= timeline.now_step ? "Ran" : start < timeline.now_step ? "Running" : "Planned";
    return `${kind} from ${formatStepTime(start)} ${end < timeline.steps ? `to ${formatStepTime(end)}` : "to the end of the plan"}`;
  });
  return periods.length ? periods : ["No running is measured or planned."];
}
