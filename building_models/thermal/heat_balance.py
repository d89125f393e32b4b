"""The zones' heat balance with their control loops, and their heat gains."""

import math
from dataclasses import dataclass
from functools import lru_cache
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from building_models.arrays import Array, Indices, freeze_array
from building_models.site.calendar import compute_weekday_hours, match_dates
from building_models.site.site import Site, cache_on_site
from building_models.site.zones import ThermalParameters
from building_models.times import DAY_S, HOUR_S, Grid, compute_week_seconds, get_utc_offsets_s
from solver.compiled import clip, formula, kernel, larger, smaller
from solver.planning.problem import AIR_HEAT_CAPACITY_KJ_KG_K as CP

_TOLERANCE_K = 1e-6
_MAX_SWEEPS = 50

WEEK_HOURS = 168
SUN_KNOTS = 12  # through the day in UTC, which the sun keeps when the clocks change
# Gains may not depend on the temperatures being planned, so two small terms use this one.
NOMINAL_INDOOR_C = 21.0


@dataclass(frozen=True, kw_only=True)
class ZoneInputs:
    """What acts on each zone over a step. Where flow or reheat is NaN, its loop sets it.

    The kernel takes the fields in this order.
    """

    outdoor_temp_c: Array | float
    gain_kw: Array
    mass_gain_kw: Array
    supply_temp_c: Array
    heating_setpoint_c: Array
    cooling_setpoint_c: Array
    min_flow_kg_s: Array
    flow_kg_s: Array
    reheat_kw: Array


class ZoneOutputs(NamedTuple):
    temp_c: Array
    mass_temp_c: Array
    flow_kg_s: Array
    reheat_kw: Array


def compute_mass_retention(site: Site, seconds: float) -> Array:
    """Return C / (C + G dt), the share of its temperature that the mass keeps; 0 with no mass."""
    rate = site.thermal.mass_capacity_kj_k / seconds
    return rate / np.maximum(rate + site.thermal.mass_conductance_kw_k, 1e-300)


def step_heat_balance(
    site: Site, temp_c: Array, mass_temp_c: Array, drive: ZoneInputs, seconds: float
) -> ZoneOutputs:
    """Take one step of `integrate_heat_balance`. Arrays are (zones,)."""
    inputs = _stack_fields(drive)[..., None]
    outputs = HeatBalance(site).integrate_steps((temp_c, mass_temp_c), inputs, seconds)
    return ZoneOutputs(*outputs[..., 0])


def integrate_heat_balance(
    site: Site, start_c: tuple[Array, Array], drive: ZoneInputs, seconds: Array | float
) -> ZoneOutputs:
    """Take backward Euler steps of `seconds` from the air and mass temperatures `start_c`.

    C dT/dt = gain + reheat + cp m (T_supply - T) + sum of G (T_other - T) over outdoors, mass and
    neighbours, in kJ/K, kW, kg/s and C. `drive` and the result are (zones, steps).
    """
    return ZoneOutputs(*HeatBalance(site).integrate_steps(start_c, _stack_fields(drive), seconds))


def stack_zone_inputs(drive: ZoneInputs) -> Array:
    """Return each step of `drive` as the `inputs` of `HeatBalance`: (steps, fields, zones, 1)."""
    return np.ascontiguousarray(_stack_fields(drive).transpose(2, 0, 1)[..., None])


def _stack_fields(drive: ZoneInputs) -> Array:
    fields = vars(drive).values()
    inputs = np.empty((len(fields), *np.broadcast(*fields).shape))
    for index, values in enumerate(fields):
        inputs[index] = values
    return inputs


def compute_unexplained_gain_kw(
    site: Site, temp_c: Array, drive: ZoneInputs, seconds: float
) -> Array:
    """Return the extra gain with which `drive` would give `temp_c`. All are (zones, steps).

    It inverts `integrate_heat_balance`, with air and mass starting at the first `temp_c`. The
    result is NaN where `drive` has no flow or reheat.
    """
    thermal, retention = site.thermal, compute_mass_retention(site, seconds)
    heated_k = drive.mass_gain_kw * seconds / np.maximum(thermal.mass_capacity_kj_k, 1e-9)[:, None]
    inflows_c = retention * heated_k.T + (1 - retention) * temp_c.T
    masses_c = accumulate(inflows_c, lambda c, inflow: retention * c + inflow, initial=temp_c[:, 0])
    mass_c = np.array(list(masses_c)[1:]).T
    loss_kw = thermal.air_capacity_kj_k[:, None] / seconds * np.diff(temp_c, prepend=temp_c[:, :1])
    loss_kw += thermal.mass_conductance_kw_k[:, None] * (temp_c - mass_c)
    loss_kw += thermal.loss_conductance_kw_k[:, None] * (temp_c - drive.outdoor_temp_c)
    loss_kw += CP * drive.flow_kg_s * (temp_c - drive.supply_temp_c)
    walls = site.walls
    wall_kw = walls.conductance_kw_k[:, None] * (
        temp_c[walls.first_zone] - temp_c[walls.second_zone]
    )
    np.add.at(loss_kw, walls.first_zone, wall_kw)
    np.subtract.at(loss_kw, walls.second_zone, wall_kw)
    return np.asarray(loss_kw - drive.gain_kw - drive.reheat_kw)


