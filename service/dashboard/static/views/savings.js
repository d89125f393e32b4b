// The savings view: a trial's metered result. It prints as a report for the building's owner.

import { buildApiPath, getJson } from "../lib/api.js";
import { h, loadStylesheet, renderCard, renderEmptyState, renderNotice, renderStat, renderTable, setChildren } from "../lib/dom.js";
import { confirmAction, createButton } from "../lib/forms.js";
import { capitalize } from "../lib/messages.js";
import { buildPageHref } from "../lib/routes.js";
import { hasPermission } from "../lib/session.js";
import { formatDate, formatDay } from "../lib/time.js";
import { formatCount, formatMoney, formatNumber, formatQuantity } from "../lib/units.js";
import { createExpectedSavingCard } from "./expected_saving.js";
import { setMode } from "./mode.js";
import { renderSavingsPlot } from "./savings_plot.js";
import { getControllerName, loadTrialSchedule } from "./trial_schedule.js";

const REFRESH_S = 300;
const TONES = { saving: "good", loss: "bad", unclear: "warn", too_few_days: "info", no_gas_data: "warn" };
const FLAG_LABELS = {
  washout: "washout after a switch",
  out_of_trial: "in another mode",
  gap: "gap in a meter, or stuck readings",
  other_currency: "tariff in another currency",
  no_weather: "no outdoor temperature",
  event: "demand-response event",
  interrupted: "mode changed for a while",
  override: "setpoints held by an operator",
  not_followed: "setpoints not followed",
};
const COUNTED_FLAGS = ["interrupted", "override", "not_followed"];
const METHOD =
  "zoneflow and the building's own controls (the BMS) took turns, in blocks of days that were drawn " +
  "at random beforehand. Their metered days are compared for the same outdoor temperature and day " +
  "of the week. The day after each switch is not counted, since the building still holds heat from " +
  "the other controller. In 9 trials of 10, a 90% interval holds the true figure. The result is for " +
  "the weather of these days, and other seasons may differ.";

const formatLocalDate = (localDate) => formatDate(`${localDate}T12:00Z`, "UTC");

export default async function showSavingsView(root, page) {
  const { buildingId, part: trialNumber, startPolling, onLeave } = page;
  await loadStylesheet("savings");
  let [isOpen, expectedCard] = [true, null];
  onLeave(() => (isOpen = false));
  await startPolling(REFRESH_S, async () => {
    let result;
    // Each request does bounded work, so repeat it until no day is pending.
    while (isOpen) {
      result = await getJson(buildApiPath(buildingId, "savings"), { trial: trialNumber });
      if (!result.pending_days) break;
      setChildren(root, renderNotice("info", `Working out ${formatCount(result.pending_days, "more day")}…`));
    }
    if (!isOpen) return;
    if (!result.trial) {
      expectedCard ??= createExpectedSavingCard(page);
      return void setChildren(root, expectedCard, renderTrialPrompt(buildingId));
    }
    const [schedule, { trial: latest }] = await Promise.all([
      loadTrialSchedule(buildingId),
      getJson(buildApiPath(buildingId, "trial"), { days: 1 }),
    ]);
    const isLatest = result.trial.number === latest.number;
    setChildren(
      root,
      latest.number > 1 && renderTrialLinks(buildingId, latest, result.trial.number),
      renderReport(result),
      h("div", { class: "column no-print" }, isLatest && renderScheduleCard(buildingId, latest, schedule), renderAllDays(result)),
    );
  });
}

function renderTrialLinks(buildingId, latest, shownNumber) {
  const links = Array.from({ length: latest.number }, (_, index) => {
    const number = latest.number - index;
    const href = index ? buildPageHref(buildingId, "savings", number) : buildPageHref(buildingId, "savings");
    const suffix = index ? "" : latest.running ? " (running)" : " (latest)";
    return h("a", { href, "aria-current": number === shownNumber ? "page" : null }, `Trial ${number}${suffix}`);
  });
  return h("nav", { class: "tabs no-print", "aria-label": "Trials" }, links);
}

function renderTrialPrompt(buildingId) {
  const advice =
    "In a trial, zoneflow controls the building on some days and its BMS on the others, by a random " +
    "schedule that is shown here ahead of time. The meter then tells what zoneflow saves. A first " +
    "result takes about four weeks, and needs readings of the site's or the HVAC's power.";
  const startButton = createButton("Start a trial", () => setMode(buildingId, "trial"), { class: "primary" });
  return renderCard(
    null,
    renderEmptyState("No saving has been measured yet.", advice),
    hasPermission("operate") && h("div", { class: "actions centred" }, startButton),
  );
}

function renderReport(result) {
  const { days, trial, currency } = result;
  const countedDays = days.filter((day) => day.counted);
  const flaggedDays = renderFlaggedDays(days);
  const period = days.length
    ? `${formatLocalDate(days[0].date)} to ${formatLocalDate(days.at(-1).date)}`
    : `The first day is ${formatLocalDate(trial.first_day)}`;
  const dayCountsText = `${formatCount(result.days_on, "day")} counted under zoneflow and ${formatNumber(result.days_off)} under the BMS`;
  return [
    h(
      "div",
      { class: "heading" },
      h("div", null, h("h2", null, "The saving at the meter"), h("p", { class: "muted" }, `${period} · ${dayCountsText}`)),
      createButton("Print for the owner", () => print(), { class: "no-print" }),
    ),
    renderNotice(TONES[result.verdict], h("strong", null, result.summary)),
    result.energy_cost.saving != null && renderStats(result),
    countedDays.length > 0 && renderCard(null, renderSavingsPlot(countedDays, currency)),
    renderCard(
      "How it is measured",
      h("p", null, METHOD),
      h(
        "ul",
        null,
        result.notes.map((note) => h("li", null, note)),
      ),
    ),
    flaggedDays && renderCard("Days to know about", flaggedDays),
  ];
}

