// A table that is sorted by clicking a column header.

import { h, renderTable, setChildren } from "./dom.js";

// Kept until reload, so that Back restores a table's order.
const sortByTable = new Map();

export const compareNames = new Intl.Collator(undefined, { numeric: true }).compare;

/**
 * `columns` are as for `renderTable`, plus `value: (row) => number, string or null`, the sort key.
 * `element.show(rows)` renders the rows in the current sort order, with null keys last.
 */
export function createSortableTable(columns, caption) {
  const element = h("div", { class: "sortable" });
  const key = `${location.hash} ${caption}`;
  const [sortIndex, initialSign] = sortByTable.get(key) ?? [0, 1];
  let [rows, sortColumn, sign] = [[], columns[sortIndex] ?? columns[0], initialSign];

  function compareRows(leftRow, rightRow) {
    const [left, right] = [sortColumn.value(leftRow), sortColumn.value(rightRow)];
    if (left == null || right == null) return Number(left == null) - Number(right == null);
    return sign * (typeof left === "string" ? compareNames(left, right) : left - right);
  }

  function addSortButton(column) {
    const onclick = () => {
      [sortColumn, sign] = [column, column === sortColumn ? -sign : column.numeric ? -1 : 1];
      sortByTable.set(key, [columns.indexOf(column), sign]);
      element.show(rows);
    };
    return {
      cell: column.value,
      ...column,
      heading: column.heading ?? h("button", { type: "button", onclick }, column.label),
      order: column === sortColumn ? (sign > 0 ? "ascending" : "descending") : null,
    };
  }

  element.show = (newRows) => {
    rows = newRows;
    return setChildren(element, renderTable(columns.map(addSortButton), rows.toSorted(compareRows), { caption }));
  };
  return element;
}