class HeatBalance:
    """A site's parameters in the kernel's layout, with scratch space for one thread."""

    def __init__(self, site: Site) -> None:
        thermal, boxes, walls = site.thermal, site.boxes, site.walls
        self._zones = np.empty((12, len(site.zone_ids)))
        self._zones[2:10] = (
            thermal.air_capacity_kj_k,
            thermal.mass_capacity_kj_k,
            thermal.mass_conductance_kw_k,
            thermal.loss_conductance_kw_k,
            site.wall_conductance_kw_k,
            boxes.max_flow_kg_s,
            boxes.reheat_max_kw,
            boxes.max_discharge_temp_c,
        )
        self._network = (
            np.array(boxes.handler, np.int64),
            np.array([site.plant.max_flow_kg_s] * 3, np.float64),
            np.array([walls.first_zone, walls.second_zone], np.int64),
            np.array(walls.conductance_kw_k, np.float64),
        )

    def integrate_steps(
        self, start_c: tuple[Array, Array], inputs: Array, seconds: Array | float
    ) -> Array:
        """Return the fields of ZoneOutputs from those of ZoneInputs, as (fields, zones, steps)."""
        zones, (_, zone_count, step_count) = self._zones, inputs.shape
        if zone_count != zones.shape[1]:  # A kernel checks no shapes.
            raise ValueError(f"drive has {zone_count} zones, but site has {zones.shape[1]}.")
        zones[0], zones[1] = start_c
        outputs = np.empty((len(ZoneOutputs._fields), zone_count, step_count))
        durations_s = np.empty(step_count)
        durations_s[:] = seconds
        _integrate_steps(outputs, np.ascontiguousarray(inputs), durations_s, zones, *self._network)
        return outputs


def compile_kernel() -> None:
    """Run the kernel for no zones and no steps."""
    cube, row, indices = np.empty((12, 0, 0)), np.empty(0), np.empty((2, 0), np.int64)
    table = np.empty((12, 0))
    _integrate_steps(cube, cube, row, table, indices[0], table, indices, row)


