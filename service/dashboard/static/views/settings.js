// The settings view: the building document by section, and the building's API keys.

import { buildApiPath, getJson } from "../lib/api.js";
import { h, loadStylesheet, renderBadge, renderCard, renderNotice, setChildren, showToast } from "../lib/dom.js";
import { createButton, createForm } from "../lib/forms.js";
import { buildPageHref, reloadView } from "../lib/routes.js";
import { hasPermission } from "../lib/session.js";
import { createBulkEditor } from "./settings/bulk_editor.js";
import { createDescriptionCard } from "./settings/description.js";
import { createFieldLens, openDraft } from "./settings/draft.js";
import { createSchemaFields, getFieldNames } from "./settings/fields.js";
import { createKeysCard } from "./settings/keys.js";
import { loadTariffHistoryCard } from "./settings/tariff_change.js";
import { loadVersionsCard } from "./settings/versions.js";
import { createTariffImporter } from "./setup/tariff_import.js";

const COMFORT_FIELDS = ["holidays", "occupancy_schedule", "comfort", "safety", "ventilation"];
const NON_GENERAL_FIELDS = [...COMFORT_FIELDS, "etag", "tariff", "air_handlers", "zones", "walls"];
const EDITORS = {
  general: [
    "General",
    (draft) =>
      createSchemaFields(
        "Building",
        draft,
        getFieldNames("Building").filter((name) => !NON_GENERAL_FIELDS.includes(name)),
      ),
  ],
  comfort: ["Hours and comfort", (draft) => createSchemaFields("Building", draft, COMFORT_FIELDS)],
  tariff: ["Tariff", (draft) => createSchemaFields("Tariff", createFieldLens(draft, "tariff"))],
  handlers: ["Air handlers", (draft) => createBulkEditor("AirHandler", "air handler", createFieldLens(draft, "air_handlers"))],
  zones: ["Zones", (draft) => createBulkEditor("Zone", "zone", createFieldLens(draft, "zones"))],
  walls: ["Walls", (draft) => createSchemaFields("Building", draft, ["walls"])],
};
const CARDS = { keys: ["Keys", createKeysCard], file: ["File", createDescriptionCard], versions: ["Versions", loadVersionsCard] };
const CALIBRATED_SECTIONS = ["handlers", "zones", "walls"];

export default async function showSettingsView(root, page) {
  await loadStylesheet("setup");
  const sections = { ...EDITORS, ...CARDS };
  const activeSection = Object.hasOwn(sections, page.part) ? page.part : "general";
  const links = Object.entries(sections).map(([name, [title]]) =>
    h("a", { href: buildPageHref(page.buildingId, "settings", name), "aria-current": name === activeSection ? "page" : null }, title),
  );
  const draft = openDraft("settings", page.buildingId, page.building);
  if (CALIBRATED_SECTIONS.includes(activeSection))
    draft.calibratedValues = await getJson(buildApiPath(page.buildingId, "calibrated-values"));
  const content = activeSection in CARDS ? await CARDS[activeSection][1](page) : createEditorCard(page, draft, ...EDITORS[activeSection]);
  const rates =
    activeSection === "tariff" &&
    hasPermission("operate") &&
    renderCard("Import a utility's rate", createTariffImporter(page.buildingId, reloadView));
  const history = activeSection === "tariff" && (await loadTariffHistoryCard(page.buildingId));
  setChildren(
    root,
    h(
      "div",
      { class: "sidebar-layout" },
      h("nav", { "aria-label": "Settings" }, links),
      h("div", { class: "column" }, content, history, rates),
    ),
  );
}

function createEditorCard({ building }, draft, title, createFields) {
  if (!hasPermission("operate")) {
    const advice = renderNotice("info", "This key can only read. Changes need an operator's key.");
    return renderCard(title, advice, createFields(draft));
  }
  const saveDraft = async () => {
    showToast((await draft.save({})) ? "The new version was saved." : "Nothing was changed.");
    reloadView();
  };
  const discardDraft = () => {
    draft.reset(building);
    reloadView();
  };
  const element = createForm("Save", saveDraft, createFields(draft));
  const unsaved = h("span", { class: "row" }, createButton("Discard", discardDraft), renderBadge("Unsaved changes", "warn"));
  element.lastChild.append(unsaved);
  draft.onChange = () => (unsaved.hidden = !draft.isDirty());
  draft.onChange();
  element.className = "long-form";
  return renderCard(title, element);
}
