// The list of imported files, each of which can be undone.

import { buildApiPath, deleteResource, getJson } from "../../lib/api.js";
import { h, renderCard, renderEmptyState, renderTable, setChildren, showToast } from "../../lib/dom.js";
import { confirmAction, createButton } from "../../lib/forms.js";
import { refreshPage } from "../../lib/polling.js";
import { hasPermission } from "../../lib/session.js";
import { formatTimestamp } from "../../lib/time.js";
import { FIELD_LABELS, READING_FIELDS } from "../../reading_fields.js";

const PAGE_SIZE = 10;
const KIND_LABELS = { zones: "Zone list", tariff: "Tariff" };
const AUTHORS = new Map([["command_line", "The command line"]]);

const describeContent = ({ kind, series }) =>
  KIND_LABELS[kind] ?? series.map((name) => FIELD_LABELS[name] ?? READING_FIELDS[name]?.label ?? name).join(", ");

export function createImportListCard({ buildingId, building: { timezone }, startPolling }) {
  const list = h("div", { class: "column" });
  let limit = PAGE_SIZE;
  const formatSpan = ({ start, end }) => start && `${formatTimestamp(start, timezone)} to ${formatTimestamp(end, timezone)}`;

  async function undoImport(item) {
    const effect =
      item.kind === "series"
        ? `Its values from ${formatSpan(item)} are removed, and those that it replaced apply again. Zones that it added stay. A fit made from it stays in use until you calibrate again.`
        : "A new version is saved without its changes. Other edits stay.";
    await confirmAction({
      title: `Undo the import of ${item.file_name ?? describeContent(item)}?`,
      content: h("p", null, effect),
      label: "Undo the import",
      isDanger: true,
      action: () => deleteResource(buildApiPath(buildingId, "imports", item.id)),
    });
    showToast("The import was undone.");
    await refreshPage();
  }

  function renderAction(item) {
    if (item.status === "undone") return "Undone";
    if (!hasPermission("operate") || item.version === 1) return null;
    return createButton("Undo…", () => undoImport(item), { "aria-label": `Undo import ${item.id}` });
  }

  const columns = [
    {
      label: "Imported",
      cell: (item) => [formatTimestamp(item.created_at, timezone), h("small", null, AUTHORS.get(item.author) ?? item.author)],
    },
    { label: "File", cell: (item) => [item.file_name, h("small", null, describeContent(item))] },
    { label: "Covers", cell: formatSpan },
    { label: "Action", cell: renderAction },
  ];
  const showOlder = () => {
    limit = Math.min(10 * limit, 1000);
    return refreshPage();
  };
  startPolling(60, async () => {
    const { items, next } = await getJson(buildApiPath(buildingId, "imports"), { limit });
    if (!items.length) return setChildren(list, renderEmptyState("No file is listed yet.", "Each import appears here, and can be undone."));
    const olderButton = next && limit < 1000 && h("div", { class: "actions" }, createButton("Show older", showOlder));
    return setChildren(list, renderTable(columns, items, { caption: "Imports", stack: true }), olderButton);
  });
  return renderCard("Imports", list);
}
