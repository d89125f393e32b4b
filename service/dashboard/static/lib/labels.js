// The labels and quantities of the API's field names.

import { getUnitSymbol } from "./units.js";

// Each entry is [field name suffix, quantity, label text that replaces the suffix].
const UNIT_SUFFIXES = [
  ["gas_price_per_kwh", "perGas", "gas_price"],
  ["reheat_max_kw", "heat", "reheat_capacity"],
  ["reheat_kw", "heat", "reheat"],
  ["_per_kh", "perDiscomfort"],
  ["_per_k", "perDegree"],
  ["_kj_k", "capacity"],
  ["_kw_k", "conductance"],
  ["_k", "tempDifference"],
  ["_c", "temp"],
  ["_kg_s", "flow"],
  ["per_m2_l_s", "outdoorAirByArea", "by_floor_area"],
  ["_l_s", "outdoorAir"],
  ["_m2", "area"],
  ["_pa", "pressure"],
];
const SI_SUFFIX_BY_US = { per_ft2_cfm: "per_m2_l_s", person_cfm: "person_l_s", _cfm: "_kg_s", _ft2: "_m2", _f: "_c", _inwc: "_pa" };
const US_SUFFIX = new RegExp(`(${Object.keys(SI_SUFFIX_BY_US).join("|")})$`);
const WORD_EXPANSIONS = new Map(
  Object.entries({ kw: "kW", kwh: "kWh", cop: "COP", co2: "CO2", max: "maximum", min: "minimum", temp: "temperature", flow: "airflow" }),
);
const LABELS = new Map(
  Object.entries({
    occupancy_schedule: "Occupied hours",
    time_of_use: "Time-of-use rates",
    timezone: "Time zone",
    estimated: "Fields that are estimates",
  }),
);
export const PART_NOUNS = { zones: "zone", air_handlers: "air handler", walls: "wall" };

export const humanizeName = (name) =>
  name
    .split("_")
    .map((word) => WORD_EXPANSIONS.get(word) ?? word)
    .join(" ")
    .replace(/^./, (letter) => letter.toUpperCase());

const toSiName = (name) => name.replace(US_SUFFIX, (suffix) => SI_SUFFIX_BY_US[suffix]);

/** Returns the `label` of an SI or US field name, its `quantity` if any, and `labelWithUnit`. */
export function describeField(fieldName) {
  const name = toSiName(fieldName);
  const [suffix, quantity, stem = ""] = UNIT_SUFFIXES.find(([candidate]) => name.endsWith(candidate)) ?? [];
  const label = LABELS.get(name) ?? humanizeName(quantity ? name.slice(0, -suffix.length) + stem : name);
  return { label, quantity, labelWithUnit: quantity ? `${label}, ${getUnitSymbol(quantity)}` : label };
}

/** parseFieldPath("zones[2].area_ft2") returns ["zones", 2, "area_m2"]. */
export const parseFieldPath = (field) =>
  [...field.matchAll(/\[(\d+)\]|[^.[\]]+/g)].map(([name, index]) => (index ? Number(index) : toSiName(name)));

/** Returns text such as "Zone east, Comfort, Occupied". Parts are named by their ids in `document`, or else numbered. */
export function formatFieldPath(path, document) {
  const [list, index] = path;
  const isPart = Object.hasOwn(PART_NOUNS, list) && typeof index === "number";
  const labels = isPart ? [`${humanizeName(PART_NOUNS[list])} ${document?.[list]?.[index]?.id ?? index + 1}`] : [];
  for (const key of path.slice(isPart ? 2 : 0)) labels.push(typeof key === "number" ? `item ${key + 1}` : describeField(key).label);
  return labels.join(", ");
}
