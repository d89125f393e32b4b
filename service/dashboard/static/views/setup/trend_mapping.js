// Proposes a trend export's mapping as a few patterns, takes corrections, and imports it.

import { buildApiPath, getEtag, getJson, Problem, requestJson } from "../../lib/api.js";
import { h, renderBadge, renderError, renderNotice, renderTable, setChildren } from "../../lib/dom.js";
import { createField, createInput, createSelect } from "../../lib/forms.js";
import { formatNewWarnings, formatWarnings } from "../../lib/messages.js";
import { formatCount, formatNumber } from "../../lib/units.js";
import { READING_FIELDS } from "../../reading_fields.js";
import { renderBoxMatches } from "./box_matches.js";
import { renderBuildingPreview } from "./building_import.js";
import { createTimezoneInput, renderWarnings } from "./components.js";
import { createFileForm, renderSuccess, TIME_OPTIONS } from "./file_form.js";
import { renderTimePreview } from "./time_preview.js";

const OPTIONS = {
  names_in: { label: "Column of point names", hint: "If each row is one point's value." },
  values_in: { label: "Column of their values" },
  ...TIME_OPTIONS,
};
const NO_FIELD = "none";
const FIELDS = [[NO_FIELD, "Not imported"], ...Object.entries(READING_FIELDS).map(([name, { label }]) => [name, label])];
const SERVES_OPTION = { label: "Air handlers of the new zones" };
const MATCH_OPTION = { label: "Each box's zone" };
const MIN_LIKELY_CONFIDENCE = 0.8;

/**
 * Creates the form that previews and imports a trend export. It needs the stylesheet "setup".
 * `target` has `isNew`, `getId()`, which may throw, and `onSaved(id, response, mappingName)`.
 */
export function createTrendImporter(target) {
  const [timezone, timezones] = createTimezoneInput();
  timezone.name = "building_timezone";
  const name = createInput("save_as", { required: true, value: "trends", pattern: "[^\\/]+" });
  const fields = h(
    "div",
    { class: "fields wide" },
    target.isNew && [createField("Building's time zone", timezone), timezones],
    createField("Save the mapping as", name, "For later exports. It replaces any of that name."),
  );

  async function previewMapping(data) {
    const postTrends = async (options, confirm, storedBuilding) => {
      const [id, body] = [await target.getId(), new FormData()];
      for (const [key, value] of [...data, ...options]) body.append(key, value);
      const conditions = confirm && storedBuilding ? { "If-Match": getEtag(storedBuilding) } : {};
      return [await requestJson("POST", buildApiPath(id, "imports", "trends"), { body, query: { confirm }, conditions }), id];
    };
    const fetchProposal = async (options) => {
      const storedBuilding = target.isNew ? null : await getJson(buildApiPath(await target.getId()));
      return { ...(await postTrends(options))[0], storedBuilding };
    };
    const review = createMappingReview(await fetchProposal([]), fetchProposal, target.isNew);
    const rejectStaleProposal = async (error) => {
      if (error.status !== 412) throw error;
      await review.updateProposal({});
      const remedy = "The proposal has been updated, with your corrections. Check it, then confirm.";
      throw new Problem({ detail: "Someone else has changed the building since this preview, so nothing was stored.", remedy });
    };
    const storeTrends = async () => {
      const { options, storedBuilding } = review.getReviewed();
      const [response, id] = await postTrends(options, true, storedBuilding).catch(rejectStaleProposal);
      target.onSaved(id, response, data.get("save_as"));
      const { columns, stored: recordCount } = response.imported;
      return [
        renderSuccess(`Stored ${formatCount(recordCount, "record")} from ${formatCount(columns.length, "point")}.`),
        renderWarnings("Also note", formatNewWarnings(response.imported, response), OPTIONS),
      ];
    };
    return { content: review.element, label: "Confirm and import", store: storeTrends };
  }

  const hint = "CSV or xlsx as the BMS wrote it, with a column for each point or a row for each value, or a zip with a file for each.";
  return createFileForm({ hint, fields, options: OPTIONS, preview: previewMapping, autoPreview: true });
}

