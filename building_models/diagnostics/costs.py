"""Prices the air handlers' operation, and what a fan's unoccupied hours add to it."""

from dataclasses import replace

import numpy as np

from building_models.arrays import Array, Mask, clip_array, fill_nan
from building_models.calibration.prediction import discretize_model
from building_models.diagnostics.conditions import FAN_RISE_K, HandlerState
from building_models.diagnostics.trends import Trends, compute_quantile, divide
from building_models.thermal.heat_balance import compute_max_reheat_kw
from building_models.thermal.hvac_power import compute_latent_kj_kg
from solver.planning.problem import AIR_HEAT_CAPACITY_KJ_KG_K as CP

_MIN_DIFFERENCE_K = 2.0  # between a room and the air that conditions it
_AT_SETPOINT_K, _MIN_SETBACK_K = 0.5, 2.0
_STUCK_SURPLUS_SHARE = 0.15  # of a box's rating
_ROOM_LATENT_KJ_KG = 2.0  # in return air, at a sensible heat ratio of 0.85
# Of the heat that return air exchanges on its way to the air handler, the share that reaches the
# zones. It is near 1 in a ceiling plenum and near 0 in an outdoor duct, and no log tells which.
_RETURN_PATH_SHARE = 0.5


def price_coils(state: HandlerState, fraction: Array, flow_kg_s: Array) -> Array:
    """Return the hourly cost of bringing air with the outdoor `fraction` to the supply state."""
    trends = state.trends
    rise_k = trends.supply_c - FAN_RISE_K - trends.return_c - fraction * state.mixing_difference_k
    latent_weight = trends.site.plant.latent_weight[:, None]
    outdoor_kj_kg = latent_weight * compute_latent_kj_kg(trends.dew_point_c, trends.supply_c)
    return_kj_kg = np.minimum(outdoor_kj_kg, _ROOM_LATENT_KJ_KG)
    latent_kj_kg = fraction * outdoor_kj_kg + (1 - fraction) * return_kj_kg
    heating = CP * rise_k * trends.preheat_price
    cooling = (latent_kj_kg - CP * rise_k) * trends.cooling_price
    return fill_nan(flow_kg_s * np.where(rise_k > 0, heating, cooling), 0.0)


def price_unoccupied_run(trends: Trends) -> Array:
    """Return the hourly cost as logged, less that with the fans on their schedule, by handler.

    It is negative at times when cooling that was stored overnight saves cooling.
    """
    site, state = trends.site, HandlerState(trends)
    # An optimal start shows as a heating setpoint that leaves its setback before occupancy.
    setpoint_c = trends["heating_setpoint_c"]
    is_warming = trends.is_starting & (setpoint_c > compute_quantile(setpoint_c, 0.0) + 1)
    is_warming &= setpoint_c <= site.use.occupied_c[:, 1:]
    # The BMS's own schedule, which its setback shows, can be shorter than the document's.
    low_c, high_c = site.use.occupied_c.T[..., None]
    setback_k = np.minimum(low_c - setpoint_c, trends["cooling_setpoint_c"] - high_c)
    is_set_back = trends.compute_handler_quantile(setback_k, 0.25) > _MIN_SETBACK_K
    is_set_back[:, :-1] &= is_set_back[:, 1:]  # A step has the setpoint from before its start.
    is_removed = trends.is_running & (~trends.is_serving | is_set_back & ~trends.is_supervised)
    is_removed &= site.sum_by_handler(is_warming) == 0
    if not is_removed.any():
        return np.zeros(is_removed.shape)
    zone_is_removed = trends.expand_to_zones(is_removed)
    # A stuck damper is a fault of its own, which has the cost of the airflow above its setpoint.
    surplus_kg_s = np.fmax(trends.flow_kg_s - trends["flow_setpoint_kg_s"], 0.0)
    typical_kg_s = compute_quantile(surplus_kg_s, mask=zone_is_removed)
    is_stuck = typical_kg_s > _STUCK_SURPLUS_SHARE * site.boxes.max_flow_kg_s[:, None]
    surplus_kg_s *= is_stuck
    flow = trends.priced_flow_kg_s - site.sum_by_handler(surplus_kg_s)
    logged_flow = fill_nan(trends.flow_kg_s, 0.0) - surplus_kg_s
    zone_flow, reheat_kw, warming_k = _simulate_schedule(
        trends, logged_flow, zone_is_removed, is_stuck
    )
    saved_flow = site.sum_by_handler(logged_flow - zone_flow)
    scheduled_flow = np.where(
        is_removed, site.sum_by_handler(zone_flow), np.maximum(flow - saved_flow, 0.0)
    )
    return_warming_k = divide(*map(site.sum_by_handler, (zone_flow * warming_k, zone_flow)))
    return_c = trends.return_c + fill_nan(return_warming_k, 0.0)
    scheduled = HandlerState(replace(trends, signals={**trends.signals, "return_temp_c": return_c}))
    # With nothing to show otherwise, a unit that runs takes in its minimum outdoor air.
    fraction = fill_nan(trends["outdoor_damper_percent"] / 100, state.required_fraction)
    fraction = np.where(state.can_measure_fraction, state.outdoor_fraction, fraction)
    fraction = np.where(is_removed, clip_array(fraction, 0, 1), state.compute_ideal_fraction(flow))
    cost = trends.price_fan(flow) - trends.price_fan(scheduled_flow)
    # On its schedule, the fan would still run while the slowest zone needs setback or warm-up.
    night_flow = compute_quantile(trends.flow_kg_s, mask=zone_is_removed)
    capacity_kw = compute_max_reheat_kw(
        site, night_flow.T, trends.expand_to_zones(trends.supply_c).T
    ).T
    extra_kw = reheat_kw - trends.reheat_kw * ~zone_is_removed
    duty = site.compute_handler_max(divide(extra_kw, capacity_kw))
    night_cost = fill_nan(compute_quantile(trends.fan_cost_per_h, mask=is_removed), 0.0)
    cost -= np.where(is_removed, np.minimum(duty, 1.0), duty) * night_cost
    cost += price_coils(state, fraction, flow)
    cost -= price_coils(scheduled, scheduled.compute_ideal_fraction(scheduled_flow), scheduled_flow)
    return cost + site.sum_by_handler((trends.reheat_kw - reheat_kw) * trends.reheat_price)


