// Generates form fields for the building document from its OpenAPI schema.

import { getJson } from "../../lib/api.js";
import { h, setChildren } from "../../lib/dom.js";
import { bindFieldPaths, createButton, createField, createInput, createSelect } from "../../lib/forms.js";
import { describeField, humanizeName } from "../../lib/labels.js";
import { capitalize } from "../../lib/messages.js";
import { convertToSi, formatQuantity, getUnitSystem, toFieldValue } from "../../lib/units.js";
import { FIELD_LABELS } from "../../reading_fields.js";
import { createItemsLens, isJsonEqual, mergeFields } from "./draft.js";

const { schemas } = (await getJson("/openapi.json")).components;

const ITEM_NOUNS = {
  OccupiedPeriod: "hours",
  TariffHours: "hours",
  EnergyRate: "a rate",
  Ratchet: "a ratchet",
  Wall: "a wall",
  DemandCharge: "a demand charge",
};
const MIXED_VALUE = "Differs";
const INHERITED_GROUPS = ["comfort", "safety", "ventilation"];
const CALIBRATED_HINT = "Set by the fit in use. To enter your own, first choose “Use no fit” under Data.";

const getSiFieldName = (schema) => schema.description?.match(/^In place of `(\w+)`/)?.[1];
const isUniform = (values) => values.every((value) => isJsonEqual(value, values[0]));

function resolveSchema(schema) {
  const { $ref, ...inner } = schema.anyOf?.find((variant) => variant.type !== "null") ?? schema;
  return { ...schemas[$ref?.split("/").at(-1)], ...inner, ...schema };
}

export const getFieldNames = (schemaName) => Object.keys(schemas[schemaName].properties);

/** Creates fields for the properties `names` of a schema such as "Zone", bound to `lens`. */
export const createSchemaFields = (schemaName, lens, names) => createObjectFields(schemas[schemaName], lens, names);

function createObjectFields({ properties, required = [] }, lens, names = Object.keys(properties)) {
  const elements = names
    .filter((name) => !getSiFieldName(properties[name]))
    .map((name) => {
      const { labelWithUnit: label, quantity } = describeField(name);
      const usName = Object.keys(properties).find((otherName) => getSiFieldName(properties[otherName]) === name);
      const schema = resolveSchema(properties[name]);
      const fieldInfo = { schema, label, quantity, hint: formatHint(schema, quantity), required: required.includes(name) };
      const unitLens = createUnitLens(lens, name, usName, quantity);
      return bindFieldPaths(createControl(fieldInfo, unitLens), unitLens.locate);
    });
  const isSimpleField = (element) => element.classList.contains("field");
  return h(
    "div",
    { class: "column" },
    h("div", { class: "fields" }, elements.filter(isSimpleField)),
    elements.filter((element) => !isSimpleField(element)),
  );
}

const mapValues = (value, convert) => (value == null ? value : Array.isArray(value) ? value.map(convert) : convert(value));
const toDisplayValue = (quantity, si) => mapValues(si, (entry) => (entry == null ? entry : toFieldValue(quantity, entry)));

/**
 * Returns a lens on field `name` in the user's units. In US units it writes `usName`, if there is one.
 * Its `write(update)` calls `update(value, initialValue)`. Writing the initial value restores the unrounded original.
 */
function createUnitLens(lens, name, usName, quantity) {
  const isUs = usName && getUnitSystem() === "us";
  const initialNodes = lens.read();
  const readSi = (node) =>
    node?.[usName] === undefined ? node?.[name] : mapValues(node[usName], (entry) => convertToSi(quantity, entry, "us"));
  const readValue = (node) => (quantity ? toDisplayValue(quantity, readSi(node)) : node?.[name]);

  function updateNode(node, initialNode, update) {
    const inputValue = update(readValue(node), readValue(initialNode));
    const isInitial = isJsonEqual(inputValue, readValue(initialNode));
    const value = quantity && !isUs ? mapValues(inputValue, (entry) => convertToSi(quantity, entry)) : inputValue;
    const estimated = [...new Set([...(initialNode?.estimated ?? []), ...(node?.estimated ?? [])])].filter((entry) =>
      entry === name ? isInitial : node?.estimated?.includes(entry),
    );
    const source = isInitial ? initialNode : { [isUs ? usName : name]: value };
    const fields = { [name]: source?.[name], ...(usName && { [usName]: source?.[usName] }) };
    return mergeFields(node, { estimated: estimated.length ? estimated : undefined, ...fields });
  }

  return {
    draft: lens.draft,
    read: () => lens.read().map(readValue),
    locate: () => lens.locate().map((path) => [...path, name]),
    write(update) {
      let index = 0;
      lens.write((node) => updateNode(node, initialNodes[index++], update));
    },
    /** Returns the building's value that a zone's blank field takes, if there is one. */
    readInherited() {
      const [list, , group] = lens.locate()[0] ?? [];
      return list === "zones" && INHERITED_GROUPS.includes(group) ? (readValue(lens.draft.read()[0][group]) ?? undefined) : undefined;
    },
  };
}

