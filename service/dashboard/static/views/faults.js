// The equipment faults of one building or of all buildings. The page prints as a report.

import { buildApiPath, deleteResource, downloadFile, getJson, postJson } from "../lib/api.js";
import { createTimeChart } from "../lib/chart.js";
import {
  h,
  loadStylesheet,
  renderBadge,
  renderCard,
  renderEmptyState,
  renderError,
  renderNotice,
  renderStat,
  renderTable,
  setChildren,
  showToast,
} from "../lib/dom.js";
import { createButton, createField, createForm, createInput } from "../lib/forms.js";
import { formatMessage } from "../lib/messages.js";
import { refreshPage } from "../lib/polling.js";
import { buildHandlerHref, buildPageHref, buildZoneHref } from "../lib/routes.js";
import { hasPermission } from "../lib/session.js";
import { formatDate, formatTimestamp, toEpochSeconds } from "../lib/time.js";
import {
  convertFromSi,
  formatCount,
  formatMoney,
  formatNumber,
  formatQuantity,
  getDecimals,
  getUnitSymbol,
  getUnitSystem,
  QUANTITY_BY_UNIT,
} from "../lib/units.js";
import { READING_FIELDS } from "../reading_fields.js";

await loadStylesheet("faults");

const STATES = { open: "Open", dismissed: "Dismissed", closed: "Closed" };
const PAGE_SIZE = 200;
const MAX_LISTED = 12;
const LINE_COLORS = ["black", "red", "blue", "green", "orange", "purple", "sky", "grey"];
const PANEL_TITLES = { temp: "Temperature", flow: "Airflow", percent: "Commands", pressure: "Pressure", flag: "State", power: "Power" };

export default async function showFaultsView(root, { buildingId, building, startPolling }) {
  const buildings = buildingId ? [{ ...building, id: buildingId }] : (await getJson("/v1/overview")).items;
  setChildren(root, !buildingId && h("h1", null, "Faults"), await createFaultReport({ buildingId, buildings, startPolling }));
}

/** Without `buildingId`, it covers all `buildings`. Resolves once the stored faults are shown. */
export async function createFaultReport({ buildingId, buildings, startPolling }) {
  const path = buildingId ? buildApiPath(buildingId, "faults") : "/v1/faults";
  const [status, totals, list, skipped] = [h("div", { role: "status" }), h("div"), h("div", { class: "column" }), h("div")];
  const view = { state: "open", limit: PAGE_SIZE, isExamining: false };
  // A card is replaced only when its fault changes, so that polling preserves its chart and input.
  const cards = new Map();

  function getCard(fault) {
    const json = JSON.stringify(fault);
    const previous = cards.get(fault.id);
    if (previous?.json !== json && !(previous?.element.querySelector("form") && previous.state === fault.state)) {
      const building = buildings.find(({ id }) => id === fault.building_id) ?? { id: fault.building_id };
      const element = createFaultCard(fault, building, !buildingId);
      element.querySelector("details").open = previous?.element.querySelector("details").open ?? false;
      cards.set(fault.id, { json, element, state: fault.state });
    }
    return cards.get(fault.id).element;
  }

  async function refreshFaults() {
    const { state, limit } = view;
    const page = await getJson(path, { state, limit });
    if (page.pending && !page.failure && !view.isExamining) examineReadings();
    const loadMore = () => selectView({ limit: Math.min(2 * limit, 10_000) });
    setChildren(status, buildingId && renderStatus(page, buildings[0].timezone));
    setChildren(totals, state === "open" && page.items.length > 0 && renderTotals(page));
    setChildren(
      list,
      page.items.length ? page.items.map(getCard) : !page.pending && renderCard(null, renderNoFaults(page, state)),
      page.next && h("div", { class: "actions no-print" }, createButton("Show more", loadMore)),
    );
    setChildren(skipped, state === "open" && page.skipped_checks?.length > 0 && renderSkippedChecks(page.skipped_checks));
  }

  async function examineReadings() {
    view.isExamining = true;
    // If this request fails, the next poll shows the stored failure or starts another.
    await getJson(path, { wait: true, limit: 1 }).catch(() => null);
    await refreshPage();
    view.isExamining = false;
  }

  function selectView(changes) {
    Object.assign(view, changes);
    for (const button of stateButtons) button.setAttribute("aria-pressed", String(button.textContent === STATES[view.state]));
    return refreshPage();
  }

  const stateButtons = Object.entries(STATES).map(([state, label]) =>
    createButton(label, () => selectView({ state, limit: PAGE_SIZE }), { "aria-pressed": state === view.state }),
  );
  const downloadCsv = () =>
    downloadFile(path, { state: view.state, format: "csv", units: getUnitSystem() === "us" ? "ip" : "si" }, "faults.csv");
  await startPolling(60, refreshFaults);
  return h(
    "div",
    { class: "column fault-report" },
    buildingId && h("h2", { class: "print-only" }, "Equipment faults"),
    h(
      "div",
      { class: "actions no-print" },
      h("div", { class: "segments", role: "group", "aria-label": "State" }, stateButtons),
      createButton("Download CSV", downloadCsv),
      createButton("Print the report", () => print()),
    ),
    status,
    totals,
    list,
    skipped,
  );
}