function renderStats({ energy_cost, energy_kwh, peak_kw, comfort, currency, includes_gas }) {
  const renderSavingStat = (label, { saving, low, high, baseline }, formatValue, decimals) => {
    if (saving == null) return renderStat(label, "–", "too few days");
    const share = baseline > 0 && `${formatNumber((100 * saving) / baseline, 1)}% of the BMS's ${formatValue(baseline)}`;
    const interval = `90% interval: ${formatNumber(low, decimals)} to ${formatNumber(high, decimals)}`;
    return renderStat(label, formatValue(saving), [h("div", null, interval), share]);
  };
  return h(
    "div",
    { class: "stats" },
    renderSavingStat(
      `${includes_gas ? "Energy" : "Electricity"} cost saved a day`,
      energy_cost,
      (value) => formatMoney(value, currency),
      2,
    ),
    renderSavingStat(`${includes_gas ? "Energy" : "Electricity"} saved a day`, energy_kwh, (kwh) => formatQuantity("energy", kwh), 0),
    renderSavingStat("Daily peak lowered by", peak_kw, (kw) => formatQuantity("power", kw), 1),
    renderStat("Discomfort a day, zoneflow", formatQuantity("discomfort", comfort.on_discomfort_kh), [
      h("div", null, `BMS: ${formatQuantity("discomfort", comfort.off_discomfort_kh)}`),
      "outside the band, all zones",
    ]),
  );
}

/** Renders one row per flag, with consecutive days merged into ranges. */
function renderFlaggedDays(days) {
  const isNextDay = (day, previousDay) => Date.parse(day.date) - Date.parse(previousDay.date) === 86_400_000;
  const formatRanges = (subset) => {
    const runs = [];
    for (const day of subset) {
      if (runs.length && isNextDay(day, runs.at(-1).at(-1))) runs.at(-1).push(day);
      else runs.push([day]);
    }
    const formatEndpoint = (day) => (days.length > 365 ? formatDate : formatDay)(`${day.date}T12:00Z`, "UTC");
    return runs.map((run) => formatEndpoint(run[0]) + (run.length > 1 ? ` to ${formatEndpoint(run.at(-1))}` : "")).join(", ");
  };
  const rows = Object.entries(FLAG_LABELS)
    .filter(([flag]) => flag !== "washout")
    .map(([flag, label]) => {
      const counted = COUNTED_FLAGS.includes(flag);
      return { label, counted, days: days.filter((day) => day.flags.includes(flag) && day.counted === counted) };
    })
    .filter((row) => row.days.length);
  const columns = [
    { label: "What happened", cell: ({ label }) => capitalize(label) },
    { label: "Counted", cell: (row) => (row.counted ? "Yes" : "No") },
    { label: "Days", cell: (row) => formatRanges(row.days) },
  ];
  return rows.length > 0 && renderTable(columns, rows, { caption: "Days to know about", stack: true });
}

function renderScheduleCard(buildingId, trial, schedule) {
  const stopTrial = () =>
    confirmAction({
      title: "Stop the trial?",
      content: h(
        "p",
        null,
        "The building goes to shadow mode, with the BMS on its own control. The result is kept, and the trial can go on later.",
      ),
      label: "Stop the trial",
      isDanger: true,
      action: () => setMode(buildingId, "shadow", ["trial"]),
    });
  const startNewTrial = async () => {
    const content = h(
      "p",
      null,
      `Trial ${trial.number} can then never go on. Its result stays on this page, under “Trial ${trial.number}”.`,
    );
    await confirmAction({ title: "Start a new trial?", content, label: "Start a new trial", action() {} });
    await setMode(buildingId, "trial", ["active", "shadow", "off"], { new_trial: true });
  };
  const stopButton = hasPermission("operate") && h("div", { class: "actions" }, createButton("Stop", stopTrial, { class: "danger" }));
  if (schedule) return renderCard("The days ahead", schedule, stopButton);
  const resumeButton = createButton("Go on with this trial", () => setMode(buildingId, "trial"));
  const newTrialButton = createButton("Start a new trial", startNewTrial);
  return renderCard(
    "The days ahead",
    h("p", null, "The building is not in trial mode, so no more days are being counted."),
    hasPermission("operate") && h("div", { class: "actions" }, resumeButton, newTrialButton),
  );
}

function renderAllDays({ days, currency }) {
  const buildNumericColumn = (label, cell) => ({ label, cell, numeric: true });
  const columns = [
    { label: "Day", cell: (day) => formatLocalDate(day.date) },
    { label: "Whose", cell: (day) => getControllerName(day.on) },
    buildNumericColumn("Outdoors", (day) => formatQuantity("temp", day.outdoor_temp_c)),
    buildNumericColumn("Energy cost", (day) => formatMoney(day.energy_cost, currency)),
    buildNumericColumn("Energy", (day) => formatQuantity("energy", day.energy_kwh)),
    buildNumericColumn("Peak", (day) => formatQuantity("power", day.peak_kw)),
    buildNumericColumn("Discomfort", (day) => formatQuantity("discomfort", day.discomfort_kh)),
    { label: "Counted", cell: (day) => [day.counted ? "Yes" : "No", ...day.flags.map((flag) => FLAG_LABELS[flag])].join(", ") },
  ];
  const dayTable = renderTable(columns, days.toReversed(), { caption: "Every day of the trial", stack: true });
  return days.length > 0 && renderCard(null, h("details", null, h("summary", null, "Every day of the trial"), dayTable));
}