/** Returns the values that the fit in use sets at the lens's paths, in SI units. */
function readCalibratedValues(lens) {
  const { calibratedValues, read } = lens.draft;
  const paths = calibratedValues ? lens.locate() : [];
  return paths.flatMap(([list, index, ...fieldPath]) => {
    const part = Object.hasOwn(calibratedValues, list) && read()[0][list][index];
    return calibratedValues[list]?.[part.id ?? part.zones?.toSorted().join("\n")]?.[fieldPath.at(-1)] ?? [];
  });
}

function formatHint({ description = "", properties }, quantity) {
  // Descriptions state defaults as SI numbers without a unit.
  const bareNumber = /(?<=(?:Default|to|or) )\d+(\.\d+)?(?=\.$| to )/g;
  const text = quantity ? description.replace(bareNumber, (si) => formatQuantity(quantity, Number(si))) : description;
  const labelledText = text.replace(/`(\w+)`/g, (_match, name) => `“${FIELD_LABELS[name] ?? humanizeName(name).toLowerCase()}”`);
  return properties ? labelledText.split("\n")[0] : labelledText.replace("Null:", "None:");
}

function createControl(fieldInfo, lens) {
  const { schema, label, quantity } = fieldInfo;
  // The whole object is optional, so none of its fields is required.
  if (schema.properties) return renderFieldset(fieldInfo, createObjectFields({ properties: schema.properties }, lens));
  const item = schema.items && resolveSchema(schema.items);
  if (item?.properties) return renderFieldset(fieldInfo, createListEditor(item, lens));
  const fitted = readCalibratedValues(lens).map((value) => Number(toFieldValue(quantity, value).toPrecision(4)));
  if (fitted.length)
    return createField(label, createInput(null, { disabled: true, value: isUniform(fitted) ? fitted[0] : MIXED_VALUE }), CALIBRATED_HINT);
  const [values, inherited] = [lens.read(), lens.readInherited()];
  const isMixed = !isUniform(values);
  const hint = inherited === undefined ? fieldInfo.hint : `Blank: the building's, ${[inherited].flat().join(" to ").replace("_", " ")}.`;
  // Where the values differ, a blank control leaves each as it was.
  const set = (value) => lens.write((_, initial) => (value === undefined && isMixed ? initial : value));
  const state = {
    ...fieldInfo,
    hint,
    inherited,
    isMixed,
    value: isMixed ? undefined : values[0],
    set,
    clear: () => lens.write(() => undefined),
  };
  if (schema.enum || schema.type === "boolean") return createField(label, createEnumSelect(state), hint);
  const element = createValueField(state, item, lens);
  if (!isMixed || fieldInfo.required) return element;
  const clearValues = () => {
    state.clear();
    const blankLens = { ...lens, write: (update) => lens.write((value) => update(value, undefined)) };
    element.replaceWith(bindFieldPaths(createControl(fieldInfo, blankLens), lens.locate));
  };
  element.append(createButton("Clear all", clearValues, { class: "clear-values", "aria-label": `Clear every ${label}` }));
  return element;
}

function createValueField(state, item, lens) {
  const { schema, label, hint, quantity, inherited } = state;
  if (item?.enum) return createCheckboxGroup(state, item.enum);
  if (schema.prefixItems) return createRangeField(state, lens);
  if (item || schema.type === "object")
    return createField(label, createListInput(state, item), [
      hint,
      item ? " Separate them by commas." : ` Such as ${formatEntries(schema.examples?.[0]).join(", ")}.`,
    ]);
  const inputElement = createScalarInput(schema, { ...state, defaultValue: inherited ?? toDisplayValue(quantity, schema.default) });
  const element = createField(label, inputElement, hint);
  if (schema.anyOf && schema.default != null) inputElement.after(createNullCheckbox(state, inputElement));
  return element;
}

const renderFieldset = ({ label, hint }, content) =>
  h("fieldset", { class: "group" }, h("legend", null, label), h("div", { class: "column" }, hint && h("small", null, hint), content));

function createScalarInput(schema, { value, set, defaultValue = null, isMixed, required = false }, attrs) {
  const isNumber = schema.type !== "string";
  const parseInput = () => (element.value === "" ? undefined : isNumber ? element.valueAsNumber : element.value);
  const element = createInput(null, {
    type: isNumber ? "number" : "text",
    value: value ?? "",
    placeholder: isMixed ? MIXED_VALUE : (defaultValue ?? (schema.pattern?.includes(":") ? "07:00 or 7am" : null)),
    required: required && !isMixed,
    oninput: () => (element.validity.badInput ? set(value) : set(parseInput())),
    ...attrs,
  });
  return element;
}

function createNullCheckbox({ value, set, label }, inputElement) {
  const onchange = () => {
    Object.assign(inputElement, { disabled: checkbox.checked, value: "" });
    set(checkbox.checked ? null : undefined);
  };
  inputElement.disabled = value === null;
  const checkbox = createInput(null, { type: "checkbox", checked: inputElement.disabled, onchange, "aria-label": `No ${label}` });
  return h("span", { class: "row" }, checkbox, "None");
}

