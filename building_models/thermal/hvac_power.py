"""HVAC power from airflows and temperatures, at sea level.

The formulas are the planner's, plus the no-load power of fans and compressors, and box fans.
"""

from typing import NamedTuple

import numpy as np

from building_models.arrays import Array, clip_array, fill_nan
from building_models.documents.defaults import BOX_FAN_KW_PER_KG_S
from building_models.site.site import Plant, Site
from solver.planning.problem import AIR_HEAT_CAPACITY_KJ_KG_K as CP

# The Magnus formula for the pressure of saturated vapour, by Alduchov and Eskridge (1996).
_MAGNUS_KPA, _MAGNUS_SLOPE, _MAGNUS_C = 0.61094, 17.625, 243.04
_PRESSURE_KPA, _WATER_OVER_AIR = 101.325, 0.622
_EVAPORATION_KJ_KG = 2470.0
_SUPPLY_DEW_BELOW_K = 1.0  # Air leaves a wet coil nearly saturated, and the fan then warms it.

_ACTIVE_SHARE = 0.02  # of a box's rating
_COP_RATED_AT_C = 30.0
_COP_SHARES = (0.25, 2.0)  # The COP stays within these multiples of its rating.
_DESIGN_COOLING_KJ_KG = 18.0  # of the maximum airflow, which is about 400 cfm a ton
# Below these shares of its design load, a compressor or a fan cycles.
_MIN_COOLING_SHARE, _MIN_FAN_SHARE = 0.1, 0.02


def compute_dew_point_c(temp_c: Array | float, humidity_percent: Array | float) -> Array:
    log = np.log(np.maximum(humidity_percent, 1.0) / 100) + _compute_magnus_exponent(temp_c)
    return np.asarray(_MAGNUS_C * log / (_MAGNUS_SLOPE - log))


def compute_latent_kj_kg(outdoor_dew_c: Array | float, supply_c: Array | float) -> Array:
    """Return the heat to dry 1 kg of outdoor air to the supply air's dew point; 0 if unknown."""
    excess = _compute_humidity_ratio(outdoor_dew_c) - _compute_humidity_ratio(
        supply_c - _SUPPLY_DEW_BELOW_K
    )
    return _EVAPORATION_KJ_KG * np.maximum(fill_nan(excess, 0.0), 0.0)


def _compute_magnus_exponent(temp_c: Array | float) -> Array:
    return np.asarray(_MAGNUS_SLOPE * temp_c / (_MAGNUS_C + temp_c))


def _compute_humidity_ratio(dew_c: Array | float) -> Array:
    vapour_kpa = _MAGNUS_KPA * np.exp(_compute_magnus_exponent(dew_c))
    return np.asarray(_WATER_OVER_AIR * vapour_kpa / (_PRESSURE_KPA - vapour_kpa))


class Operation(NamedTuple):
    """Shaped (zones, steps), unless noted."""

    temp_c: Array
    flow_kg_s: Array
    reheat_kw: Array
    people: Array
    supply_temp_c: Array  # (handlers, steps)
    outdoor_temp_c: Array  # these two: (steps,)
    dew_point_c: Array | float = np.nan
    # (handlers, steps). Where NaN, the document's intake applies while a zone has `people`.
    outdoor_air_kg_s: Array | float = np.nan
    duct_pressure_pa: Array | float = np.nan  # (handlers, steps). Where NaN, see `get_fan_curve`.


class Loads(NamedTuple):
    """Shaped (handlers, steps), but for the last two."""

    flow_share: Array
    sensible_kw: Array  # these two: at the cooling coil
    latent_kw: Array
    electric_heat_kw: Array
    gas_heat_kw: Array
    duct_pressure_pa: Array | float
    outdoor_temp_c: Array
    box_fan_kw: Array


def compute_cooling_cop(plant: Plant, outdoor_temp_c: Array) -> Array:
    rated = plant.cooling_cop[:, None]
    cop = rated - plant.cooling_cop_drop_per_k[:, None] * (outdoor_temp_c - _COP_RATED_AT_C)
    return clip_array(cop, _COP_SHARES[0] * rated, _COP_SHARES[1] * rated)


def compute_part_load_cop(plant: Plant, outdoor_temp_c: Array, load_share: Array) -> Array:
    """Return the COP, no-load power included, at `load_share` of the design cooling load."""
    no_load = plant.cooling_no_load_share[:, None]
    relative_input = 1 - no_load + no_load / np.maximum(load_share, _MIN_COOLING_SHARE)
    return compute_cooling_cop(plant, outdoor_temp_c) / relative_input


def compute_latent_load_kj_kg(plant: Plant, dew_point_c: Array) -> Array:
    """Return the weighted latent load of outdoor air, with the supply air at its coldest."""
    latent_kj_kg = compute_latent_kj_kg(dew_point_c, float(plant.supply_min_c.mean()))
    return float(plant.latent_weight.mean()) * latent_kj_kg


def compute_coil_kw(plant: Plant, loads: Loads) -> Array:
    return loads.sensible_kw + plant.latent_weight[:, None] * loads.latent_kw


