"""Validates overrides and events against the equipment, the safety envelope and time limits."""

from collections.abc import Callable
from datetime import datetime, timedelta

import numpy as np

from building_models.arrays import Array, fill_nan
from building_models.control.overrides import (
    Controls,
    Override,
    compute_held_flow_kg_s,
    compute_holds,
    compute_max_reheat_kj_kg,
    get_handler_range,
)
from building_models.messages import Message
from building_models.site.envelope import SETPOINTS
from building_models.site.site import Site
from building_models.times import format_iso, to_utc
from building_models.units import CFM, FAHRENHEIT, INCHES_OF_WATER
from service.buildings.schemas import require_part
from service.buildings.validation import require_safe_setpoint
from service.controls.repository import MAX_CONTROL_DURATION
from service.controls.schemas import OverrideRequest
from service.core.errors import InvalidError

_TOLERANCE = 1e-6  # Covers the rounding of a limit that was converted to US units and back.


def resolve_time(when: datetime | timedelta, site: Site, now: datetime) -> datetime:
    return now + when if isinstance(when, timedelta) else to_utc(when, site.timezone)


def validate_end(field: str, start: datetime, end: datetime, now: datetime) -> None:
    if end <= now:
        raise InvalidError(
            f"{format_iso(end)} is not in the future: the building's time is {format_iso(now)}.",
            remedy="Give a later time. One with no offset is in the building's time zone.",
            field=field,
            code="not_in_future",
            params={"now": format_iso(now)},
        )
    if not start < end <= start + MAX_CONTROL_DURATION:
        raise InvalidError(
            f"It must be after the start, {format_iso(start)}, by at most "
            f"{MAX_CONTROL_DURATION.days} days.",
            remedy=f"Give a time up to {format_iso(start + MAX_CONTROL_DURATION)}. For a "
            "lasting change, edit the "
            "building.",
            field=field,
            code="end_out_of_range",
            params={"start": format_iso(start), "max_days": MAX_CONTROL_DURATION.days},
        )


def require_within_equipment(site: Site, active_controls: Controls, new: Override) -> None:
    """Validate `new` against equipment limits, alone and combined with `active_controls`."""
    if new.zone is not None:
        require_part("zone", "zone", new.zone, site.zone_index)
        _require_within_box(site, site.zone_index[new.zone], new.held)
    elif new.air_handler is not None:
        require_part("air_handler", "air handler", new.air_handler, site.handler_ids)
        _require_within_range(site, site.handler_ids.index(new.air_handler), new.held)
    heat_before, air_before = _compute_excess(site, active_controls, new.start)
    heat_kw, air_kg_s = _compute_excess(
        site, Controls((*active_controls.overrides, new)), new.start
    )
    if (zones := np.flatnonzero(heat_kw > heat_before + _TOLERANCE)).size:
        raise InvalidError(
            f"The air of zone '{site.zone_ids[zones[0]]}' would carry {heat_kw[zones[0]]:.3g} kW "
            "less than its held reheat, within its max_discharge_temp_c.",
            remedy="Hold less reheat or more flow, or cancel the zone's other override.",
            field=_choose_error_field(new, "reheat_kw"),
            code="above_discharge_limit",
            params={"excess_kw": float(heat_kw[zones[0]])},
        )
    if (handlers := np.flatnonzero(air_kg_s > air_before + _TOLERANCE)).size:
        raise InvalidError(
            f"Overrides would ask air handler '{site.handler_ids[handlers[0]]}' for "
            f"{_format_flow(air_kg_s[handlers[0]])} more than it can supply.",
            remedy="Hold less, or cancel an override of another of its zones.",
            field=_choose_error_field(new, "reheat_kw"),
            code="above_air_handler_capacity",
            params={
                "air_handler": site.handler_ids[handlers[0]],
                "excess_kg_s": float(air_kg_s[handlers[0]]),
            },
        )


def require_within_envelope(site: Site, request: OverrideRequest) -> None:
    for name in SETPOINTS:
        if request.zone is not None and name in request.held:
            range_c = site.envelope.get_range_c(name)[[site.zone_index[request.zone]]]
            require_safe_setpoint(
                request.get_submitted_name(name), name, request.held[name], range_c
            )


def list_override_warnings(site: Site, zone: str | None, held: dict[str, float]) -> list[str]:
    """Return warnings for held values that are valid but may be unintended."""
    if zone is None:
        closes_intake = held.get("outdoor_air_kg_s") == 0
        return ["While this lasts, its zones may get no outdoor air."] if closes_intake else []
    warnings, deadband_k = list[str](), site.envelope.deadband_k[site.zone_index[zone]]
    gap_k = held.get("cooling_setpoint_c", np.inf) - held.get("heating_setpoint_c", -np.inf)
    if gap_k < deadband_k - _TOLERANCE:
        warnings.append(Message("deadband_applied", deadband_k=deadband_k))
    if held.get("flow_kg_s", held.get("min_flow_kg_s")) == 0:
        warnings.append(Message("override_stops_ventilation", zone=zone))
    return warnings


