// Starts and polls calibrations, and selects the fit that the planner uses.

import { buildApiPath, getJson, postJson, putJson } from "../../lib/api.js";
import { h, renderBadge, renderCard, renderEmptyState, renderNotice, renderTable, setChildren, showToast } from "../../lib/dom.js";
import { createButton, createField, createInput } from "../../lib/forms.js";
import { localizeTimes } from "../../lib/messages.js";
import { refreshPage } from "../../lib/polling.js";
import { hasPermission } from "../../lib/session.js";
import { formatTimestamp } from "../../lib/time.js";
import { formatNumber, formatQuantity } from "../../lib/units.js";
import { renderFitReport, renderVerdictBadge } from "./fit_report.js";

const PAGE_SIZE = 10;
const STATUSES = {
  queued: ["Waiting", "info"],
  running: ["Running", "info"],
  too_little_data: ["Too little data", "warn"],
  failed: ["Failed", "bad"],
  interrupted: ["Interrupted", "warn"],
};
const isUnfinished = (run) => run.status === "queued" || run.status === "running";

export async function loadCalibrationCards(buildingId, { timezone }, { startPolling, onLeave }) {
  const path = buildApiPath(buildingId, "calibrations");
  const [state, actions, progress, list, report] = [1, 2, 3, 4, 5].map(() => h("div", { class: "column" }));
  const reportHeading = h("h2");
  const reportCard = renderCard(null, reportHeading, report);
  reportCard.tabIndex = -1;
  let [limit, selectedId, renderedId, renderedJson, timer] = [PAGE_SIZE, null, null, null, null];

  const [from, to] = ["first_day", "last_day"].map((name) => createInput(name, { type: "date", min: "1971-01-01", max: "2199-01-01" }));
  const dates = h(
    "div",
    { class: "fields" },
    createField("First day", from, "Leave blank for six weeks of readings."),
    createField("Last day", to, "Leave blank for the latest readings."),
  );
  const startCalibration = () => postJson(path, undefined, { start: from.value || null, end: to.value ? `${to.value}T23:59:59` : null });
  const startButton = createButton("Calibrate now", () => startCalibration().then((run) => selectRun(run.id)), { class: "primary" });

  function selectRun(id) {
    selectedId = id;
    return refreshPage();
  }

  const createFitSelector = (body, text) => async () => {
    await putJson(`${path}/in-use`, body);
    showToast(text);
    await selectRun(null);
    startButton.focus({ preventScroll: true });
  };

  function renderActions(run) {
    const showFit = async () => {
      await selectRun(run.id);
      reportCard.focus();
    };
    const useFit = createFitSelector({ calibration_id: run.id }, `Fit ${run.id} is in use from the next plan.`);
    return h(
      "div",
      { class: "actions" },
      createButton(`See fit ${run.id}`, showFit),
      hasPermission("operate") && !run.in_use && createButton(`Use fit ${run.id}`, useFit),
    );
  }

  const columns = [
    { label: "Started", cell: (run) => formatTimestamp(run.created_at, timezone) },
    {
      label: "Status",
      cell: (run) => [
        run.status === "done" ? renderVerdictBadge(run.verdict) : renderBadge(...STATUSES[run.status]),
        run.in_use && [" ", renderBadge("In use")],
      ],
    },
    { label: "Error a day ahead", numeric: true, cell: (run) => formatQuantity("tempDifference", run.day_ahead_error_k?.fit) },
    { label: "Outcome", cell: (run) => [run.scheduled && "Scheduled. ", localizeTimes(run.outcome ?? "")] },
    { label: "Fit", cell: (run) => run.status === "done" && renderActions(run) },
  ];

  function drawList({ items, next }, inUse) {
    const showMore = () => {
      limit += PAGE_SIZE;
      return refreshPage();
    };
    const clearFit = createFitSelector({ calibration_id: null }, "No fit is in use from the next plan.");
    const unpinFit = createFitSelector({ pinned: false }, "New fits may replace the model.");
    const buttons = [
      inUse.calibration_id != null && createButton("Use no fit", clearFit),
      inUse.pinned && createButton("Allow new fits", unpinFit),
    ];
    setChildren(state, h("p", null, describeModel(inUse)));
    setChildren(actions, h("div", { class: "actions" }, startButton, buttons));
    setChildren(
      list,
      items.length > 0
        ? renderTable(columns, items, { caption: "Calibrations", stack: true })
        : renderEmptyState("No calibration yet.", "Store a week or more of zone temperatures, flows and weather, then calibrate."),
      next && h("div", { class: "actions" }, createButton("Show earlier ones", showMore)),
    );
  }

  async function refreshCards() {
    const [page, inUse] = await Promise.all([getJson(path, { limit }), getJson(`${path}/in-use`)]);
    const [latest] = page.items;
    setChildren(progress, latest && renderLatestRun(latest));
    // Render only on a change, so that an error beside a button stays visible.
    const stateJson = JSON.stringify([page.items.map((run) => [run.id, run.status]), inUse]);
    if (stateJson !== renderedJson) drawList(page, inUse);
    renderedJson = stateJson;

    // A selected run that is unfinished or failed has no report, and an older one must not pass for it.
    const selectedRun = page.items.find((run) => run.id === selectedId);
    const defaultId = inUse.calibration_id ?? page.items.find((run) => run.status === "done")?.id;
    const reportId = selectedRun && selectedRun.status !== "done" ? null : (selectedId ?? defaultId);
    if (reportId != null && reportId !== renderedId) {
      setChildren(report, renderFitReport(await getJson(`${path}/${reportId}`), timezone));
      renderedId = reportId;
    }
    reportHeading.textContent = `Fit ${reportId}, ${reportId === inUse.calibration_id ? "in use" : "not in use"}`;
    reportCard.hidden = reportId == null;
    clearTimeout(timer);
    if (latest && isUnfinished(latest)) timer = setTimeout(refreshPage, 1000);
  }

  onLeave(() => clearTimeout(timer));
  reportCard.hidden = true;
  await startPolling(30, refreshCards);
  return [renderCard("Calibrate", state, hasPermission("operate") && [dates, actions], progress, list), reportCard];
}

const describeModel = ({ calibration_id: id, pinned }) => [
  id == null ? "Plans are made with the building's description and defaults. " : `Plans are made with fit ${id}. `,
  pinned && "That was chosen by hand, so new fits do not replace it. ",
  "A new fit is put in use only if it predicts better on days that were left out of it.",
];

function renderLatestRun(run) {
  if (isUnfinished(run)) {
    const text = run.status === "queued" ? "Waiting to start" : `Fitting: ${formatNumber(100 * run.progress)}%`;
    return renderNotice(
      "info",
      h("p", null, `${text}. You can leave this page meanwhile.`),
      h("progress", { value: run.progress, "aria-label": "Calibration" }),
    );
  }
  const missingItems = run.missing.map((text) => h("li", null, localizeTimes(text)));
  return missingItems.length > 0 && renderNotice("warn", h("strong", null, "More data is needed"), h("ul", null, missingItems));
}