@kernel
def _integrate_steps(outputs: Array, inputs: Array, durations_s: Array, zones: Array,
                     handler: Indices, handlers: Array, walls: Indices,
                     wall_kw_k: Array) -> None:  # fmt: skip
    """Solve each step by Jacobi iteration. The loops hold their setpoints within their limits.

    `inputs` and `outputs` have a row for each field of ZoneInputs and ZoneOutputs. The last two
    rows of `zones` and `handlers` are scratch space. A zone obeys
    conductance T = heat + reheat - cp m (T - T_supply), where heat includes its neighbours'.
    """
    start_c, mass_c, air_kj_k, mass_kj_k = zones[0], zones[1], zones[2], zones[3]
    mass_kw_k, outdoor_kw_k, walls_kw_k = zones[4], zones[5], zones[6]
    max_flow, max_reheat_kw, max_discharge_c = zones[7], zones[8], zones[9]
    heat_kw, conductance = zones[10], zones[11]
    capacity, spare, requested = handlers[0], handlers[1], handlers[2]
    for t in range(len(durations_s)):
        outdoor_c, gain_kw, mass_gain_kw = inputs[0, :, t], inputs[1, :, t], inputs[2, :, t]
        supply_c, heat_c, cool_c = inputs[3, :, t], inputs[4, :, t], inputs[5, :, t]
        min_flow, known_flow, known_kw = inputs[6, :, t], inputs[7, :, t], inputs[8, :, t]
        temp_c, flow, reheat_kw = outputs[0, :, t], outputs[2, :, t], outputs[3, :, t]
        seconds = durations_s[t]
        for z in range(len(handler)):
            temp_c[z] = start_c[z]
            mass_c[z] += mass_gain_kw[z] * seconds / larger(mass_kj_k[z], 1e-9)
        for _ in range(_MAX_SWEEPS):
            for h in range(len(capacity)):
                spare[h], requested[h] = capacity[h], 0.0
            for z in range(len(handler)):
                air_rate = air_kj_k[z] / seconds
                to_mass = mass_kw_k[z] * _compute_retention(mass_kj_k[z], mass_kw_k[z], seconds)
                conductance[z] = air_rate + to_mass + outdoor_kw_k[z] + walls_kw_k[z]
                heat_kw[z] = air_rate * start_c[z] + to_mass * mass_c[z] + gain_kw[z]
                heat_kw[z] += outdoor_kw_k[z] * outdoor_c[z]
            for wall in range(len(wall_kw_k)):
                heat_kw[walls[0, wall]] += wall_kw_k[wall] * temp_c[walls[1, wall]]
                heat_kw[walls[1, wall]] += wall_kw_k[wall] * temp_c[walls[0, wall]]
            for z in range(len(handler)):
                surplus_kw = heat_kw[z] - conductance[z] * cool_c[z]
                deficit_kw = conductance[z] * heat_c[z] - heat_kw[z]
                to_cool = surplus_kw / (CP * larger(cool_c[z] - supply_c[z], 0.1))
                to_heat = smaller(
                    deficit_kw / (CP * larger(max_discharge_c[z] - heat_c[z], 0.1)),
                    max_reheat_kw[z] / (CP * larger(max_discharge_c[z] - supply_c[z], 0.1)),
                )
                flow[z] = clip(larger(to_cool, to_heat), min_flow[z], max_flow[z])
                spare[handler[z]] -= min_flow[z]
                requested[handler[z]] += flow[z] - min_flow[z]
            change_k = 0.0
            for z in range(len(handler)):
                share = clip(spare[handler[z]] / larger(requested[handler[z]], 1e-12), 0.0, 1.0)
                flow[z] = min_flow[z] + (flow[z] - min_flow[z]) * share
                if not math.isnan(known_flow[z]):
                    flow[z] = known_flow[z]
                air_kw_k, limit_kw = CP * flow[z], max_reheat_kw[z]
                if max_discharge_c[z] < math.inf:
                    limit_kw = clip(air_kw_k * (max_discharge_c[z] - supply_c[z]), 0.0, limit_kw)
                total_kw_k = conductance[z] + air_kw_k
                total_kw = heat_kw[z] + air_kw_k * supply_c[z]
                reheat_kw[z] = clip(total_kw_k * heat_c[z] - total_kw, 0.0, limit_kw)
                if not math.isnan(known_kw[z]):
                    reheat_kw[z] = known_kw[z]
                next_c = (total_kw + reheat_kw[z]) / total_kw_k
                change_k, temp_c[z] = larger(change_k, abs(next_c - temp_c[z])), next_c
            if len(wall_kw_k) == 0 or change_k < _TOLERANCE_K:
                break
        for z in range(len(handler)):
            retention = _compute_retention(mass_kj_k[z], mass_kw_k[z], seconds)
            mass_c[z] = outputs[1, z, t] = retention * mass_c[z] + (1 - retention) * temp_c[z]
            start_c[z] = temp_c[z]


@formula
def _compute_retention(capacity_kj_k: float, conductance_kw_k: float, seconds: float) -> float:
    return capacity_kj_k / larger(capacity_kj_k + conductance_kw_k * seconds, 1e-300)


def compute_max_reheat_kw(site: Site, flow_kg_s: Array, supply_temp_c: Array) -> Array:
    """Return min(rating, cp m (T_discharge_max - T_supply)). Zones are the last axis."""
    boxes = site.boxes
    limited = np.isfinite(boxes.max_discharge_temp_c)
    rise_k = np.where(limited, np.maximum(boxes.max_discharge_temp_c - supply_temp_c, 0), 0)
    return np.minimum(boxes.reheat_max_kw, np.where(limited, CP * flow_kg_s * rise_k, np.inf))


def allocate_airflow(site: Site, requested: Array, min_flow: Array) -> Array:
    """Scale down the flow above `min_flow` where `requested` exceeds an air handler's capacity."""
    spare = np.maximum(site.plant.max_flow_kg_s - site.sum_by_handler(min_flow).T, 0).T
    share = np.minimum(spare / np.maximum(site.sum_by_handler(requested - min_flow), 1e-12), 1)
    return min_flow + (requested - min_flow) * share[site.boxes.handler]


