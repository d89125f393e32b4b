"""Valid ranges and spike detection for power meters. One false value would set a month's peak."""

from collections.abc import Iterator

import numpy as np

from building_models.arrays import Array, Indices, Mask
from building_models.documents.building import Building
from building_models.times import HOUR_S

METERS = ("electric_kw", "gas_kw", "site_kw")
# Several times any real plant; and the billing meter may serve far more than these zones.
_MAX_KW_PER_M2, _MAX_KW_PER_KG_S, _MAX_SITE_TO_HVAC_RATIO = 1, 100, 20
_MIN_SITE_LIMIT_KW = 5000  # A pilot may describe one zone of a large building.
_STARTING_SHARE = 0.1  # of the HVAC limit: about all the fans and chillers of a large plant
SPIKE_RATIO = 4.0  # A site's power can triple at morning warm-up.
JUMP_CONFIRMATION_S, LARGE_JUMP_CONFIRMATION_S = HOUR_S / 4, 2 * HOUR_S


def compute_meter_limits_kw(building: Building) -> dict[str, float]:
    """Return the maximum valid value of each meter."""
    area_m2 = sum(zone.area_m2 for zone in building.zones)
    flow_kg_s = sum(handler.max_flow_kg_s for handler in building.air_handlers)
    hvac_kw = _MAX_KW_PER_M2 * area_m2 + _MAX_KW_PER_KG_S * flow_kg_s
    site_kw = max(_MAX_SITE_TO_HVAC_RATIO * hvac_kw, _MIN_SITE_LIMIT_KW)
    return {"electric_kw": hvac_kw, "gas_kw": hvac_kw, "site_kw": site_kw}


def compute_startup_kw(building: Building) -> float:
    """Return the largest step that the HVAC can add to a meter, whatever its previous value."""
    coils_kw = sum(zone.reheat_max_kw or 0.0 for zone in building.zones)
    return _STARTING_SHARE * compute_meter_limits_kw(building)["electric_kw"] + coils_kw


def is_power_outlier(building: Building, power_kw: Array, level_kw: Array) -> Mask:
    """Return where `power_kw` is implausibly far above `level_kw`. False for a NaN level."""
    is_outlier: Mask = np.abs(power_kw) > SPIKE_RATIO * np.abs(level_kw) + compute_startup_kw(
        building
    )
    return is_outlier


def is_jump_confirmed(
    building: Building, power_kw: Array, level_kw: Array, lasted_s: Array
) -> Mask:
    """Return whether a jump from `level_kw` has lasted long enough to be real.

    A failed meter repeats its value, so `lasted_s` counts a value only once a different one has
    followed it, and for an hour at most.
    """
    is_large = is_power_outlier(building, power_kw / SPIKE_RATIO, SPIKE_RATIO * level_kw)
    return lasted_s >= np.where(is_large, LARGE_JUMP_CONFIRMATION_S, JUMP_CONFIRMATION_S)


def find_power_spikes(building: Building, times_s: Array, power_kw: Array) -> Mask:
    """Return a mask of one meter's unconfirmed jumps. `times_s` is sorted.

    A value is valid after all if it is near enough to a valid value within an hour of it.
    """
    magnitude_kw = np.abs(power_kw)
    if not len(power_kw) or not is_power_outlier(building, magnitude_kw.max(), magnitude_kw.min()):
        return np.zeros(len(power_kw), np.bool_)
    bridged_kw = _bridge_dropouts(times_s, power_kw)
    # Search backwards too, for a jump whose start is not in the data.
    backwards = _iter_unconfirmed_jumps(building, -times_s[::-1], bridged_kw[::-1])
    jumps = [*_iter_unconfirmed_jumps(building, times_s, bridged_kw)]
    jumps += [len(power_kw) - 1 - indices[::-1] for indices in backwards]
    valid_kw, level_kw = magnitude_kw, np.full(len(power_kw), np.nan)
    for jump in jumps:
        valid_kw[jump] = 0.0
    for jump in jumps:
        since = np.searchsorted(times_s, times_s[jump[0]] - HOUR_S)
        until = np.searchsorted(times_s, times_s[jump[-1]] + HOUR_S, side="right")
        level_kw[jump] = np.fmin(level_kw[jump], valid_kw[since:until].max())
    return is_power_outlier(building, power_kw, level_kw)


def _bridge_dropouts(times_s: Array, power_kw: Array) -> Array:
    """Fill short runs of 0, which a gateway may send for missed reads, to avoid false jumps."""
    bridged_kw, nonzero = power_kw.copy(), np.flatnonzero(power_kw)
    for gap in np.flatnonzero(np.diff(nonzero) > 1):
        before, after = nonzero[gap : gap + 2]
        if times_s[after - 1] - times_s[before + 1] < HOUR_S:
            bridged_kw[before + 1 : after] = min(power_kw[before], power_kw[after], key=abs)
    return bridged_kw


def _iter_unconfirmed_jumps(
    building: Building, times_s: Array, power_kw: Array
) -> Iterator[Indices]:
    """Yield the unconfirmed indices of each run that is an outlier from the value before it."""
    joined = np.diff(times_s) <= HOUR_S
    # A value that is repeated after an outage is still the same fault.
    ends = ~joined & (np.diff(power_kw) != 0)
    for first in 1 + np.flatnonzero(
        joined & is_power_outlier(building, power_kw[1:], power_kw[:-1])
    ):
        level_kw, rest_kw = power_kw[first - 1 : first], power_kw[first:]
        continues = is_power_outlier(building, rest_kw[1:], level_kw) & ~ends[first:]
        jump = first + np.arange(1 + np.argmin(np.append(continues, False)))
        changes_s = times_s[jump][np.diff(power_kw[jump], prepend=np.nan) != 0]
        lasted_s = np.minimum(np.diff(changes_s), HOUR_S).sum()
        if len(
            unconfirmed := jump[~is_jump_confirmed(building, power_kw[jump], level_kw, lasted_s)]
        ):
            yield unconfirmed
