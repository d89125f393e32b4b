// An editable draft of a building's document, with lenses on its fields.

import { buildApiPath, getEtag, getJson } from "../../lib/api.js";
import { saveWithReview } from "./review.js";

export function isJsonEqual(left, right) {
  if (left === right || !(left instanceof Object && right instanceof Object)) return left === right;
  return Object.keys({ ...left, ...right }).every((key) => isJsonEqual(left[key], right[key]));
}

/**
 * A lens addresses one field in one or more nodes of the document. `read()` returns the values, `locate()` their
 * paths, and `write(update)` replaces each, in that order, with `update(value)`. An omitted field is undefined.
 */
export const createFieldLens = (lens, key) => ({
  draft: lens.draft,
  read: () => lens.read().map((node) => node?.[key]),
  locate: () => lens.locate().map((path) => [...path, key]),
  write: (update) => lens.write((node) => mergeFields(node, { [key]: update(node?.[key]) })),
});

/** Returns a lens on the list items that satisfy `predicate(item, index)`. */
export const createItemsLens = (lens, predicate) => ({
  draft: lens.draft,
  read: () => lens.read().flatMap((list) => (list ?? []).filter(predicate)),
  locate() {
    const lists = lens.read();
    return lens
      .locate()
      .flatMap((path, listIndex) => (lists[listIndex] ?? []).flatMap((item, index) => (predicate(item, index) ? [[...path, index]] : [])));
  },
  write: (update) => lens.write((list) => list.map((item, index) => (predicate(item, index) ? (update(item) ?? {}) : item))),
});

export function mergeFields(node, fields) {
  const entries = Object.entries({ ...node, ...fields }).filter(([, value]) => value !== undefined);
  return entries.length ? Object.fromEntries(entries) : undefined;
}

/** Returns the root lens on a copy of `building`. `save(options)` is `saveWithReview`, by default with no review of plain edits. */
export function createDraft(buildingId, building) {
  let [base, edited] = [building, building];
  const draft = {
    /** The response of /calibrated-values, if the form has such fields. */
    calibratedValues: null,
    /** The selected indexes of each bulk editor. */
    selections: new Map(),
    onChange() {},
    get draft() {
      return draft;
    },
    read: () => [edited],
    locate: () => [[]],
    write(update) {
      edited = update(edited) ?? {};
      draft.onChange();
    },
    isDirty: () => !isJsonEqual(base, edited),
    reset(latest) {
      const listIds = ({ zones = [], air_handlers = [] }) => [...zones, ...air_handlers].map((part) => part.id);
      if (!isJsonEqual(listIds(latest), listIds(edited))) draft.selections.clear();
      [base, edited] = [latest, latest];
    },
    async save(options = { isReviewOptional: true }) {
      if (!draft.isDirty()) return false;
      const isSaved = await saveWithReview(buildingId, { ...edited, etag: getEtag(base) }, options);
      draft.reset(await getJson(buildApiPath(buildingId)));
      return isSaved;
    },
  };
  return draft;
}

const openDrafts = new Map();

/**
 * Returns the building's draft for the form `formName`. Unsaved edits outlive navigation and a change of units.
 * `prefill(draft)` writes suggested values into a draft that has no edits.
 */
export function openDraft(formName, buildingId, building, prefill = (_draft) => {}) {
  const key = `${formName}/${buildingId}`;
  const entry = openDrafts.get(key) ?? { draft: createDraft(buildingId, building) };
  openDrafts.set(key, entry);
  if (!hasUserEdits(entry)) {
    entry.draft.reset(building);
    prefill(entry.draft);
    entry.prefilled = entry.draft.read();
  }
  return entry.draft;
}

const hasUserEdits = ({ draft, prefilled }) => draft.isDirty() && !isJsonEqual(draft.read(), prefilled);

addEventListener("beforeunload", (event) => {
  if (openDrafts.values().some(hasUserEdits)) event.preventDefault();
});
// An expired session has a reason, and keeps its drafts for the next sign-in.
addEventListener("signedout", (/** @type {CustomEvent} */ event) => event.detail || openDrafts.clear());