function renderStatus({ pending, failure, examined_until: examinedUntil }, timezone) {
  if (failure) return renderNotice("bad", `The last examination failed. ${failure}`);
  const examined = examinedUntil && `Readings are examined up to ${formatTimestamp(examinedUntil, timezone)}. `;
  return (examined || pending) && h("p", { class: "muted" }, examined, pending && "New readings are being examined…");
}

function renderNoFaults(page, state) {
  if (state !== "open") return renderEmptyState(`No fault has been ${state}.`);
  if (page.examined_until === null)
    return renderEmptyState("There are no readings to examine.", "Import a trend export, or connect the BMS.");
  return renderEmptyState("No fault is open.", "New readings are examined every hour.");
}

function renderTotals({ items, next }) {
  const costs = [...Map.groupBy(items, (fault) => fault.currency)].map(([currency, faults]) =>
    formatMoney(
      faults.reduce((sum, fault) => sum + fault.cost_per_day, 0),
      currency,
    ),
  );
  const countThreats = (threat) => formatNumber(items.filter((fault) => fault.threat === threat).length);
  return h(
    "div",
    { class: "stats" },
    renderStat("Open faults", formatNumber(items.length), next && "Only the costliest are counted"),
    renderStat("Energy cost a day", costs.join(" + ")),
    renderStat("Threaten comfort", countThreats("comfort")),
    renderStat("Threaten equipment", countThreats("equipment")),
  );
}

const listSome = (items, renderItem = (item) => item) => [
  items.slice(0, MAX_LISTED).map((item, index) => [index > 0 && ", ", renderItem(item)]),
  items.length > MAX_LISTED && ` and ${formatNumber(items.length - MAX_LISTED)} more`,
];

function renderSkippedChecks(checks) {
  const columns = [
    { label: "Check", cell: (check) => check.title },
    { label: "Needs", cell: (check) => check.needs.map((field) => READING_FIELDS[field].label).join("; ") },
    { label: "For", cell: (check) => listSome(check.ids) },
  ];
  const title = "Checks that could not run";
  return renderCard(
    title,
    h("p", { class: "muted" }, "Log these points to find more faults."),
    renderTable(columns, checks, { caption: title, stack: true }),
  );
}

function createFaultCard(fault, building, showsBuilding) {
  const { timezone, id: buildingId } = building;
  const { evidence, acknowledgement, dismissal } = fault;
  const path = buildApiPath(buildingId, "faults", fault.id);
  const equipmentHref = fault.zone ? buildZoneHref(buildingId, fault.zone) : buildHandlerHref(buildingId, fault.air_handler);
  const renderReview = (verb, review) =>
    review &&
    h("p", { class: "muted" }, `${verb} by ${review.by} on ${formatDate(review.time, timezone)}`, review.note ? `: ${review.note}` : ".");
  const facts = [
    `Since ${formatTimestamp(fault.since, timezone)}, last seen ${formatTimestamp(fault.last_seen, timezone)}.`,
    `It showed in ${formatNumber(evidence.hours)} of ${formatNumber(evidence.observed_hours)} hours, on ${formatCount(evidence.day_count, "day")}.`,
    evidence.conditions.length > 0 && `Guideline 36 fault conditions: ${evidence.conditions.join(", ")}.`,
    fault.discomfort_kh_per_day > 0 && `Discomfort: ${formatQuantity("discomfort", fault.discomfort_kh_per_day)} a day.`,
  ];
  const renderZoneLink = (zone) => h("a", { href: buildZoneHref(buildingId, zone) }, zone);
  const charts = h("div", { class: "column" });
  const showCharts = async () => {
    if (!charts.hasChildNodes())
      setChildren(charts, await getJson(`${path}/chart`).then((chart) => renderCharts(chart, fault, timezone), renderError));
  };
  return h(
    "article",
    { class: "card fault" },
    h(
      "header",
      null,
      h(
        "h3",
        null,
        showsBuilding && [h("a", { href: buildPageHref(buildingId, "faults") }, building.name || buildingId), " · "],
        h("a", { href: equipmentHref }, fault.zone ?? fault.air_handler),
        `: ${fault.title}`,
      ),
      renderStateBadge(fault, timezone),
      h("strong", { class: "cost" }, formatMoney(fault.cost_per_day, fault.currency), h("small", null, " a day")),
    ),
    h("p", null, formatMessage(fault.message_detail, timezone)),
    h("p", null, h("strong", null, "Remedy: "), formatMessage(fault.remedy_detail, timezone)),
    h("p", { class: "muted" }, facts.filter(Boolean).join(" ")),
    fault.air_handler &&
      fault.affected_zones.length > 0 &&
      h("p", { class: "muted" }, "Affects ", listSome(fault.affected_zones, renderZoneLink), "."),
    renderReview("Acknowledged", acknowledgement),
    renderReview("Dismissed", dismissal),
    h("details", { ontoggle: ({ target }) => target.open && showCharts() }, h("summary", null, "Chart of the points that show it"), charts),
    hasPermission("operate") && fault.state !== "closed" && createReviewControls(fault, path),
  );
}