def _compute_return_rise_k(trends: Trends) -> Array:
    """Return how much warmer each air handler's return air is than the air that left its zones."""
    flow = np.where(np.isnan(trends["temp_c"]), 0.0, fill_nan(trends.flow_kg_s, 0.0))
    weighted_c = flow * fill_nan(trends["temp_c"], 0.0)
    leaving_c = divide(*map(trends.site.sum_by_handler, (weighted_c, flow)))
    return fill_nan(trends["return_temp_c"] - leaving_c, 0.0)


def _simulate_schedule(
    trends: Trends, flow: Array, is_removed: Mask, is_stuck: Mask
) -> tuple[Array, Array, Array]:
    """Return each zone's airflow, reheat and temperature rise if `is_removed` had only setback.

    Only the difference from the logged temperatures is simulated, so errors in the model's gains
    cancel. A box holds the logged temperature where it was active, and else the wider of its
    comfort band and its setpoints.
    """
    site, boxes, temp_c = trends.site, trends.site.boxes, trends["temp_c"]
    supply_c = trends.expand_to_zones(trends.supply_c)
    difference_k = fill_nan(temp_c - supply_c, 0.0)
    difference_k += _RETURN_PATH_SHARE * trends.expand_to_zones(_compute_return_rise_k(trends))
    low_k = fill_nan(np.fmin(trends.comfort_min_c, trends["heating_setpoint_c"]) - temp_c, -np.inf)
    high_k = fill_nan(np.fmax(trends.comfort_max_c, trends["cooling_setpoint_c"]) - temp_c, np.inf)
    is_heating = (trends.reheat_kw > 0) & ~is_removed
    is_cooling = (high_k < _AT_SETPOINT_K) & (flow > 0) & ~is_removed & ~is_heating
    low_k = np.where(is_heating, 0.0, np.minimum(low_k, 0.0))
    high_k = np.where(is_cooling, 0.0, np.maximum(high_k, 0.0))
    coil_rise_k = np.maximum(boxes.max_discharge_temp_c[:, None] - supply_c, _MIN_DIFFERENCE_K)
    # A box at its floor returns to its documented minimum, or to the airflow that carries its heat.
    floor_kg_s = 1.1 * fill_nan(compute_quantile(flow, mask=is_removed), 0.0)
    needed = np.maximum(boxes.min_flow_kg_s[:, None], trends.reheat_kw / (CP * coil_rise_k))
    base_flow = np.where(is_cooling | (flow <= floor_kg_s), np.minimum(flow, needed), flow)
    base_flow *= ~is_removed
    logged_kw = trends.reheat_kw - CP * (flow - base_flow) * difference_k
    no_gain = np.zeros((len(temp_c), 1))
    model = discretize_model(
        site.thermal, trends.step_s, site.wall_conductance_kw_k, no_gain, no_gain
    )
    conductance = model.total_conductance[:, None] + CP * base_flow
    air_k = mass_k = np.zeros(len(temp_c))
    effort_kw, warming_k = np.empty((2, *temp_c.shape))
    for step in range(temp_c.shape[1]):
        stored_kw = model.air_rate * air_k + model.to_mass * mass_k
        stored_kw += site.walls.sum_over_neighbours(air_k)
        floating_k = (stored_kw - logged_kw[:, step]) / conductance[:, step]
        air_k = clip_array(floating_k, low_k[:, step], high_k[:, step])
        effort_kw[:, step] = conductance[:, step] * (air_k - floating_k)
        warming_k[:, step] = air_k
        mass_k = air_k + model.mass_decay * (mass_k - air_k)
    cooling_kj_kg = CP * np.maximum(difference_k + warming_k, _MIN_DIFFERENCE_K)
    cooling_flow = np.maximum(-effort_kw, 0.0) / cooling_kj_kg
    # A zone with an outlying setpoint or a stuck damper has its own fault, which has that cost.
    is_outlier = trends["heating_setpoint_c"] > site.use.occupied_c[:, 1:]
    is_outlier |= trends["cooling_setpoint_c"] < site.use.occupied_c[:, :1]
    is_unchanged = is_outlier | is_stuck
    return (
        np.where(is_unchanged, flow * ~is_removed, base_flow + cooling_flow),
        np.where(is_unchanged, trends.reheat_kw, np.maximum(effort_kw, 0.0)),
        warming_k * ~is_unchanged,
    )
