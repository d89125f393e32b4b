"""The demo office's three broken boxes, as changes to their setpoints and reported points."""

from collections.abc import Mapping

import numpy as np

from building_models.arrays import Array
from building_models.site.site import Site

BOX_FIELDS = ("heating_setpoint_c", "cooling_setpoint_c", "min_flow_kg_s")
STUCK_DAMPER_ZONE, DEAD_COIL_ZONE, OUTLIER_ZONE = "VAV-2-01", "VAV-1-05", "VAV-1-04"
_STUCK_FLOW_SHARE = 0.65
_OUTLIER_C = (25.5, 27.0)  # An occupant's override, which applies while the fan runs.
_NEVER_HEAT_C, _NEVER_COOL_C = -20.0, 50.0


class BoxFaults:
    def __init__(self, site: Site) -> None:
        self._max_flow_kg_s = site.boxes.max_flow_kg_s
        self._stuck, self._dead, self._outlier = (
            site.zone_index[name] for name in (STUCK_DAMPER_ZONE, DEAD_COIL_ZONE, OUTLIER_ZONE)
        )

    def apply_to_setpoints(self, requested: Mapping[str, Array]) -> dict[str, Array]:
        """Return the BOX_FIELDS, shaped (zones, steps), that make sound boxes act as these do."""
        heating_c, cooling_c, min_flow = self._apply_override(requested)
        min_flow[self._stuck] = (
            _STUCK_FLOW_SHARE * self._max_flow_kg_s[self._stuck] * (min_flow[self._stuck] > 0)
        )
        cooling_c[self._stuck], heating_c[self._dead] = _NEVER_COOL_C, _NEVER_HEAT_C
        return dict(zip(BOX_FIELDS, (heating_c, cooling_c, min_flow), strict=True))

    def report_controller_points(
        self, measured: Mapping[str, Array], requested: Mapping[str, Array]
    ) -> dict[str, Array]:
        """Return what the box controllers report of their setpoints and outputs."""
        heating_c, cooling_c, min_flow = self._apply_override(requested)
        temp_c, flow, stuck, dead = (
            measured["temp_c"],
            measured["flow_kg_s"],
            self._stuck,
            self._dead,
        )
        flow_setpoint, valve = flow.copy(), measured["reheat_percent"].copy()
        damper = np.minimum(85 * (flow / self._max_flow_kg_s) ** 0.7, 100).round()
        is_warm = temp_c[stuck] > cooling_c[stuck]
        flow_setpoint[stuck] = self._max_flow_kg_s[stuck] if is_warm else min_flow[stuck]
        damper[stuck] = 100 * (flow_setpoint[stuck] > flow[stuck])
        valve[dead] = 100 * (temp_c[dead] < heating_c[dead])
        return {
            "heating_setpoint_c": heating_c.round(1),
            "cooling_setpoint_c": cooling_c.round(1),
            "flow_setpoint_kg_s": flow_setpoint.round(3),
            "damper_percent": damper,
            "reheat_percent": valve,
        }

    def _apply_override(self, requested: Mapping[str, Array]) -> list[Array]:
        heating_c, cooling_c, min_flow = (np.array(requested[name]) for name in BOX_FIELDS)
        for setpoint_c, override_c in zip((heating_c, cooling_c), _OUTLIER_C, strict=True):
            is_running = min_flow[self._outlier] > 0
            setpoint_c[self._outlier] = np.where(is_running, override_c, setpoint_c[self._outlier])
        return [heating_c, cooling_c, min_flow]
