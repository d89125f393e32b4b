// Renders the templates of building_models/message_texts.py with local times, field labels and the user's units.

import { FIELD_LABELS, TEMPLATES } from "../reading_fields.js";
import { formatTime } from "./time.js";
import { formatNumber, formatQuantity, getUnitSystem } from "./units.js";

const PLACEHOLDER = /\{(@?)([\w.]+):?([^|}]*)(?:\|([^}]*))?\}/g;
const TIMESTAMP = /\d{4}-\d\d-\d\dT[\d:.]+Z/g;
const QUANTITIES = { C: "temp", K: "tempDifference" };

let pageTimezone;

/** Sets the time zone of the building whose page is open. */
export const setPageTimezone = (timezone) => (pageTimezone = timezone);

export const capitalize = (text) => text[0].toUpperCase() + text.slice(1);

/** For text that has no code. Only its RFC 3339 timestamps change. */
export const localizeTimes = (text, timezone = pageTimezone) => text.replace(TIMESTAMP, (time) => formatTime(time, timezone));

function formatValue(value, spec, timezone) {
  if (value instanceof Object) return renderTemplate(value, timezone);
  if (spec === "time") return formatTime(value, timezone);
  if (spec === "field") return FIELD_LABELS[value] ?? value;
  if (spec === "quoted") return `'${value}'`;
  if (typeof value === "string" || !spec) return String(value);
  const [format, unit] = spec.split(" ");
  if (unit && getUnitSystem() === "us") return formatQuantity(QUANTITIES[unit], value, 1);
  const text = format === "g" ? Number(value.toPrecision(6)) : formatNumber(value, Number(format.match(/\d/)));
  return unit ? `${text} ${unit}` : text;
}

const renderTemplate = ({ code, params }, timezone) =>
  TEMPLATES[code].replace(PLACEHOLDER, (_match, isField, name, spec, separator = ", ") =>
    isField
      ? formatValue(name, "field")
      : [params[name]]
          .flat()
          .map((value) => formatValue(value, spec, timezone))
          .join(separator),
  );

export const formatMessage = (detail, timezone = pageTimezone) =>
  detail.code === "text" ? localizeTimes(detail.params.text, timezone) : capitalize(renderTemplate(detail, timezone));

/** Returns a response's warnings for display. Earlier releases stored text only. */
export const formatWarnings = ({ warnings = [], warning_details: details = null }) =>
  details?.map((detail) => formatMessage(detail)) ?? warnings.map((text) => localizeTimes(text));

/** Returns the warnings for display that `preview` did not have. */
export const formatNewWarnings = (response, preview) =>
  formatWarnings(response).filter((_text, index) => !preview.warnings.includes(response.warnings[index]));
