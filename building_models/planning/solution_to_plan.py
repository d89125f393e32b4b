"""Converts the solver's schedule to a plan, with rounding and warnings."""

from dataclasses import replace
from itertools import compress
from typing import Any

import numpy as np

from building_models.arrays import Array, Mask, is_near
from building_models.control.plan import Plan, PlannedHold, group_by_id
from building_models.messages import (
    MAX_LISTED,
    Message,
    describe_cells,
    describe_steps,
    encode_warnings,
)
from building_models.planning.build_problem import Horizon
from building_models.planning.fan_schedule import classify_fan_steps
from building_models.site.site import Site
from building_models.thermal.comfort_and_ventilation import compute_band_deviation_k
from building_models.thermal.heat_balance import compute_max_reheat_kw
from building_models.thermal.hvac_power import compute_box_fan_kw
from building_models.times import Grid, format_iso
from solver.planning import Problem, Schedule, Solution

_SCALE = 1e6
_TOLERANCE_K = 0.1
_TOLERANCE_KW = 0.005
_TOLERANCE_SHARE = 0.01


def make_plan(
    site: Site,
    horizon: Horizon,
    solution: Solution,
    *,
    fans_on: Mask | None = None,
    solved: Problem | None = None,
) -> Plan:
    """`solved` is the last pass's problem, and `fans_on` the schedule that it was given."""
    schedule, solved = add_box_fans(site, horizon, solution.schedule), solved or horizon.problem
    discomfort_k = np.abs(compute_band_deviation_k(schedule.temp_c, *horizon.band_c))
    # The solver's band may have been tighter than the one in force.
    schedule = replace(schedule, discomfort_kh=horizon.compute_discomfort_kh(schedule.temp_c))
    fans = classify_fan_steps(site, horizon, solved, schedule, fans_on)
    raised, raised_warnings = _find_raised_minimums(site, horizon, schedule.min_flow_kg_s)
    violation_warnings = _list_comfort_warnings(site, horizon.grid, discomfort_k)
    violation_warnings += _list_cap_warnings(horizon, schedule)
    summary = {
        "start": format_iso(horizon.start),
        "step_minutes": site.building.step_minutes,
        "status": str(solution.status),
        **encode_warnings(horizon.warnings + violation_warnings + raised_warnings),
        "raised_minimums": {"zones": raised},
        **summarize_schedule(schedule),
        "solver": {
            "method": "regulated_admm",
            "iterations": int(solution.iterations),
            "seconds": float(solution.seconds),
        },
    }
    # Round down to respect the upper limits, then restore the lower one.
    flow = np.maximum(_round_down(schedule.flow_kg_s), schedule.min_flow_kg_s)
    supply_c = schedule.supply_temp_c.round(6)
    max_kw = compute_max_reheat_kw(site, flow.T, supply_c[site.boxes.handler].T).T
    was_on, _, since_s = horizon.fans_before
    intake = people = standby = None
    if (required := horizon.requirements) and required.air:
        if site.plant.controls_outdoor_air.any():
            intake = np.clip(
                schedule.intake_kg_s.round(6), *site.plant.outdoor_air_range_kg_s.T[:, :, None]
            )
            people = required.people
        if site.use.has_standby.any():
            standby = np.asarray(required.standby, np.float64)
    return Plan(
        summary=summary,
        zone_ids=site.zone_ids,
        handler_ids=site.handler_ids,
        flow_kg_s=flow,
        reheat_kw=_round_down(np.minimum(schedule.reheat_kw, max_kw)),
        temp_c=schedule.temp_c.round(4),
        handler_flow_kg_s=np.minimum(
            site.sum_by_handler(flow).round(6), site.plant.max_flow_kg_s[:, None]
        ),
        supply_temp_c=supply_c,
        electric_kw=schedule.electric_kw.round(4),
        holds=tuple(
            PlannedHold(override.id, override.zone, override.air_handler, override.end.timestamp())
            for override in horizon.controls.overrides
        ),
        fans=fans,
        fan_switched_at_s=np.where((fans[:, 0] > 0) == was_on, since_s, horizon.grid.start_s),
        start_temp_c=np.asarray(horizon.problem.zones.start_temp_c).round(4),
        start_supply_temp_c=horizon.supply.start_c if horizon.supply else None,
        humidity_lockout=horizon.supply.lockout.astype(np.float64) if horizon.supply else None,
        outdoor_air_kg_s=intake,
        people=people,
        standby=standby,
    )


