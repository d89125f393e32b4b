// Shows the changes to a building's document, and saves them without overwriting anyone else's.

import { buildApiPath, getEtag, getJson, postJson, requestJson } from "../../lib/api.js";
import { h, renderNotice } from "../../lib/dom.js";
import { confirmAction } from "../../lib/forms.js";
import { describeField, formatFieldPath, humanizeName, PART_NOUNS } from "../../lib/labels.js";
import { formatWarnings } from "../../lib/messages.js";
import { formatCount, formatFieldValue } from "../../lib/units.js";
import { createExpandableTable } from "../setup/components.js";
import { createTariffChangeFields } from "./tariff_change.js";

const MAX_LISTED_IDS = 3;

function formatValue(name, value) {
  if (value === undefined) return "Not set";
  if (value === null) return "None";
  const { quantity } = describeField(name);
  if (typeof value === "boolean") return value ? "Yes" : "No";
  if (typeof value === "number") return formatFieldValue(quantity, value);
  if (typeof value === "string") return value;
  if (!Array.isArray(value))
    return Object.entries(value)
      .map(([key, member]) => `${describeField(key).label} ${formatValue(key, member)}`)
      .join("; ");
  const items = value.map((item) => (name === "estimated" ? describeField(item).label : formatValue(name, item)));
  return items.join(quantity ? " to " : value[0] instanceof Object ? "\n" : ", ") || "None";
}

/** Returns a row for each change. One change to many zones is one row. */
function groupChanges(changes) {
  const rows = changes.map(({ path, before, after }) => {
    const noun = PART_NOUNS[path[0]];
    const [id, fieldPath] = noun ? [path[1].replace("\n", " / "), path.slice(2)] : [null, path];
    const [from, to] = [before, after].map((value) => formatValue(fieldPath.at(-1) ?? "", value));
    if (fieldPath.length) return { noun, id, field: formatFieldPath(fieldPath), from, to };
    return after ? { noun, id, field: "Added", from: "", to } : { noun, id, field: "Removed", from, to: "" };
  });
  return [...Map.groupBy(rows, ({ noun, field, from, to }) => JSON.stringify([noun, field, from, to])).values()];
}

function formatParts(group) {
  const [{ noun, id }] = group;
  if (!noun) return "Building";
  if (group.length === 1) return `${humanizeName(noun)} ${id}`;
  const ids = group.slice(0, MAX_LISTED_IDS).map((row) => row.id);
  return `${formatCount(group.length, noun)}: ${ids.join(", ")}${group.length > ids.length ? ", …" : ""}`;
}

export function renderChanges(changes, [fromLabel, toLabel] = ["From", "To"]) {
  const columns = [
    { label: "Where", cell: formatParts },
    { label: "What", cell: ([row]) => row.field },
    { label: fromLabel, cell: ([row]) => h("span", { class: "change-value muted" }, row.from) },
    { label: toLabel, cell: ([row]) => h("span", { class: "change-value" }, row.to) },
  ];
  return createExpandableTable(columns, groupChanges(changes), "change", { stack: true });
}

/** Renders a response of /merge. */
export function renderMergePreview(preview) {
  const { changes, conflicts, version, base_version: baseVersion } = preview;
  const conflictKeys = conflicts.map((path) => `${path.join("\0")}\0`);
  const isConflict = ({ path }) => conflictKeys.some((key) => `${path.join("\0")}\0`.startsWith(key));
  const { true: contested, false: others } = Object.groupBy(changes, (change) => String(isConflict(change)));
  return [
    formatWarnings(preview).map((text) => renderNotice("warn", text)),
    baseVersion == null && renderNotice("warn", "This file was not downloaded from this building, so it replaces the whole description."),
    contested && [
      renderNotice("bad", "Someone else has changed the same settings meanwhile."),
      renderChanges(contested, ["Theirs", "Yours"]),
    ],
    contested && others && h("h3", null, "Your other changes"),
    others && renderChanges(others),
    baseVersion != null && baseVersion < version && h("small", null, `Other changes saved since version ${baseVersion} are kept.`),
    !changes.length && h("p", null, "Nothing would change."),
  ];
}

export const previewMerge = (buildingId, document, prefer) => postJson(buildApiPath(buildingId, "merge"), document, { prefer });

/**
 * Previews an import into an existing building. `toDocument(response, building)` returns the document that it would store.
 * Resolves to the dry run's `response`, the changes as `content`, and `store()`, which fails if the building has changed since.
 */
export async function previewImport(buildingId, kind, data, toDocument) {
  const building = await getJson(buildApiPath(buildingId));
  const [path, etag] = [buildApiPath(buildingId, "imports", kind), getEtag(building)];
  const response = await postJson(path, data, { dry_run: true });
  const content = renderMergePreview(await previewMerge(buildingId, { ...toDocument(response, building), etag }));
  return { response, content, store: () => requestJson("POST", path, { body: data, conditions: { "If-Match": etag } }) };
}

/**
 * Merges `document`, which names its base version in `etag`, into the latest version and saves it once the user confirms.
 * Resolves to whether anything changed, and rejects with an AbortError if the user cancels.
 * @param {string} buildingId
 * @param {object | Blob} document
 * @param {{isReviewOptional?: boolean, reviewed?: any}} options With `isReviewOptional`, only conflicts and warnings
 *   need confirmation. `reviewed` is a merge preview that the user has already seen.
 */
export async function saveWithReview(buildingId, document, { isReviewOptional = false, reviewed = null } = {}) {
  let [prefer, query] = ["edited", null];
  const summarize = ({ changes, conflicts }) => JSON.stringify([changes, conflicts]);
  // A 412 means that another save came first, so the loop merges again.
  while (true) {
    const preview = await previewMerge(buildingId, document, prefer);
    if (!preview.changes.length) return false;
    const putDocument = (values) => {
      query = values;
      return requestJson("PUT", buildApiPath(buildingId), {
        query,
        body: preview.document,
        conditions: { "If-Match": preview.document.etag },
      }).then(
        () => true,
        (error) => (error.status === 412 ? false : Promise.reject(error)),
      );
    };
    const hasConflicts = preview.conflicts.length > 0 && prefer === "edited";
    const changesTariff = preview.changes.some(({ path }) => path[0] === "tariff");
    const isSeen = reviewed && summarize(reviewed) === summarize(preview);
    const isSettled = isReviewOptional ? !hasConflicts && !preview.warnings.length : isSeen && !hasConflicts && !changesTariff;
    const keepTheirs = () => {
      prefer = "stored";
      return false;
    };
    const confirmChanges = () =>
      confirmAction({
        title: "Save these changes?",
        content: [
          renderMergePreview(prefer === "stored" ? { ...preview, conflicts: [] } : preview),
          changesTariff && createTariffChangeFields(),
        ],
        label: hasConflicts ? "Save, replacing theirs" : preview.warnings.length ? "Save anyway" : "Save changes",
        isDanger: hasConflicts || preview.warnings.length > 0,
        action: putDocument,
        alternative: hasConflicts ? ["Keep theirs", keepTheirs] : null,
      });
    if (await (isSettled || (isSeen && query) ? putDocument(query) : confirmChanges())) return true;
    reviewed = preview;
  }
}