function createRangeField({ schema, label, hint, inherited }, lens) {
  const values = lens.read();
  const areMixed = schema.prefixItems.map((_, index) => !isUniform(values.map((bounds) => bounds?.[index])));
  const typedBounds = areMixed.map((isMixed, index) => (isMixed ? undefined : values[0]?.[index]));
  const inputs = schema.prefixItems.map((item, index) => {
    const set = (inputValue) => {
      typedBounds[index] = inputValue;
      lens.write((_, initial) => {
        const bounds = typedBounds.map((bound, end) => bound ?? (areMixed[end] ? initial?.[end] : undefined));
        return bounds.some((bound) => bound != null) ? bounds.map((bound, end) => bound ?? inherited?.[end] ?? null) : undefined;
      });
    };
    const state = { value: typedBounds[index], set, isMixed: areMixed[index], defaultValue: inherited?.[index] };
    return createScalarInput(item, state, { "aria-label": `${label}, ${index ? "to" : "from"}` });
  });
  const element = createField(label, inputs[0], hint);
  element.firstChild.after(h("div", { class: "pair" }, inputs[0], "to", inputs[1]));
  return element;
}

function createEnumSelect({ schema, value, set, clear, isMixed }) {
  const values = schema.enum ?? [true, false];
  const formatOption = (entry) => ({ true: "Yes", false: "No", si: "SI", us: "US" })[entry] ?? humanizeName(entry);
  const defaultLabel = schema.default == null ? "Not set" : `${formatOption(schema.default)}, by default`;
  const options = [
    ...(isMixed ? [[MIXED_VALUE, MIXED_VALUE]] : []),
    ["", defaultLabel],
    ...values.map((entry) => [entry, formatOption(entry)]),
  ];
  const onchange = () => (element.value === "" ? clear() : set(values.find((entry) => `${entry}` === element.value)));
  const element = createSelect(null, options, { value: isMixed ? MIXED_VALUE : (value ?? ""), onchange });
  return element;
}

function createCheckboxGroup({ label, hint, value, set, isMixed }, values) {
  const onchange = () => {
    const checkedValues = values.filter((_, index) => inputs[index].checked);
    set(checkedValues.length ? checkedValues : undefined);
  };
  const inputs = values.map((entry) => createInput(null, { type: "checkbox", checked: value?.includes(entry), onchange }));
  const fields = inputs.map((checkbox, index) =>
    createField(capitalize(FIELD_LABELS[values[index]] ?? humanizeName(values[index])), checkbox),
  );
  return h("fieldset", null, h("legend", null, label), h("div", { class: "row" }, fields), h("small", null, isMixed ? MIXED_VALUE : hint));
}

const formatEntries = (mapping) =>
  Object.entries(mapping ?? {})
    .map((entry) => entry.join(": "))
    .toSorted();

/** Creates a comma-separated input for a list of scalars or, without `item`, for a name-to-number mapping. */
function createListInput({ value, set, isMixed }, item) {
  const parseNumber = (text) => (text?.trim() && !Number.isNaN(Number(text)) ? Number(text) : (text ?? null));
  const oninput = () => {
    const items = element.value
      .split(",")
      .map((entry) => entry.trim())
      .filter(Boolean);
    if (!items.length) return set(undefined);
    if (item) return set(item.type === "string" ? items : items.map(parseNumber));
    return set(Object.fromEntries(items.map((entry) => entry.split(":")).map(([name, text]) => [name.trim(), parseNumber(text)])));
  };
  const items = item ? (value ?? []) : formatEntries(value);
  const element = createInput(null, { value: items.join(", "), placeholder: isMixed ? MIXED_VALUE : null, oninput });
  return element;
}

function createListEditor(item, lens) {
  const element = h("div", { class: "column" });
  const createChangeHandler = (transform) => () => {
    lens.write((list) => (transform(list ?? []).length ? transform(list ?? []) : undefined));
    drawRows();
  };
  const createRow = (_, rowIndex) =>
    h(
      "div",
      { class: "list-item column" },
      createObjectFields(
        item,
        createItemsLens(lens, (_item, index) => index === rowIndex),
      ),
      h(
        "div",
        { class: "actions" },
        createButton(
          "Remove",
          createChangeHandler((list) => list.toSpliced(rowIndex, 1)),
        ),
      ),
    );
  function drawRows() {
    const lists = lens.read();
    if (!isUniform(lists)) {
      return setChildren(
        element,
        h(
          "div",
          { class: "actions" },
          "These differ.",
          createButton(
            "Clear them all",
            createChangeHandler(() => []),
          ),
        ),
      );
    }
    const addButton = createButton(
      `Add ${ITEM_NOUNS[item.title] ?? "a tier"}`,
      createChangeHandler((list) => [...list, {}]),
    );
    return setChildren(element, (lists[0] ?? []).map(createRow), h("div", { class: "actions" }, addButton));
  }
  return drawRows();
}