def _choose_error_field(override: Override, *preferred: str) -> str:
    names = (*preferred, "flow_kg_s", "min_flow_kg_s", *override.held)
    return next(name for name in names if name in override.held)


def _require_within_box(site: Site, zone: int, held: dict[str, float]) -> None:
    max_flow_kg_s, max_reheat_kw = site.boxes.max_flow_kg_s[zone], site.boxes.reheat_max_kw[zone]
    for name, limit_field, maximum, limit_text in (
        ("flow_kg_s", "max_flow_kg_s", max_flow_kg_s, _format_flow(max_flow_kg_s)),
        ("min_flow_kg_s", "max_flow_kg_s", max_flow_kg_s, _format_flow(max_flow_kg_s)),
        ("reheat_kw", "reheat_max_kw", max_reheat_kw, f"{max_reheat_kw:g} kW"),
    ):
        if held.get(name, 0) > maximum + _TOLERANCE:
            raise InvalidError(
                f"Zone '{site.zone_ids[zone]}' can take at most {limit_text}.",
                remedy=f"Hold no more than that, or correct the zone's {limit_field}.",
                field=name,
                code="above_box_capacity",
                params={"limit": float(maximum)},
            )


def _require_within_range(site: Site, handler: int, held: dict[str, float]) -> None:
    subject = f"Air handler '{site.handler_ids[handler]}'"
    for name, value in held.items():
        range_field, code, action, format_value = _HANDLER_RANGES[name]
        low, high = get_handler_range(site, name)[handler]
        if low - _TOLERANCE <= value <= high + _TOLERANCE:
            continue
        if np.isnan(low):
            remedy = f"Give the air handler {range_field}, if its BMS accepts this setpoint."
            raise InvalidError(
                f"{subject} leaves {name} to the BMS.",
                remedy=remedy,
                field=name,
                code="setpoint_not_accepted",
            )
        unit = range_field.partition("_range_")[2]
        limits = f"from {format_value(low)} to" if low < high else "at"
        raise InvalidError(
            f"{subject} {action} only {limits} {format_value(high)}.",
            remedy=f"Keep to that, or give the air handler a wider {range_field}.",
            field=name,
            code=code,
            params={f"low_{unit}": float(low), f"high_{unit}": float(high)},
        )


def _compute_excess(site: Site, controls: Controls, now: datetime) -> tuple[Array, Array]:
    """Return the held reheat (kW) above each zone's limit, and flow (kg/s) above each AHU's."""
    holds = compute_holds(site, controls, np.array([now.timestamp()]))
    supply_c = fill_nan(holds.supply_temp_c, site.plant.supply_max_c[:, None])
    flow = compute_held_flow_kg_s(site, holds, supply_c)
    carried = compute_max_reheat_kj_kg(site, supply_c)
    max_reheat_kw = np.where(np.isinf(carried), np.inf, np.nan_to_num(carried, posinf=0) * flow)
    heat_kw = np.fmax(holds.zones["reheat_kw"] - max_reheat_kw, 0)[:, 0]
    return heat_kw, np.maximum(site.sum_by_handler(flow)[:, 0] - site.plant.max_flow_kg_s, 0)


def _format_flow(kg_s: float) -> str:
    return f"{kg_s:.4g} kg/s ({CFM.from_si(float(kg_s)):,.0f} cfm)"


def _format_pressure(pressure_pa: float) -> str:
    return f"{pressure_pa:.4g} Pa ({INCHES_OF_WATER.from_si(float(pressure_pa)):.3g} in. w.c.)"


def _format_temp(temp_c: float) -> str:
    return f"{temp_c:.4g} C ({FAHRENHEIT.from_si(float(temp_c)):.4g} F)"


# By setpoint: the document's field that limits it, the error's code and wording, and a formatter.
_HANDLER_RANGES: dict[str, tuple[str, str, str, Callable[[float], str]]] = {
    "supply_temp_c": ("supply_temp_range_c", "outside_supply_range", "supplies air", _format_temp),
    "outdoor_air_kg_s": (
        "outdoor_air_range_kg_s",
        "outside_outdoor_air_range",
        "takes in outdoor air",
        _format_flow,
    ),
    "duct_pressure_pa": (
        "duct_pressure_range_pa",
        "outside_duct_pressure_range",
        "holds duct pressure",
        _format_pressure,
    ),
}
