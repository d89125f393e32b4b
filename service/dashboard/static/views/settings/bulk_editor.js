// Edits any number of zones, or of air handlers, at once.

import { h, setChildren } from "../../lib/dom.js";
import { createButton, createField, createInput } from "../../lib/forms.js";
import { createSortableTable } from "../../lib/sortable_table.js";
import { formatCount } from "../../lib/units.js";
import { matchesSearch } from "../zones.js";
import { createItemsLens } from "./draft.js";
import { createSchemaFields, getFieldNames } from "./fields.js";

const IDENTITY_FIELDS = ["id", "name"];

/** `lens` addresses the list of zones or air handlers, and `schemaName` is its items' schema. */
export function createBulkEditor(schemaName, noun, lens) {
  const getItems = () => lens.read()[0].map((item, index) => ({ ...item, index }));
  const search = createInput(null, { type: "search", placeholder: "Part of an id or a name" });
  const getMatches = () => getItems().filter((item) => matchesSearch(item, search.value));
  const editor = h("div", { class: "column" });
  let selection = lens.draft.selections.get(schemaName) ?? new Set(getItems().length === 1 ? [0] : []);

  const createCheckbox = ({ id, index }) => {
    const onchange = () => (selection.delete(index) || selection.add(index)) && drawEditor();
    return createInput(null, { type: "checkbox", checked: selection.has(index), onchange, "aria-label": `Choose ${id}` });
  };
  const columns = [
    { label: "Id", value: (item) => item.id, cell: (item) => h("label", { class: "row" }, createCheckbox(item), item.id) },
    { label: "Name", value: (item) => item.name },
    schemaName === "Zone" && { label: "Air handler", value: (item) => item.air_handler },
  ];
  const table = createSortableTable(columns.filter(Boolean), `${noun}s`);

  function setSelection(indexes) {
    selection = new Set(indexes);
    table.show(getMatches());
    drawEditor();
  }

  function addItem() {
    lens.write((items) => [...items, { id: `New ${noun} ${items.length + 1}` }]);
    search.value = "";
    setSelection([getItems().length - 1]);
  }

  function removeSelected() {
    lens.write((items) => items.filter((_, index) => !selection.has(index)));
    setSelection([]);
  }

  function drawEditor() {
    lens.draft.selections.set(schemaName, selection);
    if (!selection.size) return setChildren(editor, h("p", { class: "muted" }, `Choose the ${noun}s to change.`));
    const [selectedIndexes, countText] = [new Set(selection), formatCount(selection.size, noun)];
    const names = getFieldNames(schemaName).filter((name) => selectedIndexes.size === 1 || !IDENTITY_FIELDS.includes(name));
    return setChildren(
      editor,
      h(
        "div",
        { class: "heading" },
        h("h3", null, `Changing ${countText}`),
        createButton(`Remove ${countText}`, removeSelected, { class: "danger" }),
      ),
      h("small", null, "Only the fields that you edit are changed. A blank one takes its default, unless it says “Differs”."),
      createSchemaFields(
        schemaName,
        createItemsLens(lens, (_, index) => selectedIndexes.has(index)),
        names,
      ),
    );
  }

  search.addEventListener("input", () => table.show(getMatches()));
  search.addEventListener("keydown", (event) => event.key === "Enter" && event.preventDefault());
  setSelection(selection);
  const actions = h(
    "div",
    { class: "actions" },
    createButton("Choose all shown", () => setSelection(getMatches().map((item) => item.index))),
    createButton("Choose none", () => setSelection([])),
    createButton(`Add a new ${noun}`, addItem),
  );
  return h("div", { class: "column bulk-editor" }, h("div", { class: "fields" }, createField("Find", search)), actions, table, editor);
}
