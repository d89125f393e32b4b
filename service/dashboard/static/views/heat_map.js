// The zone-by-time heat map, with its scale, order and filter controls.

import { h, renderEmptyState, setChildren } from "../lib/dom.js";
import { createField, createInput, createSelect } from "../lib/forms.js";
import { buildZoneHref } from "../lib/routes.js";
import { compareNames } from "../lib/sortable_table.js";
import { formatTime } from "../lib/time.js";
import { formatCount, formatQuantity } from "../lib/units.js";
import { createHeatMapCanvas, MAX_VISIBLE_ROWS } from "./heat_map_canvas.js";
import { formatBand, formatViolation, getViolationK, SCALES } from "./heat_map_scales.js";
import { getStepTime } from "./timeline.js";
import { matchesSearch } from "./zones.js";

// Kept until reload, so that returning from a zone's view restores the controls.
const selectionsByBuilding = new Map();

/** Returns an empty element. `element.show(timeline)` renders it, preserving the user's selections. */
export function createHeatMap(buildingId) {
  let timeline;
  const controls = {
    scale: createSelect("scale", [
      ["band", "Against the band"],
      ["temp", "Temperature"],
      ["flow", "Airflow"],
    ]),
    order: createSelect("order", [
      ["worst", "Worst first"],
      ["name", "By name"],
      ["handler", "By air handler"],
    ]),
    handler: createSelect("handler", []),
    name: createInput("name", { type: "search", placeholder: "Part of a name", autocomplete: "off" }),
  };
  const fit = createInput("fit", { type: "checkbox" });
  const fields = { handler: createField("Air handler", controls.handler), fit: createField("Fit all in view", fit) };
  const toolbar = h(
    "div",
    { class: "heat-controls" },
    createField("Colour", controls.scale),
    createField("Order", controls.order),
    fields.handler,
    createField("Find a zone", controls.name),
    fields.fit,
  );
  const countLabel = h("span", { class: "muted", role: "status" });
  const legend = h("div", { class: "heat-legend" });
  const emptyState = renderEmptyState("No zone matches.", "Try a shorter name, or all air handlers.");
  const canvas = createHeatMapCanvas({
    describe: (zone, step) => describeCell(timeline, zone, step),
    open: (zone) => (location.hash = buildZoneHref(buildingId, zone.id)),
  });
  const title = h("div", null, h("b", null, "Zones by time "), countLabel);
  const element = h("div", { class: "heat column" }, title, toolbar, h("div", null, canvas, emptyState, legend));

  function drawHeatMap() {
    const selection = Object.fromEntries(Object.entries(controls).map(([name, control]) => [name, control.value]));
    selectionsByBuilding.set(buildingId, { ...selection, fit: fit.checked });
    const zones = selectZones(timeline, selection);
    const scale = SCALES[selection.scale](timeline);
    const totalText = formatCount(timeline.zones.length, "zone");
    countLabel.textContent = zones.length < timeline.zones.length ? `${zones.length} of ${totalText}` : totalText;
    canvas.hidden = legend.hidden = !zones.length;
    emptyState.hidden = zones.length > 0;
    fields.fit.hidden = timeline.zones.length <= MAX_VISIBLE_ROWS;
    canvas.show({ timeline, zones, scale, fit: fit.checked });
    setChildren(legend, [...scale.legend, ["No value", null, "missing"]].map(renderLegendItem));
  }

  toolbar.addEventListener("input", () => {
    canvas.scrollToTop();
    drawHeatMap();
  });
  element.show = (newTimeline) => {
    const savedSelection = selectionsByBuilding.get(buildingId);
    const handlers = [...new Set(newTimeline.zones.map((zone) => zone.air_handler))].sort(compareNames);
    if (handlers.length + 1 !== controls.handler.length) {
      const options = handlers.map((name) => h("option", { value: name }, name));
      setChildren(controls.handler, h("option", { value: "" }, "All"), options);
    }
    fields.handler.hidden = handlers.length < 2;
    if (!timeline && savedSelection) {
      for (const [name, control] of Object.entries(controls)) control.value = savedSelection[name];
      fit.checked = savedSelection.fit;
    }
    timeline = newTimeline;
    drawHeatMap();
  };
  return element;
}

function selectZones(timeline, selection) {
  const { name, handler, order } = selection;
  const zones = timeline.zones.filter((zone) => matchesSearch(zone, name) && (!handler || zone.air_handler === handler));
  const sumViolationsK = (zone) => zone.temp_c.reduce((sum, _, step) => sum + Math.abs(getViolationK(timeline, zone, step)), 0);
  const violationsByZone = new Map(zones.map((zone) => [zone, sumViolationsK(zone)]));
  const compareByOrder = {
    worst: (left, right) => violationsByZone.get(right) - violationsByZone.get(left),
    handler: (left, right) => compareNames(left.air_handler, right.air_handler),
    name: () => 0,
  }[order];
  return zones.sort((left, right) => compareByOrder(left, right) || compareNames(left.id, right.id));
}

const renderLegendItem = ([label, background, className = ""]) =>
  h("span", null, h("i", { class: className, style: background && { background } }), label);

/** Returns the lines of a cell's tooltip. */
function describeCell(timeline, zone, step) {
  const [temp, flow] = [zone.temp_c[step], zone.flow_percent[step]];
  const kind = step < timeline.now_step ? "measured" : "planned";
  const tempText =
    temp == null ? "No temperature" : `${formatQuantity("temp", temp)}, ${formatViolation(getViolationK(timeline, zone, step))}`;
  return [
    zone.id,
    `${formatTime(getStepTime(timeline, step), timeline.timezone)}, ${kind}`,
    `${tempText} (${formatBand(timeline, zone, step)})`,
    flow != null && `Airflow ${flow}% of its limit`,
    step === timeline.now_step && zone.reason.text,
  ].filter(Boolean);
}
