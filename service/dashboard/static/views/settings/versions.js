// A building's versions, with their differences. Restoring one saves it as a new version.

import { buildApiPath, getEtag, getJson } from "../../lib/api.js";
import { h, renderBadge, renderCard, showToast } from "../../lib/dom.js";
import { createButton } from "../../lib/forms.js";
import { reloadView } from "../../lib/routes.js";
import { hasPermission } from "../../lib/session.js";
import { formatTimestamp } from "../../lib/time.js";
import { formatCount } from "../../lib/units.js";
import { renderChanges, saveWithReview } from "./review.js";

export async function loadVersionsCard({ buildingId, building }) {
  const path = buildApiPath(buildingId);
  const list = h("div", { class: "column versions" });
  let nextLink = `${path}/versions`;

  async function restoreVersion(version) {
    const [earlier, latest] = await Promise.all([getJson(path, { version }), getJson(path)]);
    if (!(await saveWithReview(buildingId, { ...earlier, etag: getEtag(latest) }))) return showToast("It equals the current version.");
    showToast(`Version ${version} was restored, as a new version.`);
    return reloadView();
  }

  function renderVersion({ version, created_at: createdAt, author, changes, change_count: changeCount }) {
    const isCurrent = !list.children.length;
    const title = [
      h("strong", null, `Version ${version}`),
      ` · ${formatTimestamp(createdAt, building.timezone)}`,
      author && ` · ${author}`,
    ];
    const restoreButton = createButton("Restore", () => restoreVersion(version), { "aria-label": `Restore version ${version}` });
    const omittedNote = changeCount > changes.length && h("small", null, `Only the first ${changes.length} are shown.`);
    return h(
      "section",
      { class: "list-item column", "aria-label": `Version ${version}` },
      h(
        "div",
        { class: "heading" },
        h("span", null, title),
        isCurrent ? renderBadge("Current", "good") : hasPermission("operate") && restoreButton,
      ),
      changeCount
        ? h("details", { open: isCurrent }, h("summary", null, formatCount(changeCount, "change")), renderChanges(changes), omittedNote)
        : h("small", null, version === 1 ? "The building was added." : "Nothing changed."),
    );
  }

  async function loadNextPage() {
    const page = await getJson(nextLink);
    for (const item of page.items) list.append(renderVersion(item));
    nextLink = page.next;
    moreButton.hidden = !nextLink;
  }
  const moreButton = createButton("Show earlier versions", loadNextPage);
  await loadNextPage();
  return renderCard("Versions", list, h("div", { class: "actions" }, moreButton));
}
