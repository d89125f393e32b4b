// The first step of the set-up wizard: adds a building in shadow mode, from a file or a form.

import { buildApiPath, getJsonOrNull, Problem } from "../lib/api.js";
import { h, loadStylesheet, renderCard, renderEmptyState, setChildren, showToast } from "../lib/dom.js";
import { createField, createInput } from "../lib/forms.js";
import { buildPageHref } from "../lib/routes.js";
import { hasPermission } from "../lib/session.js";
import { retainContent } from "../lib/unit_change.js";
import { createBuildingForm } from "./setup/building_form.js";
import { createDocumentImporter, createZoneListImporter } from "./setup/building_import.js";
import { createPanelSwitcher } from "./setup/components.js";
import { renderStepList } from "./setup/step_list.js";
import { createTrendImporter } from "./setup/trend_mapping.js";

export default async function showAddView(root) {
  await loadStylesheet("setup");
  if (!root.isConnected) return root; // A later render has the retained form.
  const title = h("h1", null, "Add a building");
  if (!hasPermission("operate")) {
    const advice = renderEmptyState("This key can only look.", "An operator or admin key can add a building.");
    return setChildren(root, title, renderCard(null, advice));
  }
  const firstStep = retainContent("add", createFirstStep);
  return setChildren(root, title, h("div", { class: "sidebar-layout" }, renderStepList("files"), firstStep));
}

function createFirstStep() {
  const idInput = createInput("id", { maxlength: 100, autocomplete: "off", spellcheck: "false" });
  const target = {
    isNew: true,
    getId: () => requireUnusedId(idInput),
    onSaved(id, trends) {
      showToast("The building was added, in shadow mode.");
      location.hash = buildPageHref(id, "setup", trends ? "faults" : "trends");
    },
  };
  const idField = createField("Id", idInput, "Names it in addresses and for the BMS, such as head-office.");
  return renderCard(
    null,
    h(
      "p",
      { class: "lead" },
      "The building starts in shadow mode, so nothing that you do here reaches its BMS. You can leave after any step, and go on under Set-up.",
    ),
    h("div", { class: "fields wide" }, idField),
    createPanelSwitcher("Describe it with", [
      ["A box schedule", createZoneListImporter(target)],
      ["A trend export", createTrendImporter(target)],
      ["A form", createBuildingForm(target)],
      ["A JSON file", createDocumentImporter(target)],
    ]),
  );
}

// A PUT to an existing id would replace that building's document.
async function requireUnusedId(idInput) {
  const id = idInput.value.trim();
  const rejectId = (detail, remedy) => {
    idInput.focus();
    throw new Problem({ detail, remedy });
  };
  if (!id) rejectId("The building needs an id.", "Give it one, such as head-office.");
  if (/\/|^\.\.?$/.test(id)) rejectId("An id cannot have a slash, or be only dots.", "Choose another.");
  if (await getJsonOrNull(buildApiPath(id))) {
    rejectId(`There is a building '${id}' already.`, "Choose another id, or change it under Settings.");
  }
  return id;
}
