// Downloads, replaces or deletes a building's document.

import { buildApiPath, deleteResource, downloadFile, Problem } from "../../lib/api.js";
import { h, renderCard, renderNotice, showToast } from "../../lib/dom.js";
import { createButton, createField, createForm, createInput } from "../../lib/forms.js";
import { reloadView } from "../../lib/routes.js";
import { hasPermission } from "../../lib/session.js";
import { formatCount } from "../../lib/units.js";
import { createDocumentImporter, createZoneListImporter } from "../setup/building_import.js";
import { createPanelSwitcher } from "../setup/components.js";

export function createDescriptionCard({ buildingId, building }) {
  const target = {
    isNew: false,
    getId: () => buildingId,
    onSaved() {
      showToast("The new version was saved.");
      reloadView(); // The header still shows the previous version.
    },
  };
  const downloadDocument = () => downloadFile(buildApiPath(buildingId), { download: true }, `${buildingId}.json`);
  const equipmentText = `${formatCount(building.zones.length, "zone")} on ${formatCount(building.air_handlers.length, "air handler")}`;
  const estimatedCount = building.zones.filter((zone) => zone.estimated?.length).length;
  const createImporters = () => [
    ["A JSON file", createDocumentImporter(target)],
    ["A box schedule", createZoneListImporter(target)],
  ];
  return renderCard(
    "Description",
    h("p", null, `${equipmentText}. The whole description is one JSON file.`),
    estimatedCount > 0 &&
      renderNotice(
        "warn",
        `Figures of ${formatCount(estimatedCount, "zone")} were estimated from trend logs. `,
        "Load a box schedule as a new version to replace them.",
      ),
    h("div", { class: "actions" }, createButton("Download the description", downloadDocument)),
    hasPermission("operate") && renderDisclosure("Load a new version", createPanelSwitcher("Load it from", createImporters())),
    hasPermission("administer") && renderDisclosure("Delete this building", createDeleteForm(buildingId)),
  );
}

const renderDisclosure = (title, content) => h("details", null, h("summary", null, title), h("div", { class: "column" }, content));

function createDeleteForm(buildingId) {
  async function deleteBuilding({ id }) {
    if (id !== buildingId) {
      throw new Problem({ detail: "That is not this building's id.", remedy: `Type ${buildingId}` });
    }
    await deleteResource(buildApiPath(buildingId));
    showToast("The building was deleted.");
    location.hash = "#/";
  }
  const idField = createField("Type its id to confirm", createInput("id", { required: true, autocomplete: "off" }), buildingId);
  const element = createForm(
    "Delete for good",
    deleteBuilding,
    h("p", null, "This removes all its readings, forecasts, fits and plans, and cannot be undone."),
    h("div", { class: "fields wide" }, idField),
  );
  element.querySelector("button").className = "danger";
  return element;
}
