"""Minimum airflows by the multiple-zone procedure of ASHRAE 62.1. Arrays are (zones, steps).

An air handler must take in Vot = Vou / Ev. Vou is the sum of its zones' outdoor air needs, and
Ev = 1 + Vou / Vps - Z, where Vps is its supply airflow and Z is the highest ratio of outdoor air
need to airflow among its zones. The solver chooses airflows and intakes together. A poll finds the
intake that the planned airflows need, then the highest Z that this allows, and gives each zone
enough air to stay within it.
"""

import math
from typing import NamedTuple, cast

import numpy as np

from building_models.arrays import (
    Array,
    Mask,
    MaskTable,
    OutputMask,
    OutputTable,
    OutputTables,
    Table,
    expand_array,
    fill_nan,
)
from building_models.compiled import checked_kernel, exact_formula, round_to_scale
from building_models.messages import Message, describe_cells
from building_models.site.records import HandlerRecords, ZoneRecords
from building_models.site.site import Site
from building_models.times import HOUR_S, Grid
from solver.compiled import larger, smaller, stage
from solver.planning.problem import AIR_HEAT_CAPACITY_KJ_KG_K as CP

CEILING_HEATING_EFFECTIVENESS = 0.8
_SIMPLIFIED_RATIO = 1 / 1.5  # The standard's simplified procedure, for an intake that is too small.
_BISECTIONS = 30
_AVERAGING_AIR_CHANGES = 3.0
AIR_KG_PER_M2 = 2.4 * 1.2  # A low ceiling gives a short averaging time.
_NEGLIGIBLE_HEAT_SHARE = 0.002  # of a coil's rating
_CO2_BAND_PPM = 400.0  # above the limit, over which the minimum rises to the box's maximum


class VentilationDemand(NamedTuple):
    """Each zone's ventilation requirements, before the planned airflows are known."""

    floor_kg_s: Array  # the box's occupied minimum, or a posted minimum, or what CO2 calls for
    outdoor_air_kg_s: Array  # the breathing zone's need
    by_rates: Mask  # where that need may raise the minimum
    total_kg_s: Array  # (handlers, steps): Vou


def compute_zone_need_kg_s(demand: VentilationDemand, heating: Mask | bool) -> Array:
    """Return Voz, the breathing zone's need divided by the air distribution effectiveness."""
    return demand.outdoor_air_kg_s / np.where(heating, CEILING_HEATING_EFFECTIVENESS, 1.0)


def find_warm_air_zones(
    site: Site, flow_kg_s: Array, reheat_kw: Array, temp_c: Array, supply_c: Array
) -> Mask:
    """Return where a box discharges air that is warmer than its zone, and so mixes less well."""
    warm_air = np.empty(flow_kg_s.shape, np.bool_)
    _find_warm_air(warm_air, site.records[0], flow_kg_s, reheat_kw, temp_c, supply_c)
    return warm_air


@checked_kernel
def _find_warm_air(warm_air: OutputMask, zones: ZoneRecords, flow: Table, reheat_kw: Table,
                   temp_c: Table, supply_c: Table) -> None:  # fmt: skip
    for z in range(len(zones)):
        zone = zones[z]
        for t in range(flow.shape[1]):
            cooling_kw = larger(0.0, CP * flow[z, t] * (temp_c[z, t] - supply_c[zone.handler, t]))
            noise_kw = _NEGLIGIBLE_HEAT_SHARE * zone.reheat_max_kw
            warm_air[z, t] = reheat_kw[z, t] > cooling_kw + noise_kw and not zone.has_radiator


def compute_intake_kg_s(
    site: Site, demand: VentilationDemand, flow_kg_s: Array, heating: Mask
) -> Array:
    """Return Vou / Ev by air handler, within its setpoint range; NaN with no range or no zones.

    An airflow below a zone's need is taken as that need.
    """
    results = np.zeros((3, *demand.total_kg_s.shape))
    floor, zone_need, _, total_need = demand
    _compute_intake(results, *site.records, floor, zone_need, total_need, flow_kg_s, heating)
    return cast(Array, results[0])


@checked_kernel
def _compute_intake(results: OutputTables, zones: ZoneRecords, handlers: HandlerRecords,
                    floor: Table, zone_need: Table, total_need: Table,
                    flow_kg_s: Table, heating: MaskTable) -> None:  # fmt: skip
    """Fill the first table of `results`. The others start at 0, and become Vps and Z."""
    for t in range(floor.shape[1]):
        for z in range(len(zones)):
            h, effectiveness = zones[z].handler, _get_effectiveness(heating[z, t])
            need = smaller(zone_need[z, t] / effectiveness, zones[z].max_flow_kg_s)
            flow = larger(larger(flow_kg_s[z, t], floor[z, t]), need) + 1e-12
            results[1, h, t] += flow
            results[2, h, t] = larger(need / flow, results[2, h, t])
        for h in range(len(handlers)):
            efficiency = 1 + total_need[h, t] / results[1, h, t] - results[2, h, t]
            intake = total_need[h, t] / smaller(1.0, larger(1e-9, efficiency))
            intake = larger(handlers[h].intake_min_kg_s, intake)
            intake = smaller(intake, handlers[h].intake_max_kg_s)
            results[0, h, t] = intake if results[1, h, t] > 0 else math.nan


