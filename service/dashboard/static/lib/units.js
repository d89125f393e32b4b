// Converts between the API's SI values and the user's unit system, and formats numbers.
// Changing the unit system renders the page again, so views need no listener.

import { DISPLAY_UNITS } from "../reading_fields.js";

const STORAGE_KEY = "zoneflow.units";

/** The quantity of each unit in the table of reading fields. */
export const QUANTITY_BY_UNIT = {
  "degC": "temp",
  "kg/s": "flow",
  "kW": "power",
  "W/m2": "sun",
  "people": "people",
  "%": "percent",
  "ppm": "concentration",
  "Pa": "pressure",
  "true/false": "flag",
};

let defaultSystem = "si";

/** Makes the units of the `building` document the default, which applies until the user selects a system. */
export function setDefaultUnits(building) {
  const hasUsField = (node) =>
    node instanceof Object && Object.entries(node).some(([name, child]) => /_(f|cfm|ft2|inwc)$/.test(name) || hasUsField(child));
  defaultSystem = building.units ?? (hasUsField(building) ? "us" : "si");
  dispatchEvent(new Event("units"));
}

/** "si" or "us". */
export const getUnitSystem = () => ((localStorage.getItem(STORAGE_KEY) ?? defaultSystem) === "us" ? "us" : "si");

export function setUnitSystem(name) {
  localStorage.setItem(STORAGE_KEY, name);
  dispatchEvent(new Event("units"));
}

function getUnit(quantity, units = getUnitSystem()) {
  const [si, us] = DISPLAY_UNITS[quantity];
  const [symbol, decimals, { scale = 1, zero = 0 } = {}] = (units === "us" && us) || si;
  return { symbol, decimals, scale, zero };
}

export const getUnitSymbol = (quantity) => getUnit(quantity).symbol;
export const getDecimals = (quantity) => getUnit(quantity).decimals;

/** @overload @param {string} quantity @param {number | null} siValue @returns {number | null} */
/** @overload @param {string} quantity @param {(number | null)[]} siValue @returns {(number | null)[]} */
export function convertFromSi(quantity, siValue) {
  const { scale, zero } = getUnit(quantity);
  const convertValue = (value) => (value == null ? null : zero + value / scale);
  return Array.isArray(siValue) ? siValue.map(convertValue) : convertValue(siValue);
}

export function convertToSi(quantity, value, units = getUnitSystem()) {
  const { scale, zero } = getUnit(quantity, units);
  return value == null ? null : (value - zero) * scale;
}

const formatters = new Map();

function formatWithOptions(value, options) {
  if (value == null || !Number.isFinite(value)) return "–";
  const key = JSON.stringify(options);
  if (!formatters.has(key)) {
    formatters.set(key, new Intl.NumberFormat("en-US", { signDisplay: "negative", ...options }));
  }
  return formatters.get(key).format(value);
}

/** "1,234.5", or a dash for a missing value. */
export const formatNumber = (value, decimals = 0) =>
  formatWithOptions(value, { minimumFractionDigits: decimals, maximumFractionDigits: decimals });

/** formatQuantity("temp", 22) returns "22.0 °C" or "71.6 °F". */
export const formatQuantity = (quantity, siValue, decimals = getDecimals(quantity)) =>
  siValue == null ? "–" : `${formatNumber(convertFromSi(quantity, siValue), decimals)}\u00a0${getUnitSymbol(quantity)}`;

/** A tariff's currency is free text, so it is written after the amount. */
export const formatMoney = (value, currency, decimals = 2) =>
  value == null || !currency ? formatNumber(value, decimals) : `${formatNumber(value, decimals)}\u00a0${currency}`;

/** formatCount(1, "zone") returns "1 zone", and formatCount(2, "zone") returns "2 zones". */
export const formatCount = (count, noun) => `${formatNumber(count)} ${noun}${count === 1 ? "" : "s"}`;

/** Returns `siValue` in the user's units to 5 significant digits, as a form shows it. `quantity` is optional. */
export const toFieldValue = (quantity, siValue) => (quantity ? Number(convertFromSi(quantity, siValue).toPrecision(5)) : siValue);

export const formatFieldValue = (quantity, siValue) =>
  formatWithOptions(toFieldValue(quantity, siValue), { maximumSignificantDigits: 12 }) +
  (quantity ? `\u00a0${getUnitSymbol(quantity)}` : "");
