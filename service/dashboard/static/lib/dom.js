// Builds elements. Strings always become text nodes, so users' text is never read as markup.

const PROPERTIES = new Set(["value", "checked", "selected"]);

const flattenChildren = (children) => children.flat(Infinity).filter((child) => child != null && child !== false);

/** h("a", {href, class: "x", onclick}, "text", [more]). Null and false are left out. */
export function h(tag, attrs, ...children) {
  const element = document.createElement(tag);
  element.append(...flattenChildren(children));
  for (const [name, value] of Object.entries(attrs ?? {})) {
    if (value == null) continue;
    if (name.startsWith("on")) element.addEventListener(name.slice(2), value);
    else if (name === "style")
      Object.assign(element.style, value); // The CSP forbids style strings.
    else if (PROPERTIES.has(name)) element[name] = value;
    else if (name.startsWith("aria-")) element.setAttribute(name, value);
    else if (value !== false) element.setAttribute(name, value === true ? "" : value);
  }
  return element;
}

const FOCUSABLE = "a[href], button, input, select, textarea, summary, [tabindex]";
const getElementName = (element) => element.getAttribute("href") ?? element.getAttribute("aria-label") ?? element.textContent;

/** Replaces the children of `parent`, preserving focus, open <details> and table scroll positions. */
export function setChildren(parent, ...children) {
  const queryAll = (selector) => [...parent.querySelectorAll(selector)];
  const focused = document.activeElement;
  const focusIndex = queryAll(FOCUSABLE).indexOf(focused);
  const openSummaries = new Set(queryAll("details[open] > summary").map(getElementName));
  const scrollPositions = queryAll(".scroll").map((container) => [container.scrollLeft, container.scrollTop]);
  parent.replaceChildren(...flattenChildren(children));
  for (const summary of queryAll("details > summary")) {
    if (openSummaries.has(getElementName(summary))) summary.parentElement.open = true;
  }
  for (const [index, container] of queryAll(".scroll").entries()) {
    if (scrollPositions[index]) container.scrollTo(...scrollPositions[index]);
  }
  if (focusIndex >= 0) {
    const focusables = queryAll(FOCUSABLE);
    const matchesFocused = (element) => element?.tagName === focused.tagName && getElementName(element) === getElementName(focused);
    const focusTarget = focused.isConnected
      ? focused
      : matchesFocused(focusables[focusIndex])
        ? focusables[focusIndex]
        : focusables.find(matchesFocused);
    focusTarget?.focus({ preventScroll: true });
  }
  return parent;
}

export const renderCard = (title, ...children) => h("section", { class: "card" }, title && h("h2", null, title), children);

/** `tone` is good, warn, bad, info or plain. Each has an icon as well as a colour. */
export const renderBadge = (text, tone = "plain") => h("span", { class: `badge ${tone}` }, text);

export const renderNotice = (tone, ...children) => h("div", { class: `notice ${tone}` }, children);

/** Renders a key figure. Group several in h("div", {class: "stats"}). */
export const renderStat = (label, value, note) =>
  h(
    "div",
    { class: "stat" },
    h("span", { class: "stat-label" }, label),
    h("strong", null, value),
    note && h("span", { class: "stat-note" }, note),
  );

/** Renders a placeholder: `title` says what is missing, and `advice` what to do. */
export const renderEmptyState = (title, ...advice) => h("div", { class: "empty" }, h("strong", null, title), h("p", null, advice));

/** Renders a Problem with its remedy. Any other error is a bug, and also goes to `reportError`. */
export function renderError(error) {
  if (error.name !== "Problem") reportError(error);
  const otherErrors = (error.errors ?? []).slice(1);
  const formatFieldError = (fieldError) => [fieldError.label && `${fieldError.label}: `, fieldError.detail, " ", fieldError.remedy];
  return h(
    "div",
    { class: "notice bad problem", role: "alert" },
    h("strong", null, error.message),
    error.remedy && h("p", null, error.remedy),
    otherErrors.length > 0 &&
      h(
        "ul",
        null,
        otherErrors.map((fieldError) => h("li", null, formatFieldError(fieldError))),
      ),
  );
}

/**
 * @typedef {object} TableColumn
 * @property {string} label
 * @property {(row: any) => any} cell Returns the content of a cell.
 * @property {boolean} [numeric]
 * @property {Node} [heading] Replaces `label` in the header.
 * @property {string} [order] The value of aria-sort.
 */

/**
 * A wide table scrolls horizontally. With `stack`, rows become labelled blocks on narrow screens.
 * @param {TableColumn[]} columns
 * @param {any[]} rows
 * @param {{caption?: string, stack?: boolean}} options `caption` is the accessible name.
 */
export function renderTable(columns, rows, { caption, stack = false } = {}) {
  // A secondary column is hidden on a narrow screen.
  const getCellClass = (column) => [column.numeric && "numeric", column.isSecondary && "secondary"].filter(Boolean).join(" ") || null;
  const headerCells = columns.map((column) =>
    h("th", { scope: "col", class: getCellClass(column), "aria-sort": column.order }, column.heading ?? column.label),
  );
  const renderCells = (row) =>
    columns.map((column) => h("td", { class: getCellClass(column), "data-label": column.label }, h("div", null, column.cell(row))));
  return h(
    "div",
    { class: "scroll" },
    h(
      "table",
      { class: stack ? "table stack" : "table", "aria-label": caption },
      h("thead", null, h("tr", null, headerCells)),
      h(
        "tbody",
        null,
        rows.map((row) => h("tr", null, renderCells(row))),
      ),
    ),
  );
}

let toastTimer;

/** Shows `text` for 5 seconds in a live region. */
export function showToast(text) {
  const container = document.getElementById("toast");
  container.textContent = text;
  clearTimeout(toastTimer);
  toastTimer = setTimeout(() => container.replaceChildren(), 5000);
}

/** Loads static/views/NAME.css once. Call it at the top of the module that needs it. */
export function loadStylesheet(name) {
  const href = `static/views/${name}.css`;
  if (document.head.querySelector(`link[href="${href}"]`)) return Promise.resolve();
  return new Promise((resolve) => document.head.append(h("link", { rel: "stylesheet", href, onload: resolve, onerror: resolve })));
}