@exact_formula
def _get_effectiveness(is_heating: bool) -> float:
    return CEILING_HEATING_EFFECTIVENESS if is_heating else 1.0


def compute_co2_airflow_kg_s(site: Site, co2_ppm: Array) -> Array:
    """Return each zone's airflow for CO2: 0 up to its limit, then rising to the box's maximum."""
    share = np.minimum((co2_ppm - site.use.co2_limit_ppm) / _CO2_BAND_PPM, 1)
    low, high = site.boxes.min_flow_kg_s, site.boxes.max_flow_kg_s
    return np.where(share > 0, low + share * (high - low), 0.0)


def compute_min_airflow_kg_s(
    site: Site,
    demand: VentilationDemand,
    flow_kg_s: Array | float,
    heating: Mask | bool,
    intake_kg_s: Array | float = np.nan,
) -> Array:
    """Return the minimums that ventilate every zone while boxes deliver at least `flow_kg_s`.

    Where `intake_kg_s` is NaN, the BMS's own intake applies.
    """
    shape, handler_shape = demand.floor_kg_s.shape, demand.total_kg_s.shape
    by_zone, by_handler = np.empty((2, *shape)), np.empty((4, *handler_shape))
    by_zone[0], by_handler[0], by_handler[1] = flow_kg_s, intake_kg_s, demand.total_kg_s
    heating = expand_array(heating, shape, np.bool_)
    floor, outdoor_air, by_rates, _ = demand
    _compute_min_airflows(by_zone, by_handler, *site.records, floor, outdoor_air, by_rates, heating)
    return cast(Array, by_zone[0])


@checked_kernel
def _compute_min_airflows(by_zone: OutputTables, by_handler: OutputTables, zones: ZoneRecords,
                          handlers: HandlerRecords, floor: Table, outdoor_air: Table,
                          by_rates: MaskTable, heating: MaskTable) -> None:  # fmt: skip
    """Replace the airflows in `by_zone[0]` by the minimums.

    `by_handler` starts with the intake and Vou. The other tables of both are scratch space.
    """
    flow, zone_need, fixed, total_need = by_zone[0], by_zone[1], by_handler[0], by_handler[1]
    ratio, supply, has_need = by_handler[2], by_handler[3], False
    for h in range(len(handlers)):
        for t in range(floor.shape[1]):
            ratio[h, t] = 0.5
            if math.isnan(fixed[h, t]):
                fixed[h, t] = handlers[h].min_outdoor_air_kg_s
    for z in range(len(zones)):
        h = zones[z].handler
        for t in range(floor.shape[1]):
            flow[z, t], zone_need[z, t] = larger(flow[z, t], floor[z, t]), 0.0
            # An air handler that takes in no outdoor air leaves ventilation to some other system.
            if by_rates[z, t] and handlers[h].outdoor_fraction > 1e-9:
                zone_need[z, t] = outdoor_air[z, t] / _get_effectiveness(heating[z, t])
                has_need = True
    if has_need:
        _bisect_outdoor_ratio(ratio, flow, zone_need, zones, handlers, total_need, fixed, supply)
    for z in range(len(zones)):
        h = zones[z].handler
        for t in range(floor.shape[1]):
            is_too_small = fixed[h, t] > 0 and total_need[h, t] > fixed[h, t] + 1e-9
            required = zone_need[z, t] / (_SIMPLIFIED_RATIO if is_too_small else ratio[h, t])
            flow[z, t] = larger(round_to_scale(required, 1e6), floor[z, t])


@stage
def _bisect_outdoor_ratio(ratio: Array, base_flow: Array, zone_need: Array, zones: ZoneRecords,
                          handlers: HandlerRecords, total_need: Array, fixed: Array,
                          supply: Array) -> None:  # fmt: skip
    """Take `ratio` from 0.5 to the highest outdoor air fraction that any zone can be given."""
    move = 0.25
    for _ in range(_BISECTIONS):
        for handler in range(len(ratio)):
            for t in range(ratio.shape[1]):
                supply[handler, t] = 1e-12
        for zone in range(len(zones)):
            handler = zones[zone].handler
            for t in range(ratio.shape[1]):
                supply[handler, t] += larger(
                    base_flow[zone, t], zone_need[zone, t] / ratio[handler, t]
                )
        for handler in range(len(ratio)):
            fraction = handlers[handler].outdoor_fraction
            for t in range(ratio.shape[1]):
                flow, need = supply[handler, t], total_need[handler, t]
                fixed_kg_s = fixed[handler, t]
                intake = smaller(fixed_kg_s, flow) if fixed_kg_s > 0 else fraction * flow
                is_enough = intake * (1 + need / flow - ratio[handler, t]) >= need - 1e-9
                ratio[handler, t] += move if is_enough else -move
        move /= 2


