"""Keeps requesting heat from a failed coil, so that its repair has an effect and can be seen."""

from dataclasses import replace
from datetime import datetime

import numpy as np

from building_models.control.overrides import Controls, compute_holds
from building_models.control.plan import Plan
from building_models.control.setpoints import Setpoints
from building_models.site.site import Site
from building_models.thermal.heat_balance import compute_max_reheat_kw

_PROPORTIONAL_BAND_K = 1.0


def request_dead_coil_heat(
    site: Site, setpoints: Setpoints, plan: Plan, now: datetime, controls: Controls
) -> Setpoints:
    """Return `setpoints` with `reheat_kw` set by a proportional loop in zones with a dead coil.

    Plans give those zones no reheat, so a BMS that applies `reheat_kw` would never open the valve.
    `plan` must cover `now`, and have the zones of `site`.
    """
    if not np.any(site.boxes.has_dead_coil):
        return setpoints
    zones = setpoints.zones
    held_kw = compute_holds(site, controls, np.array([now.timestamp()])).zones["reheat_kw"][:, 0]
    error_k = zones["heating_setpoint_c"] - plan.temp_c[:, plan.get_step_index(now)]
    supply_c = setpoints.supply_temp_c[site.boxes.handler]
    max_kw = compute_max_reheat_kw(site, zones["flow_kg_s"], supply_c)
    loop_kw = (max_kw * np.clip(error_k / _PROPORTIONAL_BAND_K, 0, 1)).round(9)
    reheat_kw = np.where(site.boxes.has_dead_coil & np.isnan(held_kw), loop_kw, zones["reheat_kw"])
    return replace(setpoints, zones=zones | {"reheat_kw": reheat_kw})
