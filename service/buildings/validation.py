"""Rejects new setpoints and bands that are outside the safety envelope.

These checks are not Pydantic validators, because stored documents must still load.
"""

from typing import Any

import numpy as np

from building_models.arrays import Array
from building_models.documents import Building, defaults
from building_models.documents.building import resolve_zone_setting
from building_models.site.envelope import SETPOINTS, TEMP_TOLERANCE_K, Envelope, build_envelope
from building_models.units import FAHRENHEIT, get_us_field
from service.core.errors import InvalidError


def require_safe_bands(building: Building) -> None:
    envelope, document = build_envelope(building), building.dump_input()
    _require_plausible_ranges(building, document)
    for name in ("occupied_c", "unoccupied_c"):
        inheriting_zones = []
        for index, zone in enumerate(building.zones):
            if (band := getattr(zone.comfort, name, None)) is None:
                inheriting_zones.append(index)
                continue
            submitted_name = (
                name if name in document["zones"][index]["comfort"] else get_us_field(name)[0]
            )
            require_safe_band(f"zones[{index}].comfort.{submitted_name}", band, envelope, [index])
        if inheriting_zones and (band := getattr(building.comfort, name)) is not None:
            submitted_name = name if name in document["comfort"] else get_us_field(name)[0]
            require_safe_band(f"comfort.{submitted_name}", band, envelope, inheriting_zones)


def _require_plausible_ranges(building: Building, document: dict[str, Any]) -> None:
    """Reject an unusual safety range, probably in the wrong unit, unless the band agrees.

    Otherwise an ordinary comfort band would be clamped into it.
    """
    bands_c = resolve_zone_setting(building, "comfort", "occupied_c", (np.nan, np.nan))
    for end, setpoint in enumerate(SETPOINTS):
        default_c = np.asarray(defaults.SAFETY[setpoint])
        for index, (low_c, high_c) in enumerate(
            resolve_zone_setting(building, "safety", setpoint, default_c)
        ):
            overlaps_default = (
                low_c <= default_c[1] + TEMP_TOLERANCE_K
                and high_c >= default_c[0] - TEMP_TOLERANCE_K
            )
            if (
                overlaps_default
                or low_c - TEMP_TOLERANCE_K <= bands_c[index][end] <= high_c + TEMP_TOLERANCE_K
            ):
                continue
            zone = building.zones[index]
            is_zone_level = getattr(zone.safety, setpoint, None) is not None
            parent, path = (
                (document["zones"][index], f"zones[{index}].") if is_zone_level else (document, "")
            )
            submitted_name = setpoint if setpoint in parent["safety"] else get_us_field(setpoint)[0]
            low_f, high_f = FAHRENHEIT.from_si((low_c, high_c))
            unit, suffix = ("Fahrenheit", "_f") if submitted_name == setpoint else ("Celsius", "_c")
            raise InvalidError(
                f"{low_c:.4g} to {high_c:.4g} C ({low_f:.4g} to {high_f:.4g} F) is no range for an "
                f"ordinary room, and zone '{zone.id}' has no comfort band that agrees with it.",
                remedy=f"If the range is in {unit}, end the field's name in {suffix}. If it is "
                "meant, give the zone a comfort.occupied_c within its safety ranges.",
                field=f"{path}safety.{submitted_name}",
                code="implausible_safety_range",
                params={"low_c": float(low_c), "high_c": float(high_c), "zone": zone.id},
            )


def require_safe_band(
    field: str, band_c: tuple[float, float], envelope: Envelope, zones: list[int] | slice
) -> None:
    """Require `band_c` to fit the envelope of at least one of `zones`. The rest are clamped."""
    for setpoint, temp_c in zip(SETPOINTS, band_c, strict=True):
        require_safe_setpoint(field, setpoint, temp_c, envelope.get_range_c(setpoint)[zones])


def require_safe_setpoint(field: str, setpoint: str, temp_c: float, ranges_c: Array) -> None:
    """Require `temp_c` within a row of `ranges_c` (zones, 2). `field`'s suffix gives its unit."""

    def compute_excess_k(value_c: float) -> Array:
        return np.maximum(ranges_c[:, 0] - value_c, value_c - ranges_c[:, 1])

    if compute_excess_k(temp_c).min() <= TEMP_TOLERANCE_K:
        return
    low_c, high_c = ranges_c[compute_excess_k(temp_c).argmin()].tolist()
    temp_f, low_f, high_f = FAHRENHEIT.from_si((temp_c, low_c, high_c))
    if field.endswith("_f"):
        setpoint, as_other_unit_c = get_us_field(setpoint)[0], temp_f
        unit_hint = f"If {temp_f:g} is in Celsius, end the field's name in _c. "
    else:
        as_other_unit_c = FAHRENHEIT.to_si(temp_c)
        unit_hint = f"If {temp_c:g} is in Fahrenheit, end the field's name in _f. "
    hint = (
        unit_hint
        if compute_excess_k(as_other_unit_c).min() <= TEMP_TOLERANCE_K
        else "Check its unit. "
    )
    raise InvalidError(
        f"{temp_c:.4g} C ({temp_f:.4g} F) is outside the safety envelope, which keeps the "
        f"{setpoint.partition('_')[0]} setpoint from {low_c:.4g} to {high_c:.4g} C "
        f"({low_f:.4g} to {high_f:.4g} F).",
        remedy=f"{hint}If it is meant, widen safety.{setpoint} of the building or the zone.",
        field=field,
        code="outside_envelope",
        params={"setpoint": setpoint.partition("_")[0], "low_c": low_c, "high_c": high_c},
    )
