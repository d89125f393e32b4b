// The content of each set-up step. A renderer takes the page, plus `goToNextStep()`, `getChecks()` and `refreshProgress()`.

import { buildApiPath } from "../../lib/api.js";
import { h, renderCard, setChildren, showToast } from "../../lib/dom.js";
import { createButton, createForm } from "../../lib/forms.js";
import { buildPageHref } from "../../lib/routes.js";
import { canManageKeys, hasPermission } from "../../lib/session.js";
import { retainContent } from "../../lib/unit_change.js";
import { getUnitSystem } from "../../lib/units.js";
import { createExpectedSavingCard } from "../expected_saving.js";
import { createFaultReport } from "../faults.js";
import { renderChecks, setMode } from "../mode.js";
import { createFieldLens, createItemsLens, openDraft } from "../settings/draft.js";
import { createSchemaFields } from "../settings/fields.js";
import { issueKey } from "../settings/keys.js";
import { createZoneListImporter, renderBuildingPreview } from "./building_import.js";
import { loadCalibrationCards } from "./calibration.js";
import { createPanelSwitcher } from "./components.js";
import { createWeatherForm, fetchWeatherFeed } from "./feeds.js";
import { STEPS } from "./step_list.js";
import { createTariffImporter } from "./tariff_import.js";
import { createTrendImporter } from "./trend_mapping.js";

const SAVE_LABEL = "Save and go on";
const DEFAULT_SCHEDULE = { days: ["mon", "tue", "wed", "thu", "fri"], start: "07:00", end: "18:00" };
const DEFAULT_TEMPS = {
  si: { suffix: "_c", occupied: [21, 24], unoccupied: [15, 30], supply_temp_range: [13, 18] },
  us: { suffix: "_f", occupied: [70, 75], unoccupied: [60, 85], supply_temp_range: [55, 65] },
};

const renderIntro = (...children) => h("p", { class: "lead" }, children);
const renderSettingsLink = (buildingId, section) => h("a", { href: buildPageHref(buildingId, "settings", section) }, "Settings");

/** Returns the result of `create()` for an operator, retained across a change of units. */
const createOperatorContent = (key, create) => hasPermission("operate") && retainContent(key, create);

/** Returns a form that saves `draft`, or for a viewer only its disabled fields. */
const createDraftForm = (draft, onSaved, ...fields) =>
  hasPermission("operate")
    ? createForm(SAVE_LABEL, () => draft.save().then(onSaved), fields)
    : h("fieldset", { disabled: true, class: "column" }, fields);

const buildImportTarget = ({ buildingId, goToNextStep, refreshProgress }, successText) => ({
  isNew: false,
  getId: () => buildingId,
  onSaved(_id, trends) {
    showToast(successText);
    // Stay on this step if the import returned warnings that the preview did not.
    return trends?.imported.warnings.some((warning) => !trends.warnings.includes(warning)) ? refreshProgress() : goToNextStep();
  },
});

const renderFilesStep = (step) =>
  renderCard(
    STEPS.files,
    renderBuildingPreview(step.building),
    createOperatorContent("files", () => [
      h("h3", null, "Load the schedule again"),
      renderIntro(
        "It updates the boxes' sizes, and keeps their other settings. Single values are changed under ",
        renderSettingsLink(step.buildingId, "zones"),
        ".",
      ),
      createZoneListImporter(buildImportTarget(step, "The boxes were saved.")),
    ]),
  );

const renderTrendsStep = (step) =>
  renderCard(
    STEPS.trends,
    renderIntro(
      "Export two to four weeks from the BMS: each box's temperature, airflow and reheat valve, the supply and outdoor " +
        "air temperatures, and a power meter if there is one. Keep the BMS's own point names.",
    ),
    createOperatorContent("trends", () => createTrendImporter(buildImportTarget(step, "The trends were stored."))),
  );

const renderFaultsStep = async ({ buildingId, building, startPolling }) => [
  renderCard(
    STEPS.faults,
    renderIntro("Found in the trends alone. They are examined and priced again once the hours, the tariff and the calibration are in."),
  ),
  await createFaultReport({ buildingId, buildings: [{ ...building, id: buildingId }], startPolling }),
];

const renderWeatherStep = async (step) =>
  renderCard(
    STEPS.weather,
    renderIntro("Plans need a weather forecast, which is fetched every hour from now on."),
    await createOperatorContent("weather", async () =>
      createWeatherForm(step, SAVE_LABEL, step.goToNextStep, await fetchWeatherFeed(step.buildingId)),
    ),
  );

/** Writes the default for `name` where the document has no value, for the user to confirm. */
function prefillTemps(lens, name, shouldSkip = (_node) => false) {
  const defaults = DEFAULT_TEMPS[getUnitSystem()];
  const isSet = (node) => node?.[`${name}_c`] || node?.[`${name}_f`] || shouldSkip(node);
  lens.write((node) => (isSet(node) ? node : { ...node, [name + defaults.suffix]: defaults[name] }));
}

const createHandlersLens = (draft) => createItemsLens(createFieldLens(draft, "air_handlers"), () => true);

