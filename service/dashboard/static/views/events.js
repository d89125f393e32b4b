// Lists current and future demand-response events, with a form to add one.

import { buildApiPath, deleteResource, getJson, Problem, postJson } from "../lib/api.js";
import { h, renderBadge, renderCard, renderEmptyState, renderNotice, renderTable, setChildren, showToast } from "../lib/dom.js";
import { confirmAction, createButton, createField, createForm, createInput } from "../lib/forms.js";
import { formatMessage, formatWarnings } from "../lib/messages.js";
import { refreshPage, startPolling } from "../lib/polling.js";
import { hasPermission } from "../lib/session.js";
import { formatTime, toEpochSeconds } from "../lib/time.js";
import { convertToSi, formatMoney, formatNumber, formatQuantity, getUnitSymbol } from "../lib/units.js";

const REFRESH_S = 15;

export function createEventPanel(buildingId, building) {
  const list = h("div", { class: "column" });
  startPolling(REFRESH_S, async () => {
    const [events, plans] = await Promise.all([
      getJson(buildApiPath(buildingId, "events")),
      getJson(buildApiPath(buildingId, "plans"), { limit: 1 }),
    ]);
    setChildren(list, renderEventList(buildingId, building, events.items, plans.items[0]?.warning_details ?? []));
  });
  const addSection = hasPermission("operate") && [h("h3", { class: "add-heading" }, "Add an event"), createEventForm(buildingId, building)];
  return renderCard("Demand response", list, addSection);
}

function renderEventList(buildingId, building, items, warnings) {
  if (!items.length) {
    return renderEmptyState("No events ahead.", "An event caps the site's power, and the plan prepares for it.");
  }
  const formatLocalTime = (time) => formatTime(time, building.timezone);
  const cancelEvent = async (item) => {
    await deleteResource(buildApiPath(buildingId, "events", item.id));
    showToast("The event is cancelled.");
    await refreshPage();
  };
  const missedCaps = warnings.filter(({ code }) => code === "power_cap_missed");
  const renderStatus = (item) => {
    if (item.status === "in_force") return renderBadge("In force", "warn");
    const isPlanned = warnings.some(({ code, params }) => code === "event_in_plan" && params.id === item.id);
    return isPlanned ? renderBadge("In the plan", missedCaps.length ? "info" : "good") : renderBadge("Not yet planned");
  };
  const formatBand = ({ comfort_c: bounds }) => (bounds ? bounds.map((bound) => formatQuantity("temp", bound)).join(" to ") : "As usual");
  const createCancelButton = (item) => createButton("Cancel", () => cancelEvent(item), { "aria-label": `Cancel event ${item.id}` });
  const columns = [
    { label: "Status", cell: renderStatus },
    { label: "From", cell: (item) => formatLocalTime(item.start) },
    { label: "To", cell: (item) => formatLocalTime(item.end) },
    { label: "Site cap", cell: (item) => formatQuantity("power", item.power_cap_kw) },
    { label: "Agreed band", cell: formatBand },
    items.some((item) => item.note) && { label: "Note", cell: (item) => item.note || "–" },
    hasPermission("operate") && { label: "Action", cell: createCancelButton },
  ];
  const sortedEvents = items.toSorted((left, right) => toEpochSeconds(left.start) - toEpochSeconds(right.start));
  return [
    renderTable(columns.filter(Boolean), sortedEvents, { caption: "Events", stack: true }),
    missedCaps.map((detail) => renderNotice("warn", formatMessage(detail))),
  ];
}

