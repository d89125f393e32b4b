"""The safety envelope: each zone's allowed setpoint ranges and deadband."""

from dataclasses import dataclass
from functools import cached_property
from typing import Annotated, Any

import numpy as np

from building_models.arrays import Array, ArrayType, Mask, OutputTables
from building_models.compiled import checked_kernel, exact_formula
from building_models.documents import Building, defaults
from building_models.documents.building import resolve_zone_setting
from solver.compiled import clip, larger, smaller

SETPOINTS = ("heating_setpoint_c", "cooling_setpoint_c")
TEMP_TOLERANCE_K = 1e-9  # rounding error from unit conversion or subtraction
MIN_SAFE_TEMP_C, MAX_SAFE_TEMP_C = 5.0, 35.0
_BELOW_HEATING_K = 2.0  # for a cold store, whose envelope lets it be colder than other rooms
LIMIT_FIELDS = ("heating_min_c", "heating_max_c", "cooling_min_c", "cooling_max_c", "deadband_k")
_LIMITS_DTYPE = np.dtype((np.record, np.dtype([(name, np.float64) for name in LIMIT_FIELDS])))
_LimitRecords = Annotated[Any, ArrayType(_LIMITS_DTYPE, 1)]


@dataclass(frozen=True, kw_only=True)
class Envelope:
    """The allowed setpoint ranges. Methods take (zones,) or (zones, steps), and propagate NaN."""

    # (zones, 2), low and high. Each range leaves room for the deadband and the other setpoint.
    heating_c: Array
    cooling_c: Array
    deadband_k: Array  # (zones,)

    @cached_property
    def records(self) -> _LimitRecords:
        """Each zone's LIMIT_FIELDS."""
        table = np.column_stack([self.heating_c, self.cooling_c, self.deadband_k])
        return table.ravel().view(_LIMITS_DTYPE)

    @property
    def min_safe_temp_c(self) -> Array:
        """The temperature below which each zone is dangerously cold."""
        return np.minimum(MIN_SAFE_TEMP_C, self.heating_c[:, 0] - _BELOW_HEATING_K)

    def is_dangerous(self, temp_c: Array) -> Mask:
        """For measured temperatures shaped (zones,)."""
        return (temp_c < self.min_safe_temp_c) | (temp_c > MAX_SAFE_TEMP_C)

    def get_range_c(self, field: str) -> Array:
        return (self.heating_c, self.cooling_c)[SETPOINTS.index(field)]

    def is_outside(self, heating_c: Array, cooling_c: Array) -> Mask:
        """Return where either setpoint is outside its range."""
        low_c, high_c = self.clip_setpoints(heating_c, cooling_c)
        beyond_k = np.fmax(np.abs(heating_c - low_c), np.abs(cooling_c - high_c))
        return np.asarray(beyond_k > TEMP_TOLERANCE_K)

    def clip_setpoints(self, heating_c: Array, cooling_c: Array) -> tuple[Array, Array]:
        """Apply `clip_band` to each pair."""
        return self._limit_setpoints(heating_c, cooling_c, keeps_deadband=False)

    def enforce_limits(self, heating_c: Array, cooling_c: Array) -> tuple[Array, Array]:
        """Apply `enforce_band_limits` to each pair."""
        return self._limit_setpoints(heating_c, cooling_c, keeps_deadband=True)

    def _limit_setpoints(
        self, heating_c: Array, cooling_c: Array, *, keeps_deadband: bool
    ) -> tuple[Array, Array]:
        band_c = np.array([heating_c, cooling_c], np.float64, order="C")
        _limit_bands(np.atleast_3d(band_c), self.records, keeps_deadband)
        return band_c[0], band_c[1]


def build_envelope(building: Building) -> Envelope:
    heating_c, cooling_c, deadband_k = (
        np.array(resolve_zone_setting(building, "safety", field, default), np.float64)
        for field, default in defaults.SAFETY.items()
    )
    heating_c[:, 1] = np.minimum(heating_c[:, 1], cooling_c[:, 1] - deadband_k)
    cooling_c[:, 0] = np.maximum(cooling_c[:, 0], heating_c[:, 0] + deadband_k)
    return Envelope(heating_c=heating_c, cooling_c=cooling_c, deadband_k=deadband_k)


@exact_formula
def clip_band(zone: Any, low_c: float, high_c: float) -> tuple[float, float]:
    """Clip each setpoint to its own range. `zone` is a record with LIMIT_FIELDS."""
    return (
        smaller(zone.heating_max_c, larger(zone.heating_min_c, low_c)),
        smaller(zone.cooling_max_c, larger(zone.cooling_min_c, high_c)),
    )


@exact_formula
def enforce_band_limits(zone: Any, low_c: float, high_c: float) -> tuple[float, float]:
    """Clip the setpoints, and widen the pair about its midpoint to at least the deadband."""
    (low_c, high_c), gap_k = clip_band(zone, low_c, high_c), zone.deadband_k
    if high_c - low_c < gap_k - TEMP_TOLERANCE_K:
        low_c = clip((low_c + high_c - gap_k) / 2, zone.heating_min_c, zone.heating_max_c)
        high_c = clip(low_c + gap_k, zone.cooling_min_c, zone.cooling_max_c)
        low_c = smaller(low_c, high_c - gap_k)
    return low_c, high_c


@checked_kernel
def _limit_bands(band_c: OutputTables, zones: _LimitRecords, keeps_deadband: bool) -> None:
    for z in range(band_c.shape[1]):
        for t in range(band_c.shape[2]):
            low_c, high_c = band_c[0, z, t], band_c[1, z, t]
            band_c[0, z, t], band_c[1, z, t] = (
                enforce_band_limits(zones[z], low_c, high_c)
                if keeps_deadband
                else clip_band(zones[z], low_c, high_c)
            )