function prefillHours(draft) {
  if (draft.read()[0].occupancy_schedule || !hasPermission("operate")) return;
  createFieldLens(draft, "occupancy_schedule").write(() => [DEFAULT_SCHEDULE]);
  for (const band of ["occupied", "unoccupied"]) prefillTemps(createFieldLens(draft, "comfort"), band);
  prefillTemps(createHandlersLens(draft), "supply_temp_range", (handler) => handler.supply_temp_c ?? handler.supply_temp_f);
}

function prefillCurrency(draft) {
  if (getUnitSystem() !== "us" || !hasPermission("operate")) return;
  createFieldLens(createFieldLens(draft, "tariff"), "currency").write((currency) => currency ?? "USD");
}

function renderHoursStep({ buildingId, building, goToNextStep }) {
  const draft = openDraft("hours", buildingId, building, prefillHours);
  const [comfort, handlers] = [createFieldLens(draft, "comfort"), createHandlersLens(draft)];
  return renderCard(
    STEPS.hours,
    renderIntro(
      "These apply to every zone. Give the hours when people are in, not the fans' hours. Zones that differ are set under ",
      renderSettingsLink(buildingId, "zones"),
      ".",
    ),
    createDraftForm(
      draft,
      goToNextStep,
      createSchemaFields("Comfort", comfort, ["occupied_c", "standby_c", "unoccupied_c"]),
      createSchemaFields("Building", draft, ["occupancy_schedule"]),
      createSchemaFields("Building", draft, ["holidays"]),
      h("h3", null, "Air handlers"),
      createSchemaFields("AirHandler", handlers, ["supply_temp_range_c", "duct_pressure_range_pa"]),
      building.air_handlers.map(({ id }) => [
        h("h3", null, `Outdoor air of ${id}`),
        createSchemaFields(
          "AirHandler",
          createItemsLens(createFieldLens(draft, "air_handlers"), (handler) => handler.id === id),
          ["min_outdoor_air_kg_s", "outdoor_air_range_kg_s"],
        ),
      ]),
    ),
  );
}

function renderTariffStep({ buildingId, building, goToNextStep }) {
  const draft = openDraft("tariff", buildingId, building, prefillCurrency);
  const names = ["currency", "price_per_kwh", "demand_charge_per_kw", "gas_price_per_kwh", "time_of_use"];
  const form = createDraftForm(draft, goToNextStep, createSchemaFields("Tariff", createFieldLens(draft, "tariff"), names));
  const importer = createOperatorContent("tariff", () => createTariffImporter(buildingId, goToNextStep));
  return renderCard(
    STEPS.tariff,
    renderIntro(
      "Take these from a recent bill. A separate supply price, ratchets and further demand charges are under ",
      renderSettingsLink(buildingId, "tariff"),
      ".",
    ),
    importer
      ? createPanelSwitcher("The tariff's source", [
          ["From a bill", form],
          ["From the Utility Rate Database", importer],
        ])
      : form,
  );
}

const renderCalibrationStep = (step) => loadCalibrationCards(step.buildingId, step.building, step);

const renderSavingStep = (step) => createExpectedSavingCard(step, step.refreshProgress);

function renderBmsStep({ buildingId, startPolling, getChecks }) {
  const [result, state] = [h("div", { role: "status" }), h("div")];
  const issueBmsKey = async () =>
    setChildren(result, await issueKey({ role: "bms", name: `BMS of ${buildingId}`, buildings: [buildingId] }));
  const renderUrl = (path) => h("code", null, new URL(`.${path}`, document.baseURI).href);
  const renderMethod = (title, ...children) => h("li", null, h("strong", null, title), " ", children);
  startPolling(10, () => setChildren(state, renderChecks(getChecks())));
  const path = buildApiPath(buildingId);
  return [
    renderCard(
      STEPS.bms,
      renderIntro("In shadow mode the BMS stays on its own control. It only sends readings, and zoneflow records what it would have done."),
      canManageKeys()
        ? h("div", { class: "actions" }, createButton("Make the BMS's key", issueBmsKey, { class: "primary" }))
        : h("p", null, "Ask an admin for a key of the role bms."),
      result,
      h("p", null, "The two commands read the key from ZONEFLOW_KEY, and ", renderUrl("/"), " from ZONEFLOW_URL."),
      h(
        "ul",
        { class: "methods" },
        renderMethod(
          "With no programming in the BMS,",
          h("code", null, "zoneflow bacnet-client"),
          " reads and commands the controllers over BACnet/IP.",
        ),
        renderMethod("As a BACnet device,", h("code", null, "zoneflow bacnet"), " offers points that the BMS maps."),
        renderMethod(
          "Over HTTP,",
          "the BMS posts to ",
          renderUrl(`${path}/measurements`),
          " and polls ",
          renderUrl(`${path}/setpoints`),
          ".",
        ),
      ),
    ),
    renderCard(
      "Before going active",
      state,
      h(
        "div",
        { class: "actions" },
        h("a", { class: "button", href: buildPageHref(buildingId) }, "See the building"),
        hasPermission("operate") && createButton("Go active…", () => setMode(buildingId, "active")),
      ),
    ),
  ];
}

export const STEP_RENDERERS = {
  files: renderFilesStep,
  trends: renderTrendsStep,
  faults: renderFaultsStep,
  weather: renderWeatherStep,
  hours: renderHoursStep,
  tariff: renderTariffStep,
  calibration: renderCalibrationStep,
  saving: renderSavingStep,
  bms: renderBmsStep,
};