def cycle_min_airflow_kg_s(
    site: Site, min_flow_kg_s: Array, need_kg_s: Array, times_s: Array
) -> Array:
    """Return minimums at `times_s` that are 0 or controllable, and average `min_flow_kg_s` or more.

    A cycle lasts an hour, or the standard's averaging time of three air changes by `need_kg_s` if
    that is shorter. The zones' cycles are staggered.
    """
    step_s, air_kg = site.step.total_seconds(), AIR_KG_PER_M2 * site.use.area_m2[:, None]
    lowest_kg_s = (site.use.controllable_share * site.boxes.max_flow_kg_s)[:, None]
    averaging_s = _AVERAGING_AIR_CHANGES * air_kg / (need_kg_s + 1e-9)
    cycle_steps = np.maximum(np.minimum(averaging_s, HOUR_S) // step_s, 1)
    open_steps = np.ceil(cycle_steps * min_flow_kg_s / (lowest_kg_s + 1e-9) - 1e-9)
    is_open = (times_s // step_s + open_steps.cumsum(axis=0)) % cycle_steps < open_steps
    return np.where(min_flow_kg_s < lowest_kg_s, is_open * lowest_kg_s, min_flow_kg_s)


def is_intake_too_small(site: Site, demand: VentilationDemand, intake_kg_s: Array) -> Mask:
    """Return (handlers, steps): where `intake_kg_s` is above 0, but below Vou."""
    too_small = (intake_kg_s > 0) & (demand.total_kg_s > intake_kg_s + 1e-9)
    lacking: Mask = too_small & (site.sum_by_handler(demand.by_rates) > 0)
    return lacking


def limit_to_capacity_kg_s(site: Site, required_flow: Array) -> Array:
    """Limit `required_flow` to the capacity of the boxes, and then of the air handlers."""
    flow = np.array(required_flow, np.float64, order="C")
    _limit_to_capacity(flow, np.zeros((len(site.handler_ids), flow.shape[1])), *site.records)
    return flow


@checked_kernel
def _limit_to_capacity(flow: OutputTable, totals: OutputTable, zones: ZoneRecords,
                       handlers: HandlerRecords) -> None:  # fmt: skip
    for z in range(len(zones)):
        for t in range(flow.shape[1]):
            flow[z, t] = smaller(zones[z].max_flow_kg_s, flow[z, t])
            totals[zones[z].handler, t] += flow[z, t]
    for z in range(len(zones)):
        h = zones[z].handler
        for t in range(flow.shape[1]):
            flow[z, t] /= larger(1.0, totals[h, t] / handlers[h].max_flow_kg_s)


def list_shortfall_warnings(
    site: Site, grid: Grid, demand: VentilationDemand, required_flow: Array
) -> list[str]:
    flow = np.minimum(required_flow, site.boxes.max_flow_kg_s[:, None])
    load = site.sum_by_handler(flow) / site.plant.max_flow_kg_s[:, None]
    warnings: list[str] = [
        Message("minimum_above_maximum", where=describe_cells(kind, ids, grid, short))
        for kind, ids, short in (
            ("zone", site.zone_ids, required_flow > flow * (1 + 1e-5)),
            ("air handler", site.handler_ids, load > 1 + 1e-5),
        )
        if short.any()
    ]
    plant = site.plant
    max_intake_kg_s = fill_nan(plant.outdoor_air_range_kg_s[:, 1], plant.min_outdoor_air_kg_s)
    if (lacking := is_intake_too_small(site, demand, max_intake_kg_s[:, None])).any():
        where = describe_cells("air handler", site.handler_ids, grid, lacking)
        warnings.append(Message("intake_too_small", where=where))
    unset = site.use.uses_box_minimum & (site.boxes.min_flow_kg_s == 0)
    if (
        unventilated := unset[:, None] & (demand.outdoor_air_kg_s > 0) & (required_flow == 0)
    ).any():
        where = describe_cells("zone", site.zone_ids, grid, unventilated)
        warnings.append(Message("no_box_minimum", where=where))
    return warnings


def list_no_ventilation_warnings(
    site: Site, grid: Grid, present: Mask, is_posted: Mask, required_flow: Array
) -> list[str]:
    """Warn of settings that give people no outdoor air. `is_posted` marks posted minimums."""
    use = site.use
    no_rates = (use.outdoor_air_per_person_kg_s == 0) & (use.outdoor_air_for_area_kg_s == 0)
    # Both settings together say that some other system ventilates the zone.
    present = present & ~(no_rates & use.uses_box_minimum)[:, None]
    has_no_intake = (site.plant.outdoor_fraction <= 1e-9)[site.boxes.handler, None]
    is_closed = (required_flow == 0) & ~has_no_intake
    if not (present & (has_no_intake | is_closed)).any():
        return []
    causes = {
        Message("all_return_air"): has_no_intake,
        Message("posted_minimum_zero"): is_closed & is_posted,
        Message("rates_zero"): is_closed & ~is_posted & no_rates[:, None],
    }
    return [
        Message(
            "no_ventilation", where=describe_cells("zone", site.zone_ids, grid, mask), cause=cause
        )
        for cause, where in causes.items()
        if (mask := present & where).any()
    ]