function renderStateBadge(fault, timezone) {
  if (fault.repaired_at) return renderBadge(`Repaired ${formatDate(fault.repaired_at, timezone)}`, "good");
  if (fault.closed_at) return renderBadge("Withdrawn");
  return fault.threat && fault.state === "open" && renderBadge(`Threatens ${fault.threat}`, fault.threat === "equipment" ? "bad" : "warn");
}

function createReviewControls(fault, path) {
  const container = h("div", { class: "no-print" });
  const finishReview = (text) => {
    showToast(text);
    showButtons();
    return refreshPage();
  };
  const showForm = (label, route, field, successText) => {
    const submitReview = ({ text }) => postJson(`${path}/${route}`, { [field.name]: text ?? "" }).then(() => finishReview(successText));
    const input = createInput("text", { maxlength: 2000, required: field.name === "reason", "data-field": field.name });
    const form = createForm(label, submitReview, createField(field.label, input, field.hint));
    form.querySelector(".actions").append(createButton("Cancel", showButtons));
    setChildren(container, form);
    input.focus();
  };
  const note = { name: "note", label: "Note", hint: "Optional, such as a work order's number." };
  const reason = { name: "reason", label: "Reason", hint: "Alerts, plans and calibrations will then ignore this fault." };
  const restoreFault = () => deleteResource(`${path}/dismissal`).then(() => finishReview("The fault is open again."));

  function showButtons() {
    const buttons = fault.dismissal
      ? createButton("Restore", restoreFault)
      : [
          !fault.acknowledgement &&
            createButton("Acknowledge…", () => showForm("Acknowledge", "acknowledgement", note, "The fault was acknowledged.")),
          createButton("Dismiss…", () => showForm("Dismiss", "dismissal", reason, "The fault was dismissed.")),
        ];
    setChildren(container, h("div", { class: "actions" }, buttons));
  }
  showButtons();
  return container;
}

/** Renders one chart for each quantity among the fault's points. */
function renderCharts({ start, step_minutes: stepMinutes, series }, fault, timezone) {
  if (!series.length) return renderEmptyState("The readings that showed it are no longer stored.");
  const times = series[0].values.map((_, index) => toEpochSeconds(start) + 60 * stepMinutes * (index + 1));
  const byQuantity = Map.groupBy(series, ({ field }) => QUANTITY_BY_UNIT[READING_FIELDS[field].unit]);
  return [...byQuantity].map(([quantity, lines]) =>
    createTimeChart({
      title: PANEL_TITLES[quantity] ?? READING_FIELDS[lines[0].field].label,
      times,
      timezone,
      height: quantity === "flag" ? 110 : 170,
      unit: getUnitSymbol(quantity),
      decimals: getDecimals(quantity),
      fromZero: quantity !== "temp",
      sync: `fault-${fault.id}`,
      formatX: formatTimestamp,
      series: lines.map(({ field, id, values }, index) => ({
        label: READING_FIELDS[field].label + (id && id !== (fault.zone ?? fault.air_handler) ? `, ${id}` : ""),
        values: convertFromSi(quantity, values),
        color: LINE_COLORS[index % LINE_COLORS.length],
        dash: field.includes("setpoint"),
        width: 1.5,
      })),
    }),
  );
}
