// Errors for the user. The API's are reworded by code, in the page's labels, units and time zone.

import { describeField, formatFieldPath, parseFieldPath } from "./labels.js";
import { localizeTimes } from "./messages.js";
import { formatFieldValue } from "./units.js";

const formatTemp = (tempC) => formatFieldValue("temp", tempC);
const formatTempRange = ({ low_c, high_c }) => `${formatTemp(low_c)} to ${formatTemp(high_c)}`;
const UNIT_ADVICE = "Check the unit: SI and US, at the top of the page, switch it.";

/** By code: a function of the error's `params` and its field's `quantity`, which returns [cause, remedy]. */
const WORDINGS = {
  missing: () => ["This is required."],
  float_type: () => ["A number is missing.", "Fill in every box of this field."],
  string_pattern_mismatch: () => ["This is not in the expected form.", "Follow the field's hint, and check for stray characters."],
  greater_than: ({ gt }, quantity) => [`It must be more than ${formatFieldValue(quantity, gt)}.`],
  greater_than_equal: ({ ge }, quantity) => [`It must be at least ${formatFieldValue(quantity, ge)}.`],
  less_than: ({ lt }, quantity) => [`It must be less than ${formatFieldValue(quantity, lt)}.`],
  less_than_equal: ({ le }, quantity) => [`It must be at most ${formatFieldValue(quantity, le)}.`],
  temp_out_of_range: (params) => [`It must be from ${formatTempRange(params)}.`, UNIT_ADVICE],
  band_too_narrow: ({ width_k }) => [
    `The first temperature must be at least ${formatFieldValue("tempDifference", width_k)} below the second.`,
  ],
  above_max_flow: ({ max_flow_kg_s }) => [`It must be at most the maximum airflow, ${formatFieldValue("flow", max_flow_kg_s)}.`],
  below_supply_temp: ({ supply_c }) => [`It must be above the warmest supply air, ${formatTemp(supply_c)}.`],
  deadband_too_wide: ({ deadband_k }) => [
    `The heating and cooling ranges leave no room for a deadband of ${formatFieldValue("tempDifference", deadband_k)}.`,
    "Widen a range, or lower the deadband.",
  ],
  implausible_safety_range: (params) => [
    `${formatTempRange(params)} is no range for an ordinary room.`,
    `${UNIT_ADVICE} If it is right, give zone ${params.zone} an occupied band within it.`,
  ],
  outside_envelope: (params) => [
    `The safety limits keep the ${params.setpoint} setpoint from ${formatTempRange(params)}.`,
    `${UNIT_ADVICE} If it is right, widen the limits under Settings, Hours and comfort.`,
  ],
  set_by_calibration: ({ calibration_id }) => [
    `Fit ${calibration_id} sets this value, so plans would ignore yours.`,
    "Leave it unchanged, or first choose “Use no fit” under Data.",
  ],
  stale_version: () => ["Someone else has changed the building since this preview, so nothing was saved.", "Preview it again."],
  not_in_future: ({ now }) => [`It must be later than now, ${localizeTimes(now)}.`],
  too_far_ahead: ({ now }) => [`It must be within a year of now, ${localizeTimes(now)}.`, "Check the year."],
  end_out_of_range: ({ start, max_days }) => [`It must be after the start, ${localizeTimes(start)}, by at most ${max_days} days.`],
  above_box_capacity: ({ limit }, quantity) => [`This zone's box can take at most ${formatFieldValue(quantity, limit)}.`],
  above_air_handler_capacity: ({ air_handler, excess_kg_s }) => [
    `Overrides would ask air handler ${air_handler} for ${formatFieldValue("flow", excess_kg_s)} more than it can supply.`,
    "Hold less, or cancel an override of another of its zones.",
  ],
  above_discharge_limit: ({ excess_kw }) => [
    `The held reheat is ${formatFieldValue("heat", excess_kw)} more than the zone's air can carry below its maximum discharge temperature.`,
    "Hold less reheat or more flow, or cancel the zone's other override.",
  ],
  setpoint_not_accepted: () => [
    "This air handler leaves this setpoint to the BMS.",
    "If the BMS accepts it, give its range under Settings.",
  ],
  outside_outdoor_air_range: ({ low_kg_s, high_kg_s }) => [
    `This air handler's range is ${formatFieldValue("flow", low_kg_s)} to ${formatFieldValue("flow", high_kg_s)}.`,
  ],
  outside_duct_pressure_range: ({ low_pa, high_pa }) => [
    `This air handler's range is ${formatFieldValue("pressure", low_pa)} to ${formatFieldValue("pressure", high_pa)}.`,
  ],
  outside_supply_range: (params) => [
    `This air handler supplies air only ${params.low_c < params.high_c ? `from ${formatTempRange(params)}` : `at ${formatTemp(params.low_c)}`}.`,
    "Keep to that, or widen its supply temperature range under Settings.",
  ],
};
// A name in snake case or backticks. Users' own text is in single quotes, and is matched only to be skipped.
const FIELD_NAME = /(?<!\w)'[^']*'|`(\w+)`|\b[a-z]+(?:_[a-z0-9]+)+\b/g;
const labelFieldNames = (text) =>
  text.replace(FIELD_NAME, (match, name = match) => (match.startsWith("'") ? match : `“${describeField(name).label}”`));

/** An error for the user, displayed by `renderError`. Views also throw it: new Problem({detail, remedy}). */
export class Problem extends Error {
  name = "Problem";

  constructor({ detail, remedy, field = null, code = null, params = {}, status = 0, errors = [], choices = [] }) {
    super(detail);
    Object.assign(this, { remedy, field, code, params, status, errors, choices });
  }
}

/** Converts the API's problem document. `document` is the request's body, whose ids name its zones. */
export function convertProblem(problem, document) {
  const errors = problem.errors.map((error) => {
    const path = parseFieldPath(error.field ?? "");
    const { quantity } = describeField(path.findLast((key) => typeof key === "string") ?? "");
    const texts = [error.detail, error.remedy];
    const [detail, remedy = ""] =
      WORDINGS[error.code]?.(error.params, quantity) ?? (error.code === "invalid_value" ? texts.map(labelFieldNames) : texts);
    return { ...error, detail, remedy, path, label: formatFieldPath(path, document) };
  });
  const [{ label, detail, remedy }] = errors;
  return new Problem({ ...problem, errors, remedy, detail: label ? `${label}: ${detail}` : detail });
}