function renderEventPreview(preview, { timezone }, capKw) {
  const { without_event: before, with_event: after, currency, peak_so_far_kw: meteredKw } = preview;
  const formatCost = (value) => formatMoney(value, currency);
  const formatPower = (value) => formatQuantity("power", value);
  const rows = [
    ["Energy cost", (plan) => formatCost(plan.energy_cost)],
    ["Added demand charge", (plan) => formatCost(plan.demand_cost)],
    ["Total cost", (plan) => formatCost(plan.cost)],
    ["Site peak", (plan) => formatPower(plan.peak_kw)],
    ["Site peak during the event", (plan) => formatPower(plan.event_peak_kw)],
    ["Discomfort", (plan) => formatQuantity("discomfort", plan.discomfort_kh)],
  ];
  const columns = [
    { label: "Planned", cell: ([label]) => label },
    { label: "Without it", numeric: true, cell: ([, format]) => format(before) },
    { label: "With it", numeric: true, cell: ([, format]) => format(after) },
  ];
  const extraCost = after.cost - before.cost;
  const share = before.cost > 0 ? ` (${formatNumber((100 * Math.abs(extraCost)) / before.cost)}%)` : "";
  const isCapMissed = preview.warning_details.some(({ code }) => code === "power_cap_missed");
  const summary = [
    Math.abs(extraCost) < 0.005 ? "It adds no cost." : `It ${extraCost > 0 ? "adds" : "saves"} ${formatCost(Math.abs(extraCost))}${share}.`,
    `The site's peak ${formatPower(before.peak_kw) === formatPower(after.peak_kw) ? "stays at" : `goes from ${formatPower(before.peak_kw)} to`} ${formatPower(after.peak_kw)}.`,
    isCapMissed && `The cap of ${formatPower(capKw)} cannot be met.`,
  ];
  const warnings = formatWarnings(preview);
  const meteredText = meteredKw > 0 && ` The billing period's peak so far is ${formatPower(meteredKw)}.`;
  return [
    renderNotice(
      isCapMissed || extraCost > 0.1 * Math.abs(before.cost) ? "warn" : "info",
      h("strong", null, summary.filter(Boolean).join(" ")),
    ),
    renderTable(columns, rows, { caption: "The event's effect" }),
    h(
      "small",
      null,
      `Two plans from ${formatTime(preview.start, timezone)} to ${formatTime(preview.end, timezone)}. Payments for the event are not counted.`,
      meteredText,
    ),
    warnings.length > 0 &&
      h(
        "details",
        null,
        h("summary", null, "The plan's warnings"),
        h(
          "ul",
          null,
          warnings.map((text) => h("li", null, text)),
        ),
      ),
  ];
}

function createEventForm(buildingId, building) {
  const warningsElement = h("div", { class: "column", role: "status" });
  async function submitEvent({ start, end, cap, low, high, note }, element) {
    setChildren(warningsElement);
    if ((low == null) !== (high == null)) {
      throw new Problem({
        detail: "The agreed band has only one end.",
        remedy: "Give both temperatures, or neither to keep the usual band.",
        field: low == null ? "low" : "high",
      });
    }
    const bandC = low == null ? null : [low, high].map((bound) => Number(convertToSi("temp", bound).toFixed(6)));
    const event = { start, end, power_cap_kw: cap, comfort_c: bandC, note: note ?? "" };
    const path = buildApiPath(buildingId, "events");
    // An event may be urgent, so a failed plan does not block it.
    const content = await postJson(`${path}/preview`, event).then(
      (preview) => renderEventPreview(preview, building, cap),
      (error) => (error.status >= 500 ? renderNotice("warn", `Its cost is unknown. ${error.message}`) : Promise.reject(error)),
    );
    const created = await confirmAction({ title: "Add this event?", content, label: "Add event", action: () => postJson(path, event) });
    element.reset();
    setChildren(
      warningsElement,
      formatWarnings(created).map((text) => renderNotice("warn", text)),
    );
    showToast("The event is added.");
    await refreshPage();
  }
  const createTimeInput = (name) => createInput(name, { type: "datetime-local", required: true });
  const createBoundField = (label, name) =>
    createField(
      `${label} (${getUnitSymbol("temp")})`,
      createInput(name, { "type": "number", "data-field": "comfort_c" }),
      "Optional. It only widens the band.",
    );
  const cap = createInput("cap", { type: "number", min: 0, required: true, "data-field": "power_cap_kw" });
  const fields = [
    createField("From", createTimeInput("start")),
    createField("To", createTimeInput("end")),
    createField("Site power cap (kW)", cap, "The HVAC and other load together."),
    createBoundField("Agreed lowest", "low"),
    createBoundField("Agreed highest", "high"),
    createField("Note (optional)", createInput("note", { maxlength: 200 })),
  ];
  return createForm("Preview event", submitEvent, h("div", { class: "fields" }, fields), warningsElement);
}
