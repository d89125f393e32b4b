"""Applies open equipment faults to the `Site` that plans and polls use."""

from dataclasses import replace
from typing import TypedDict

import numpy as np

from building_models.site.site import Site

DEAD_COIL_SETBACK_C = 10.0  # Below it, even unheated supply air warms a zone.
# Of an air handler's zones. More than this indicate a real load, which the plan must still meet.
MAX_ROGUE_SHARE = 1 / 3


class ZoneFaults(TypedDict):
    """Zone ids. Buildings and plans store these keys."""

    dead_coil_zones: list[str]  # Their reheat gives no heat.
    rogue_zones: list[str]  # Their demand for cooling cannot be met, or is not ours to meet.


def mark_faulty_zones(site: Site, faults: ZoneFaults | None) -> Site:
    """Return the site for polls. Ratings and occupied bands are unchanged, so a repair shows.

    A dead coil that needs supply air gets a lower setback, or the BMS would run the fan for it.
    """
    if faults is None:
        return site
    has_dead_coil = np.isin(site.zone_ids, faults["dead_coil_zones"])
    is_rogue = np.isin(site.zone_ids, faults["rogue_zones"])
    zone_counts = site.sum_by_handler(np.ones_like(is_rogue))
    is_rogue &= (site.sum_by_handler(is_rogue) <= MAX_ROGUE_SHARE * zone_counts)[site.boxes.handler]
    unoccupied_c = site.use.unoccupied_c.copy()
    setback_c = np.maximum(site.envelope.heating_c[:, 0], DEAD_COIL_SETBACK_C)
    needs_fan = has_dead_coil & ~site.boxes.heats_without_supply_air
    unoccupied_c[needs_fan, 0] = np.minimum(unoccupied_c[:, 0], setback_c)[needs_fan]
    return replace(
        site,
        boxes=replace(site.boxes, has_dead_coil=has_dead_coil, is_rogue=is_rogue),
        use=replace(site.use, unoccupied_c=unoccupied_c),
    )


def derate_faulty_zones(site: Site, faults: ZoneFaults | None) -> Site:
    """Return the site for estimation and planning, in which a dead coil has no capacity."""
    if faults is None:
        return site
    site = mark_faulty_zones(site, faults)
    reheat_max_kw = np.where(site.boxes.has_dead_coil, 0.0, site.boxes.reheat_max_kw)
    return replace(site, boxes=replace(site.boxes, reheat_max_kw=reheat_max_kw))
