// Forms and buttons that run an action and display its error.
// Keep a form outside the elements that polling redraws, so that its input is preserved.

import { h, renderError, setChildren } from "./dom.js";

let fieldCount = 0;
const pathGetters = new WeakMap();

/** Makes a form show beside `element` the errors at `getPaths()`, a list such as [["zones", 2, "area_m2"]]. */
export function bindFieldPaths(element, getPaths) {
  pathGetters.set(element, getPaths);
  element.dataset.field ??= "";
  return element;
}

/** A labelled control, with an optional hint. */
export function createField(label, control, hint) {
  control.id ||= `field-${++fieldCount}`;
  if (hint) control.setAttribute("aria-describedby", `${control.id}-hint`);
  return h(
    "div",
    { class: control.type === "checkbox" ? "field check" : "field" },
    h("label", { for: control.id }, label),
    control,
    hint && h("small", { id: `${control.id}-hint` }, hint),
  );
}

export const createInput = (name, attrs) => h("input", { name, step: attrs?.type === "number" ? "any" : null, ...attrs });

/** options: values, or [value, label] pairs. */
export function createSelect(name, options, attrs) {
  const pairs = options.map((option) => (Array.isArray(option) ? option : [option, option]));
  return h(
    "select",
    { name, ...attrs },
    pairs.map(([value, text]) => h("option", { value }, text)),
  );
}

/** Returns the enabled controls' values by name: numbers, booleans, files or strings, and null if blank. */
export function getFormValues(element) {
  const values = {};
  for (const control of element.querySelectorAll("[name]:enabled")) {
    if (control.type === "radio" && !control.checked) continue;
    if (control.type === "checkbox") values[control.name] = control.checked;
    else if (control.type === "file") values[control.name] = control.files[0] ?? null;
    else if (control.value === "") values[control.name] = null;
    else values[control.name] = control.type === "number" ? control.valueAsNumber : control.value;
  }
  return values;
}

// Ignores the call while an earlier one is pending. Uses aria-disabled, because `disabled` drops keyboard focus.
async function runExclusively(control, action, onError) {
  if (control.getAttribute("aria-disabled")) return;
  control.setAttribute("aria-disabled", "true");
  try {
    await action();
  } catch (error) {
    if (error.name !== "AbortError") onError(error); // The user cancelled a dialog.
  } finally {
    control.removeAttribute("aria-disabled");
  }
}

/** Returns the visible field that is bound to `path`, or named as it or its nearest ancestor. */
function findField(form, path) {
  const candidates = [...form.querySelectorAll("[name], [data-field]")].filter((element) => element.checkVisibility());
  const keySets = candidates.map((element) => {
    const keys = pathGetters
      .get(element)?.()
      .map((bound) => bound.join("."));
    return new Set(keys ?? [element.name, ...(element.dataset.field?.split(" ") ?? [])]);
  });
  for (let length = path.length; length > 0; length--) {
    const index = keySets.findIndex((keys) => keys.has(path.slice(0, length).join(".")));
    if (index >= 0) return candidates[index].closest(".field, fieldset");
  }
  return null;
}

/** Displays each of the error's parts beside its field, until that is edited. The rest go in `container`. */
function showFormError(form, container, error) {
  const parts = error.errors?.length ? error.errors : [{ ...error, detail: error.message, path: error.field ? [error.field] : [] }];
  const fields = parts.map(({ path }) => findField(form, path));
  if (!fields.some(Boolean)) return void setChildren(container, renderError(error));
  for (const [index, { label, detail, remedy }] of parts.entries()) {
    const field = fields[index];
    const isShared = !field || pathGetters.get(field)?.().length > 1;
    const text = [isShared && label && `${label}: `, h("strong", null, detail), " ", remedy];
    const message = h("div", { class: "notice bad field-error", role: "alert", id: `error-${++fieldCount}` }, text);
    (field ?? container).append(message);
    if (!field) continue;
    for (const control of field.matches(".field") ? field.querySelectorAll("input, select") : []) {
      control.setAttribute("aria-invalid", "true");
      control.setAttribute("aria-errormessage", message.id);
    }
    field.addEventListener("input", () => clearFieldErrors(field), { once: true });
  }
  const firstField = fields.find(Boolean);
  firstField.querySelector("input, select, button")?.focus({ preventScroll: true });
  firstField.scrollIntoView({ block: "center" });
}

function clearFieldErrors(element) {
  for (const message of element.querySelectorAll(".field-error")) message.remove();
  for (const control of element.querySelectorAll("[aria-invalid]")) control.removeAttribute("aria-invalid");
}

/** `onSubmit(values, form)` may be async. Its error is displayed beside its field, or else above the submit button. */
export function createForm(submitLabel, onSubmit, ...children) {
  const errorElement = h("div", { class: "form-error" });
  const submitButton = h("button", { class: "primary" }, submitLabel);
  const element = h("form", null, children, errorElement, h("div", { class: "actions" }, submitButton));
  element.addEventListener("submit", (event) => {
    event.preventDefault();
    setChildren(errorElement);
    clearFieldErrors(element);
    const submitValues = () => onSubmit(getFormValues(element), element);
    runExclusively(submitButton, submitValues, (error) => showFormError(element, errorElement, error));
  });
  return element;
}

/**
 * Shows a modal dialog whose button runs `action(values)`, and resolves to the result. A failure stays in the dialog,
 * for a retry. Cancelling rejects with an AbortError, which forms and buttons ignore.
 * @param {{title: string, content?: any, label: string, cancelLabel?: string, action: Function, isDanger?: boolean, alternative?: [string, Function]}} config
 */
export function confirmAction({ title, content, label, cancelLabel = "Cancel", action, isDanger = false, alternative = null }) {
  const { promise, resolve, reject } = Promise.withResolvers();
  let pending;
  const runAction = async (callback, values) => {
    pending = callback(values);
    resolve(await pending);
    dialog.close();
  };
  const form = createForm(label, (values) => runAction(action, values), h("h2", null, title), content);
  const actions = form.lastChild;
  if (isDanger) actions.firstChild.className = "danger";
  if (alternative) actions.append(createButton(alternative[0], () => runAction(alternative[1])));
  actions.append(createButton(cancelLabel, () => dialog.close(), { autofocus: true }));
  const dialog = h("dialog", { "aria-label": title }, form);
  dialog.addEventListener("close", () => {
    dialog.remove();
    // A request that was already sent cannot be cancelled, so its outcome stands.
    Promise.allSettled([pending]).then(() => reject(new DOMException("The dialog was cancelled.", "AbortError")));
  });
  document.getElementById("main").append(dialog);
  dialog.showModal();
  return promise;
}

/** `action` may be async. Its error is displayed after the button. Classes: primary, danger. */
export function createButton(label, action, attrs) {
  let errorElement;
  const element = h("button", { type: "button", ...attrs }, label);
  element.addEventListener("click", () => {
    errorElement?.remove();
    runExclusively(element, action, (error) => {
      errorElement = renderError(error);
      element.after(errorElement);
    });
  });
  return element;
}

/** Returns select options for zones or air handlers, which show each one's name beside its id. */
export const toEquipmentOptions = (items) => items.map(({ id, name }) => [id, name && name !== id ? `${id} (${name})` : id]);
