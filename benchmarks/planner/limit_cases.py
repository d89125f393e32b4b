"""Seeded days with ventilation, drift limits, plant capacities and a supply air rate limit."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from numpy.random import Generator

from benchmarks.planner.core_case import SEASONS, Case, make_case
from benchmarks.planner.plant_case import DriftLimits, PlantCase, make_full_case

ASHRAE_55_DRIFT_K = {0.0: 0.0, 0.25: 1.1, 0.5: 1.7, 1.0: 2.2, 2.0: 2.8, 4.0: 3.3}  # by hours


def build_drift_limits(core: Case) -> DriftLimits:
    """Return 90% of ASHRAE 55's limits, for the occupied steps."""
    hours = core.step_h * np.arange(1, int(max(ASHRAE_55_DRIFT_K) / core.step_h) + 1)
    limits_k = np.interp(hours, list(ASHRAE_55_DRIFT_K), list(ASHRAE_55_DRIFT_K.values()))
    return DriftLimits(0.9 * limits_k, core.flow_min > 0)


def _add_fixed_intake(case: PlantCase, rng: Generator) -> PlantCase:
    core = case.core
    density = rng.uniform(0.06, 0.25, len(core.flow_max)) * rng.uniform(0.7, 1, core.gain.shape)
    required = (core.flow_min > 0) * core.flow_max * density
    return replace(
        case,
        core=replace(core, flow_min=core.flow_min / 2),
        required_air=required,
        outdoor_air=rng.uniform(1.3, 1.8) * (required @ case.serves).max(axis=0),
    )


def _add_intake_range(case: PlantCase, rng: Generator) -> PlantCase:
    case = _add_fixed_intake(case, rng)
    assert case.outdoor_air is not None
    highest = rng.uniform(1, 2) * case.outdoor_air
    return replace(case, outdoor_air=0.1 * case.outdoor_air, intake_max=highest)


def _add_intake_range_without_economizer(case: PlantCase, rng: Generator) -> PlantCase:
    """The service's setting: economizer air does not count toward the requirement."""
    return replace(_add_intake_range(case, rng), economizer_ventilates=False)


def _add_drift_limits(case: PlantCase, _rng: Generator) -> PlantCase:
    return replace(case, drift=build_drift_limits(case.core))


def _add_capacities(case: PlantCase, rng: Generator) -> PlantCase:
    max_flow = case.core.handler_flow_max
    return replace(
        case,
        reheat_fuel=(0.0, 1.25),
        preheat_fuel=(0.0, 1.25),
        max_cooling=rng.uniform(9, 12) * max_flow,
        max_gas=rng.uniform(7, 11) * max_flow.sum(),
    )


def _add_supply_rate(case: PlantCase, _rng: Generator) -> PlantCase:
    return replace(case, supply_max_change=min(4 * case.core.step_h, 2.0))


def _add_all_limits(case: PlantCase, rng: Generator) -> PlantCase:
    for add_limit in (_add_intake_range, _add_drift_limits, _add_capacities, _add_supply_rate):
        case = add_limit(case, rng)
    return case


LIMITS: dict[str, Callable[[PlantCase, Generator], PlantCase]] = {
    "fixed intake": _add_fixed_intake,
    "intake range": _add_intake_range,
    "intake range, no economizer air": _add_intake_range_without_economizer,
    "drift": _add_drift_limits,
    "capacities": _add_capacities,
    "supply rate": _add_supply_rate,
    "all limits": _add_all_limits,
}


def make_limit_case(limit: str, seed: int, zones: int = 6, steps: int = 96) -> PlantCase:
    """Return a day with every feature and `limit`. Any 12 consecutive seeds cover each season
    with each fuel. Air above 20 C is humid, so it never cools more cheaply than return air.
    """
    core = make_case(zones, steps, list(SEASONS)[seed % 3], seed, 0.6 * (seed // 2 % 2))
    case = replace(make_full_case(core, seed), latent=np.where(core.outdoor >= 20, 6.0, 0.0))
    return LIMITS[limit](case, np.random.default_rng([62, seed]))
