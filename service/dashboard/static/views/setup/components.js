// UI components that the set-up forms share.

import { h, renderNotice, renderTable, setChildren } from "../../lib/dom.js";
import { createButton, createInput, getFormValues } from "../../lib/forms.js";
import { formatCount } from "../../lib/units.js";

const INITIAL_ROW_COUNT = 12;
let listCount = 0;

/** `panels` is [[label, element]]. Shows one at a time; hidden panels keep their input. */
export function createPanelSwitcher(label, panels) {
  const selectPanel = (selectedIndex) =>
    panels.forEach(([, panel], index) => {
      panel.hidden = index !== selectedIndex;
      buttons[index].setAttribute("aria-pressed", index === selectedIndex);
    });
  const buttons = panels.map(([text], index) => createButton(text, () => selectPanel(index)));
  // A panel that is retained across a change of units stays selected.
  selectPanel(
    Math.max(
      0,
      panels.findLastIndex(([, panel]) => panel.parentElement && !panel.hidden),
    ),
  );
  return [h("div", { class: "segments", role: "group", "aria-label": label }, buttons), panels.map(([, panel]) => panel)];
}

/** Links `control` to a new <datalist> of `values`. The caller must attach the returned element. */
export function createDatalist(control, values) {
  const list = h(
    "datalist",
    { id: `list-${++listCount}` },
    values.map((value) => h("option", { value })),
  );
  control.setAttribute("list", list.id);
  return list;
}

/** Returns [input, datalist]. The default is the browser's time zone. */
export function createTimezoneInput() {
  const value = Intl.DateTimeFormat().resolvedOptions().timeZone;
  const control = createInput("timezone", { required: true, value });
  return [control, createDatalist(control, Intl.supportedValuesOf("timeZone"))];
}

/** Creates rows that can be added and removed. `createFields` receives the last row's values. */
export function createRepeatedRows(noun, createFields) {
  const list = h("div", { class: "column" });
  const addRow = () => {
    const removeRow = () => {
      row.remove();
      addButton.focus();
    };
    const fields = createFields(list.lastChild ? getFormValues(list.lastChild) : {});
    const row = h(
      "div",
      { class: "repeated-row", role: "group", "aria-label": noun },
      fields,
      list.lastChild ? createButton("Remove", removeRow) : h("span"),
    );
    list.append(row);
    return row;
  };
  const addButton = createButton(`Add a ${noun}`, () => addRow().querySelector("input").focus());
  addRow();
  const element = h("div", { class: "column" }, list, h("div", { class: "actions" }, addButton));
  return { element, getValues: () => [...list.children].map(getFormValues) };
}

/** Creates a table of the first INITIAL_ROW_COUNT rows, with a button that shows the rest. */
export function createExpandableTable(columns, rows, noun, { stack = false } = {}) {
  const container = h("div", { class: "column", tabindex: -1 });
  const renderRows = (visibleRows) => renderTable(columns, visibleRows, { caption: `${noun}s`, stack });
  if (rows.length <= INITIAL_ROW_COUNT) return setChildren(container, renderRows(rows));
  const expandButton = createButton(`Show all ${formatCount(rows.length, noun)}`, () => setChildren(container, renderRows(rows)).focus());
  return setChildren(container, renderRows(rows.slice(0, INITIAL_ROW_COUNT)), h("div", { class: "actions" }, expandButton));
}

/** Replaces API option names in `text`, such as `date_order`, with their form labels. */
export const replaceOptionNames = (text, options) =>
  text.replace(/`(\w+)`/g, (match, name) => (options[name]?.label ? `“${options[name].label}”` : match));

export function renderWarnings(title, warnings, options = {}) {
  const items = warnings.map((text) => h("li", null, replaceOptionNames(text, options)));
  return items.length > 0 && renderNotice("warn", h("strong", null, title), h("ul", null, items));
}