function createMappingReview(initialProposal, fetchProposal, isNew) {
  const body = h("div", { class: "column" });
  const status = h("div", { class: "proposal-status", "aria-live": "polite" });
  let renderedState = { proposal: initialProposal, corrections: new Map(), matches: new Map(), addZones: false, serves: "" };
  let requestedState = renderedState;

  const toFormEntries = ({ corrections, matches, addZones, serves }) => [
    ...[...corrections].map(([name, parts]) => ["correct", `${name}=${parts.join(",")}`]),
    ...[...matches].map(([box, zoneId]) => ["match", `${box}=${zoneId}`]),
    ["add_zones", addZones],
    ...(serves.match(/[^;\s][^;]*/g) ?? []).map((rule) => ["serves", rule]),
  ];

  async function updateProposal(changes) {
    requestedState = { ...requestedState, ...changes };
    const state = requestedState;
    setChildren(status, renderNotice("info", "Reading the file again…"));
    const result = await fetchProposal(toFormEntries(state)).catch((error) => error);
    if (state !== requestedState) return;
    const hasFailed = result instanceof Error;
    requestedState = renderedState = hasFailed ? renderedState : { ...state, proposal: result };
    setChildren(status, hasFailed && renderError(result));
    drawReview();
  }

  function correctPattern(pattern, changes) {
    const corrections = new Map(requestedState.corrections);
    const name = pattern.examples.find((example) => corrections.has(example)) ?? pattern.examples[0];
    const [field = pattern.field, unit = "", equipment = ""] = corrections.get(name) ?? [];
    const correction = { field, unit, equipment, ...changes };
    corrections.delete(name); // Reinserted last, because the last correction of a pattern takes precedence.
    corrections.set(name, [correction.field, correction.unit, correction.equipment]);
    return updateProposal({ corrections });
  }

  function matchBox(box, zoneId) {
    // A zone has one box, so an earlier correction to the same zone is dropped.
    const others = [...requestedState.matches].filter(([, otherId]) => !zoneId || otherId !== zoneId);
    return updateProposal({ matches: new Map([...others, [box, zoneId]]) });
  }

  function drawReview() {
    const { patterns, mapping, building, boxes, storedBuilding, unknown_zones: unknownZones } = renderedState.proposal;
    const buildingPreview = building && renderBuildingPreview(building); // First, since it sets the default units.
    const isListed = (pattern) => pattern.field || pattern.corrected;
    const listed = patterns.filter(isListed);
    const others = patterns.filter((pattern) => !isListed(pattern));
    const sumPatterns = (key) => patterns.reduce((sum, pattern) => sum + pattern[key], 0);
    const addZonesInput = createInput(null, {
      type: "checkbox",
      checked: renderedState.addZones,
      onchange: () => updateProposal({ addZones: addZonesInput.checked }),
    });
    const servesInput = createInput(null, { value: renderedState.serves, onchange: () => updateProposal({ serves: servesInput.value }) });
    setChildren(
      body,
      renderTimePreview(formatCount(sumPatterns("count"), "point"), renderedState.proposal),
      h(
        "p",
        null,
        mapping
          ? `${formatNumber(sumPatterns("mapped"))} of ${formatCount(sumPatterns("count"), "point")} will be imported. `
          : "Nothing can be imported yet; the notes below say why. ",
        "A change to a row applies to all its points.",
      ),
      listed.length > 0 && renderPatternTable(listed, "Patterns", correctPattern),
      others.length > 0 &&
        h(
          "details",
          null,
          h("summary", null, `${formatCount(others.length, "pattern")} not imported`),
          renderPatternTable(others, "Patterns not imported", correctPattern),
        ),
      !isNew &&
        renderBoxMatches(
          boxes,
          storedBuilding.zones.map((zone) => zone.id),
          matchBox,
        ),
      !isNew &&
        (unknownZones.length > 0 || renderedState.addZones) &&
        createField(
          "Add the boxes that the building lacks as new zones",
          addZonesInput,
          unknownZones.length > 0 && `${formatNumber(unknownZones.length)} in this file, such as ${unknownZones[0]}.`,
        ),
      building && [
        h("h3", null, "Zones"),
        buildingPreview,
        createField(SERVES_OPTION.label, servesInput, "Only to change it, as in AHU-1=VAV-1-*; AHU-2=VAV-2-*"),
      ],
      renderWarnings("What was assumed", formatWarnings(renderedState.proposal), {
        ...OPTIONS,
        serves: SERVES_OPTION,
        match: MATCH_OPTION,
      }),
    );
  }

  // Throws while a proposal is pending, so that only a reviewed mapping is stored.
  function getReviewed() {
    if (requestedState === renderedState)
      return { options: toFormEntries(renderedState), storedBuilding: renderedState.proposal.storedBuilding };
    throw new Problem({ detail: "A change is still being read.", remedy: "Check it, then confirm." });
  }

  drawReview();
  return { element: [body, status], getReviewed, updateProposal };
}

function renderPatternTable(patterns, caption, correctPattern) {
  const buildControlAttrs = (pattern, label, key, value, reset) => ({
    value,
    "aria-label": `${label} of ${pattern.examples[0]}`,
    onchange: (event) => correctPattern(pattern, { ...reset, [key]: event.target.value }),
  });
  const renderNames = (pattern) => [
    h("span", { class: "point-name", title: pattern.examples.join("\n") }, pattern.examples[0]),
    pattern.count > 1 && h("small", null, `and ${formatNumber(pattern.count - 1)} more like it`),
  ];
  const renderMeaning = (pattern) => [
    createSelect(null, FIELDS, buildControlAttrs(pattern, "Meaning", "field", pattern.field ?? NO_FIELD, { unit: "" })),
    pattern.notes.map((note) => h("small", null, note)),
  ];
  const renderEquipment = (pattern) =>
    pattern.field &&
    READING_FIELDS[pattern.field].owner !== "building" &&
    createInput(null, { title: pattern.equipment, ...buildControlAttrs(pattern, "Equipment", "equipment", pattern.equipment ?? "") });
  const renderUnit = (pattern) =>
    pattern.units.length > 0 &&
    createSelect(null, [["", "Not set"], ...pattern.units], buildControlAttrs(pattern, "Unit", "unit", pattern.unit ?? ""));
  const formatRange = ({ samples }) => (samples.length > 0 ? [...new Set([samples[0], samples.at(-1)])].join(" to ") : "None");
  const columns = [
    { label: "Points", cell: renderNames },
    { label: "Meaning", cell: renderMeaning },
    { label: "Equipment", cell: renderEquipment },
    { label: "Unit", cell: renderUnit },
    { label: "Values", numeric: true, cell: formatRange },
    { label: "Status", cell: renderStatusBadge },
  ];
  return h("div", { class: "patterns" }, renderTable(columns, patterns, { caption, stack: true }));
}

function renderStatusBadge({ field, mapped, count: pointCount, corrected, confidence }) {
  if (!field) return null;
  if (!mapped) return renderBadge("Left out", "warn");
  if (mapped < pointCount) return renderBadge(`${formatNumber(mapped)} of ${formatNumber(pointCount)}`, "warn");
  if (corrected) return renderBadge("Corrected", "good");
  return confidence >= MIN_LIKELY_CONFIDENCE ? renderBadge("Likely", "good") : renderBadge("Check it", "info");
}