def add_box_fans(site: Site, horizon: Horizon, schedule: Schedule) -> Schedule:
    """Add the box fans, which the solver has only as an estimate within the other load."""
    fan_kw, tariff = (
        compute_box_fan_kw(site, schedule.flow_kg_s, schedule.reheat_kw),
        horizon.problem.tariff,
    )
    if not fan_kw.any():
        return schedule
    electric_kw, step_h = schedule.electric_kw + fan_kw, horizon.problem.step_h
    return replace(
        schedule,
        electric_kw=electric_kw,
        energy_cost=schedule.energy_cost
        + step_h * float(np.sum(fan_kw * np.asarray(tariff.price_per_kwh))),
        peak_kw=float(np.max(electric_kw + np.asarray(tariff.other_load_kw))),
    )


def summarize_schedule(schedule: Schedule) -> dict[str, Any]:
    """Return the cost, peak and discomfort fields of a plan document."""
    energy, demand = round(float(schedule.energy_cost), 6), round(float(schedule.demand_cost), 6)
    return {
        "cost": {"energy": energy, "demand": demand, "total": round(energy + demand, 6)},
        "peak_kw": round(float(schedule.peak_kw), 6),
        "discomfort_kh": round(float(schedule.discomfort_kh), 6),
    }


def _round_down(values: Array) -> Array:
    return np.floor(np.maximum(values, 0) * _SCALE + 1e-7) / _SCALE


def _find_raised_minimums(
    site: Site, horizon: Horizon, min_flow_kg_s: Array
) -> tuple[dict[str, Any], list[str]]:
    """Return the boxes whose minimum the ventilation rates raise, and a warning for them."""
    if horizon.requirements is None or (air := horizon.requirements.air) is None:
        return {}, []
    by_rates = air.by_rates & (min_flow_kg_s > air.floor_kg_s)
    by_rates &= is_near(horizon.min_flow_kg_s, horizon.requirements.min_flow_kg_s)
    highest, scheduled = (min_flow_kg_s * by_rates).max(axis=1), site.boxes.min_flow_kg_s
    is_raised = highest > (1 + _TOLERANCE_SHARE) * scheduled
    columns = {"scheduled_kg_s": scheduled, "raised_to_kg_s": highest}
    ids = tuple(compress(site.zone_ids, is_raised))
    raised = group_by_id(
        ids, {name: values[is_raised].round(4) for name, values in columns.items()}
    )
    # A box with no scheduled minimum is always raised, so it needs no warning.
    zones = np.flatnonzero(is_raised & (scheduled > 0))
    if not len(zones):
        return raised, []
    rises = sorted(zip(1 - highest[zones] / scheduled[zones], zones.tolist(), strict=True))
    listed = ", ".join(
        f"'{site.zone_ids[zone]}' by {-fall:.0%}" for fall, zone in rises[:MAX_LISTED]
    )
    more = f", and {len(rises) - MAX_LISTED:,} more" if len(rises) > MAX_LISTED else ""
    return raised, [Message("minimums_raised", rises=listed, more=more)]


def _list_cap_warnings(horizon: Horizon, schedule: Schedule) -> list[str]:
    site_kw = schedule.electric_kw + np.asarray(horizon.problem.tariff.other_load_kw)
    if not (over := site_kw > horizon.cap_kw + _TOLERANCE_KW).any():
        return []
    warnings: list[str] = []
    for cap_kw in np.unique(horizon.cap_kw[over]):
        steps = over & (horizon.cap_kw == cap_kw)
        excess_kw, when = site_kw[steps].max() - cap_kw, describe_steps(horizon.grid, steps)
        warnings.append(Message("power_cap_missed", cap_kw=cap_kw, excess_kw=excess_kw, when=when))
    return warnings


def _list_comfort_warnings(site: Site, grid: Grid, discomfort_k: Array) -> list[str]:
    """Return one warning for each of the worst zones, and one for all the others."""
    worst_k = discomfort_k.max(axis=1)
    rest = worst_k > _TOLERANCE_K
    worst = [zone for zone in np.argsort(-worst_k, kind="stable")[:MAX_LISTED] if rest[zone]]
    warnings: list[str] = [
        Message(
            "comfort_missed",
            zone=site.zone_ids[zone],
            excess_k=worst_k[zone],
            when=describe_steps(grid, discomfort_k[zone] > _TOLERANCE_K),
        )
        for zone in worst
    ]
    rest[worst] = False
    if rest.any():
        cells = (discomfort_k > _TOLERANCE_K) & rest[:, None]
        where = describe_cells("zone", site.zone_ids, grid, cells)
        warnings.append(Message("comfort_also_missed", where=where))
    return warnings
