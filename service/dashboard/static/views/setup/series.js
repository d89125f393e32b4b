// The series that can be imported. `owner` is the option that identifies the series' equipment.

import { convertFromSi, getDecimals, getUnitSymbol, QUANTITY_BY_UNIT } from "../../lib/units.js";
import { READING_FIELDS } from "../../reading_fields.js";

const defineSeries = (label, quantity, owner) => ({ label, quantity, owner });
const readings = Object.entries(READING_FIELDS).map(([name, { label, unit, owner }]) => [
  name,
  defineSeries(label, QUANTITY_BY_UNIT[unit], owner === "building" ? undefined : owner),
]);

export const SERIES = {
  price_per_kwh: defineSeries("Electricity price"),
  ...Object.fromEntries(readings),
  dew_point_c: defineSeries("Dew point", "temp"),
  other_load_kw: defineSeries("Other load, forecast", "power"),
  extra_gain_kw: defineSeries("One-off heat gain", "power", "zone"),
  comfort_min_c: defineSeries("One-off lowest temperature", "temp", "zone"),
  comfort_max_c: defineSeries("One-off highest temperature", "temp", "zone"),
  min_flow_kg_s: defineSeries("One-off minimum airflow", "flow", "zone"),
};

/** These can be a forecast or a measurement. */
export const FORECAST_OR_MEASURED_SERIES = ["outdoor_temp_c", "solar_w_m2", "occupancy"];

export function getDisplayFormat(name, { tariff = null }) {
  const { quantity } = SERIES[name];
  if (quantity) {
    const convert = (value) => convertFromSi(quantity, value);
    return { unit: getUnitSymbol(quantity), decimals: getDecimals(quantity), convert };
  }
  const convert = (value) => value;
  return { unit: `${tariff?.currency ?? ""} per kWh`.trim(), decimals: 4, convert };
}

export const getSeriesOptions = () => Object.entries(SERIES).map(([name, { label }]) => [name, label]);