@dataclass(frozen=True, kw_only=True)
class GainInputs:
    """What acts on the zones. People and extra gain are (zones, steps), and the rest (steps,)."""

    outdoor_temp_c: Array
    solar_w_m2: Array
    people: Array
    extra_kw: Array
    week_hour: Indices
    sun_knots: Array  # (SUN_KNOTS, steps): each knot's weight


@lru_cache(maxsize=8)  # A plan's gains, other load and peak weights share a grid.
def compute_week_hours(site: Site, grid: Grid) -> Indices:
    """Return `find_week_hours` at the middle of each step, read-only."""
    return freeze_array(find_week_hours(site, grid.starts_s + grid.step_s / 2))


def find_week_hours(site: Site, times_s: Array) -> Indices:
    """Return the local hour of the week, from Monday 00:00.

    A holiday counts as the week's least occupied day, both in fitting profiles and in using them.
    """
    local_s = times_s + get_utc_offsets_s(times_s, site.timezone)
    hours = (compute_week_seconds(local_s) // HOUR_S).astype(np.int64)
    on_holiday = match_dates(site.building.holidays, (local_s // DAY_S).astype(np.int64))
    if on_holiday.any():
        hours[on_holiday] = 24 * _find_least_occupied_day(site) + hours[on_holiday] % 24
    return hours


@cache_on_site
def _find_least_occupied_day(site: Site) -> int:
    """Return the weekday with the most idle fan hours, then the lowest gains, then the latest."""
    use, profiles = site.use, site.thermal.profiles
    full_kw = use.design_occupancy * site.thermal.gain_per_person_kw
    if profiles is not None:
        full_kw = full_kw * use.has_own_schedule  # Assumed office hours must not outweigh a fit.
    gains_kwh = full_kw @ compute_weekday_hours(use.schedules)[use.schedule]
    idle_hours = np.zeros(7)
    if profiles is not None:
        gains_kwh += profiles.weekly_gain_kw.reshape(-1, 7, 24).sum(axis=(0, 2))
        idle_hours = profiles.idle_share.reshape(-1, 7, 24).sum(axis=(0, 2))
    return min(range(7), key=lambda day: (-idle_hours[day], gains_kwh[day], -day))


def compute_sun_knots(grid: Grid) -> Array:
    position = (grid.starts_s + grid.step_s / 2) % DAY_S / DAY_S * SUN_KNOTS
    distance = np.abs(position - np.arange(SUN_KNOTS)[:, None])
    weights: Array = np.maximum(1 - np.minimum(distance, SUN_KNOTS - distance), 0.0)
    return weights


def compute_gains_kw(thermal: ThermalParameters, exposure: GainInputs) -> tuple[Array, Array]:
    """Return the heat gains of the air and of the mass, each shaped (zones, steps)."""
    sun_kw = thermal.solar_aperture_m2[:, None] * exposure.solar_w_m2 / 1000
    inside_kw = (
        thermal.base_gain_kw[:, None] + thermal.gain_per_person_kw[:, None] * exposure.people
    )
    if (profiles := thermal.profiles) is None:
        on_mass_kw = thermal.solar_mass_fraction[:, None] * sun_kw
        return inside_kw + sun_kw + exposure.extra_kw - on_mass_kw, on_mass_kw

    sun_kw *= profiles.sun_shape @ exposure.sun_knots
    inside_kw += profiles.weekly_gain_kw[:, exposure.week_hour]
    outdoor_k = exposure.outdoor_temp_c - NOMINAL_INDOOR_C
    idle_share = profiles.idle_share[:, exposure.week_hour]
    leak_kw = profiles.idle_leak_kw_k[:, None] * idle_share * outdoor_k
    leak_kw -= profiles.ground_conductance_kw_k[:, None] * outdoor_k
    on_mass_kw = thermal.solar_mass_fraction[:, None] * sun_kw
    on_mass_kw += profiles.inside_mass_fraction[:, None] * inside_kw
    via_mass_kw_k = profiles.outdoor_mass_fraction * thermal.outdoor_conductance_kw_k
    on_mass_kw += via_mass_kw_k[:, None] * outdoor_k
    return inside_kw + sun_kw + leak_kw + exposure.extra_kw - on_mass_kw, on_mass_kw
