// The data view: uploads, imports, feeds and calibrations.

import { loadStylesheet, setChildren } from "../lib/dom.js";
import { hasPermission } from "../lib/session.js";
import { retainContent } from "../lib/unit_change.js";
import { loadCalibrationCards } from "./setup/calibration.js";
import { loadFeedsCard } from "./setup/feeds.js";
import { createImportListCard } from "./setup/import_list.js";
import { loadUploadCard } from "./setup/upload.js";

export default async function showDataView(root, page) {
  const { buildingId, building } = page;
  const [upload, feeds, calibration] = await Promise.all([
    hasPermission("operate") && retainContent("upload", () => loadUploadCard(buildingId, building)),
    loadFeedsCard(page),
    loadCalibrationCards(buildingId, building, page),
    loadStylesheet("setup"),
  ]);
  if (!root.isConnected) return; // A later render has the retained form.
  setChildren(root, upload, createImportListCard(page), feeds, calibration);
}
