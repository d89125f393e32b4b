"""Keeps a faulty zone from driving its air handler and its neighbours."""

from dataclasses import replace

import numpy as np

from building_models.messages import Message, describe_parts
from building_models.planning.build_problem import Horizon
from building_models.site.site import Site
from solver.planning import thermostat

_MARGIN_K = 0.25


def relax_faulty_bands(site: Site, horizon: Horizon) -> Horizon:
    """Widen each faulty zone's band to what its own box reaches with the warmest supply air.

    A dead coil then needs no early start or overheated neighbour, and a rogue zone no colder air.
    """
    has_dead_coil, is_rogue = (
        np.broadcast_to(mask, len(site.zone_ids))
        for mask in (site.boxes.has_dead_coil, site.boxes.is_rogue)
    )
    if not (has_dead_coil | is_rogue).any():
        return horizon
    problem, series = horizon.problem, horizon.problem.zone_series
    temp_c = thermostat(problem, problem.handler_series.supply_max_c).temp_c
    low_c, high_c = np.asarray(series.comfort_min_c), np.asarray(series.comfort_max_c)
    series = replace(
        series,
        comfort_min_c=np.where(
            has_dead_coil[:, None] & (temp_c < low_c + _MARGIN_K), temp_c - _MARGIN_K, low_c
        ),
        comfort_max_c=np.where(is_rogue[:, None], np.maximum(high_c, temp_c + _MARGIN_K), high_c),
    )
    warnings: list[str] = [
        Message(code, zones=describe_parts("zone", site.zone_ids, mask))
        for code, mask in (("dead_coil_in_plan", has_dead_coil), ("rogue_in_plan", is_rogue))
        if mask.any()
    ]
    warnings = horizon.warnings + [text for text in warnings if text not in horizon.warnings]
    return replace(horizon, problem=replace(problem, zone_series=series), warnings=warnings)