def compute_loads(site: Site, operation: Operation) -> Loads:
    plant, boxes, outdoor_c = site.plant, site.boxes, operation.outdoor_temp_c
    flow = site.sum_by_handler(operation.flow_kg_s)
    lift_k = operation.temp_c - operation.supply_temp_c[boxes.handler]
    cooling_kw = site.sum_by_handler(CP * operation.flow_kg_s * lift_k)
    documented_kg_s = plant.min_outdoor_air_kg_s[:, None]
    is_open = site.sum_by_handler(operation.people) > 0
    intake_kg_s = fill_nan(np.asarray(operation.outdoor_air_kg_s), documented_kg_s * is_open)
    # A smooth minimum of 1 and intake / flow.
    fixed_share = (1 + (flow / np.maximum(intake_kg_s, 1e-9)) ** 8) ** (-1 / 8) * (intake_kg_s > 0)
    is_fixed = (documented_kg_s > 0) | ~np.isnan(operation.outdoor_air_kg_s)
    outdoor_share = np.where(is_fixed, fixed_share, 1 - plant.return_air_fraction[:, None])
    return_share = (1 - outdoor_share) * (outdoor_c >= plant.economizer_below_c[:, None])
    outdoor_kw = CP * flow * (outdoor_c - operation.supply_temp_c)
    latent_kj_kg = compute_latent_kj_kg(operation.dew_point_c, operation.supply_temp_c)
    preheat_kw = np.maximum(-outdoor_share * outdoor_kw - (1 - outdoor_share) * cooling_kw, 0)
    gas_reheat_kw = site.sum_by_handler(operation.reheat_kw * boxes.burns_gas[:, None])
    electric_reheat_kw = site.sum_by_handler(operation.reheat_kw) - gas_reheat_kw
    return Loads(
        flow_share=flow / plant.max_flow_kg_s[:, None],
        sensible_kw=(1 - return_share) * np.maximum(outdoor_kw, 0) + return_share * cooling_kw,
        latent_kw=(1 - return_share) * flow * latent_kj_kg,
        electric_heat_kw=electric_reheat_kw + preheat_kw * plant.electric_preheat[:, None],
        gas_heat_kw=gas_reheat_kw + preheat_kw * plant.gas_preheat[:, None],
        duct_pressure_pa=operation.duct_pressure_pa,
        outdoor_temp_c=outdoor_c,
        box_fan_kw=compute_box_fan_kw(site, operation.flow_kg_s, operation.reheat_kw),
    )


def compute_box_fan_kw(site: Site, flow_kg_s: Array, reheat_kw: Array) -> Array:
    """Return the power of all box fans, shaped (steps,).

    Both types run while their coil heats, and a series fan also while primary air flows.
    """
    boxes = site.boxes
    is_heating = reheat_kw > _ACTIVE_SHARE * boxes.reheat_max_kw[:, None]
    has_air = flow_kg_s > _ACTIVE_SHARE * boxes.max_flow_kg_s[:, None]
    moved_kg_s = (
        boxes.series_fan_kg_s @ (is_heating | has_air) + boxes.parallel_fan_kg_s @ is_heating
    )
    return np.asarray(BOX_FAN_KW_PER_KG_S * moved_kg_s)


def get_fan_curve(plant: Plant) -> tuple[Array, Array]:
    """Return the fan's power at maximum airflow and its linear share, under zoneflow's control.

    Where zoneflow resets the duct pressure, it is taken to rise with airflow across its range.
    """
    linear = plant.fan_linear_share
    low, high = fill_nan(plant.duct_pressure_range_pa.T / plant.fan_reference_pa, 1.0)
    scale = 1 + linear * (high - 1)
    return plant.fan_kw_at_max_flow * scale, linear * low / scale


def compute_fan_kw(plant: Plant, flow_share: Array, duct_pressure_pa: Array | float) -> Array:
    """Return (handlers, steps) of no-load power, plus airflow times duct and system pressure."""
    max_kw, linear = (values[:, None] for values in get_fan_curve(plant))
    fitted_linear = plant.fan_linear_share[:, None]
    rise = fitted_linear * duct_pressure_pa / plant.fan_reference_pa[:, None]
    rise = plant.fan_kw_at_max_flow[:, None] * (rise + (1 - fitted_linear) * flow_share)
    air_kw = flow_share * fill_nan(rise, max_kw * (linear + (1 - linear) * flow_share))
    running_kw = plant.fan_kw_at_max_flow[:, None] * np.minimum(flow_share / _MIN_FAN_SHARE, 1)
    return air_kw + plant.fan_no_load_share[:, None] * (running_kw - air_kw)


def compute_electric_kw(plant: Plant, loads: Loads) -> Array:
    """Return fan power + coil load / COP + electric heat, summed over air handlers: (steps,)."""
    fan_kw = compute_fan_kw(plant, loads.flow_share, loads.duct_pressure_pa)
    coil_kw = compute_coil_kw(plant, loads)
    load_share = coil_kw / (_DESIGN_COOLING_KJ_KG * plant.max_flow_kg_s[:, None])
    cooling_kw = coil_kw / compute_part_load_cop(plant, loads.outdoor_temp_c, load_share)
    heat_kw = loads.electric_heat_kw * plant.electric_per_heat[:, None]
    total: Array = (fan_kw + cooling_kw + heat_kw).sum(axis=0) + loads.box_fan_kw
    return total


def compute_gas_kw(plant: Plant, loads: Loads) -> Array:
    total: Array = plant.gas_per_heat @ loads.gas_heat_kw
    return total
