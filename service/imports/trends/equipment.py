"""Estimates zones and their air handlers from a trend export, where there is no box schedule."""

import re
from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from fnmatch import fnmatchcase
from functools import lru_cache
from typing import Any

import numpy as np

from building_models.arrays import Array
from building_models.documents import Building, defaults
from building_models.messages import Message
from building_models.units import convert_to_us_units
from service.core.errors import InvalidError
from service.imports.errors import format_list, quote_text
from service.imports.formats.headers import normalize_header
from service.imports.formats.upload import Upload
from service.imports.trends.patterns import Box, PointMatch
from service.imports.trends.survey import compute_peak, to_si
from service.imports.zone_lists.merge import DEFAULT_HANDLER, DESIGN_FLOW_KG_S_M2

UNKNOWN_HANDLER = "unassigned"
_MIN_SAMPLES = 48
_FLOWING_SHARE = 0.15  # of a box's peak flow
_MIN_CORRELATION = 0.5
_MAX_VARIANCE_RATIO = 0.75  # of what the best air handler and the second best leave unexplained
_MIN_PEAK_KG_S = 0.005
_CLOSED_SHARE = 0.08  # of the peak; below it, the fan is off and the sensor reads noise
_STEADY_SHARE = 0.8
_PLACEHOLDER_AREA_M2 = 1000
_HEATED_C = 30.0
_MAX_SUPPLY_C, _MIN_RESET_K = 18, 2
_RADIATOR = re.compile(r"\b(rad|radiator|radiation|baseboard|convector|fin ?tube)\b")
_BOX_FAN = re.compile(r"(?<!exh )(?<!exhaust )\b(fan|sf) ?(cmd|command|c|status|sts|s|ss|run)$")
_HYDRONIC = re.compile(r"valve|vlv|\b(hw|hwv|rhv|water|rad|radiator|baseboard)\b")


def find_stated_handlers(boxes: Mapping[str, Box], serves: Sequence[str]) -> dict[str, str]:
    """Return air handlers by box, from `serves` or else from the point names."""
    stated = {
        name: match.suggestion.air_handler
        for name, box in boxes.items()
        for match in box.values()
        if match.suggestion.air_handler
    }
    for text in serves:
        handler, _, wildcards = (part.strip() for part in text.partition("="))
        patterns = [pattern.strip().lower() for pattern in [wildcards, *wildcards.split(",")]]
        served = [name for name in boxes if any(fnmatchcase(name.lower(), p) for p in patterns)]
        if not handler or not served:
            example = quote_text(f"AHU-1={min(boxes)[:-1]}*")
            raise InvalidError(
                f"{quote_text(text)} gives no new zone an air handler.",
                remedy=f"Write AIR_HANDLER=ZONES, such as {example}.",
                field="serves",
            )
        stated |= dict.fromkeys(served, handler)
    return stated


def guess_handlers(
    upload: Upload,
    boxes: Mapping[str, Box],
    handlers: Collection[str],
    handler_points: Sequence[PointMatch],
    default: str,
) -> dict[str, str]:
    """Return each box's air handler, by discharge air, by airflow, by number, or else `default`."""
    if len(handlers) == 1:
        return dict.fromkeys(boxes, min(handlers))
    by_temperature, by_fan = (
        _match_boxes(boxes, field, handlers, handler_points, source_fields)
        for field, source_fields in (
            ("discharge_temp_c", ["supply_temp_c"]),
            ("flow_kg_s", ["duct_pressure_pa", "running"]),
        )
    )
    if default != UNKNOWN_HANDLER:  # The user's default outranks the weaker evidence.
        by_fan = {}
    by_logs, by_number = by_fan | by_temperature, _match_by_number(boxes, handlers)
    if any(by_number.get(name, handler) != handler for name, handler in by_logs.items()):
        by_number = {}  # The numbers mean something else, such as floors.
    guessed = by_number | by_logs
    for names, reason in (
        (
            by_temperature.keys(),
            "the air handler whose supply temperature their discharge air follows",
        ),
        (by_fan.keys() - by_temperature.keys(), "the air handler whose fan their airflow follows"),
        (guessed.keys() - by_logs.keys(), "the air handler that has their first number"),
        (boxes.keys() - guessed.keys(), f"{quote_text(default)}, by default"),
    ):
        if names:
            upload.warn(
                Message("air_handler_inferred", zones=format_list(sorted(names), 3), reason=reason)
            )
    return {name: guessed.get(name, default) for name in boxes}


def _match_boxes(
    boxes: Mapping[str, Box],
    field: str,
    handlers: Collection[str],
    handler_points: Sequence[PointMatch],
    source_fields: Sequence[str],
) -> dict[str, str]:
    """Match by the first of `source_fields` that all `handlers` log, so that none is missed."""
    for source in source_fields:
        sources = {m.equipment: m for m in handler_points if m.field == source and m.equipment}
        if sources.keys() >= set(handlers):
            break
    else:
        return {}

    @lru_cache(1)  # Most boxes have the same times.
    def sample_sources(times: bytes) -> Array:
        times_s = np.frombuffer(times)
        return np.column_stack([_sample_si(match, times_s) for match in sources.values()])

    matched, names = {}, [*sources]
    for name, box in boxes.items():
        if field in box:
            times_s = np.sort(box[field].point.times_s)
            index = _match_by_signal(box, field, times_s, sample_sources(times_s.tobytes()))
            if index is not None:
                matched[name] = names[index]
    return matched


def _sample_si(match: PointMatch, times_s: Array) -> Array:
    return to_si(match.point.get_values_at(times_s), match.unit)


def _match_by_signal(box: Box, field: str, times_s: Array, candidates: Array) -> int | None:
    """Return the index of the column of `candidates` that the box's `field` clearly follows.

    The measure is the partial correlation, given the box's own valve, airflow and room, so a coil
    that always heats is no obstacle. Changes are tried first, since all levels follow the weather.
    """
    logged = {name: _sample_si(match, times_s) for name, match in box.items()}
    controls, is_used = [np.zeros(len(times_s))], np.ones(len(times_s), np.bool_)
    if field == "discharge_temp_c":
        valve, flow, room_c = (
            logged[name] if name in box and len(box[name].point.values) else np.ones(len(times_s))
            for name in ("reheat_percent", "flow_kg_s", "temp_c")
        )
        controls = [valve, valve**2, np.abs(valve) ** 0.5, flow, valve * flow, room_c]
        is_used = flow > _FLOWING_SHARE * compute_peak(np.nan_to_num(flow))
    levels = np.column_stack([logged[field], candidates, *controls])
    levels[~is_used] = np.nan
    # Airflow follows occupancy and sun, as every fan does, so its level proves nothing.
    tables = [np.diff(levels, axis=0), *([levels] if field == "discharge_temp_c" else [])]
    for table in tables:
        if len(table := table[np.isfinite(table).all(axis=1)]) < _MIN_SAMPLES:
            continue
        signals, given = np.hsplit(table - table.mean(axis=0), [1 + candidates.shape[1]])
        residuals = signals - given @ np.linalg.lstsq(given, signals)[0]
        residuals /= np.maximum(np.linalg.norm(residuals, axis=0), 1e-6)
        correlations = np.maximum(residuals[:, 0] @ residuals[:, 1:], 0)
        second, best = np.sort(correlations)[-2:]
        if best > _MIN_CORRELATION and 1 - best**2 < _MAX_VARIANCE_RATIO * (1 - second**2) - 1e-6:
            return int(correlations.argmax())
    return None


def _match_by_number(boxes: Collection[str], handlers: Collection[str]) -> dict[str, str]:
    """Assign VAV-2-07 to AHU-2, if the boxes' first numbers equal the air handlers' numbers."""

    def find_numbers(name: str) -> list[str]:
        return [digits.lstrip("0") for digits in re.findall(r"\d+", name)]

    numbered = {parts[-1]: handler for handler in handlers if (parts := find_numbers(handler))}
    firsts = {box: parts[0] for box in boxes if len(parts := find_numbers(box)) > 1}
    if len(numbered) < len(handlers) or set(firsts.values()) != numbered.keys():
        return {}
    return {name: numbered[number] for name, number in firsts.items()}


def estimate_zones(
    upload: Upload,
    matches: Sequence[PointMatch],
    handlers: Collection[str],
    handler_points: Sequence[PointMatch],
    serves: Sequence[str],
    unmapped: Sequence[PointMatch],
) -> list[dict[str, Any]]:
    """Return a zone document per box in `matches`, or [] if no airflow was logged.

    `unmapped` are the boxes' points that have no field, among which is a box fan's status.
    """
    boxes: dict[str, Box] = defaultdict(dict)
    for match in matches:
        boxes[match.equipment or ""][match.field] = match
    flows = {
        name: limits for name, box in boxes.items() if (limits := _estimate_flow_limits_kg_s(box))
    }
    if not flows:
        return []
    upload.warn(Message("zones_estimated"))
    steady = [name for name, (low, high) in flows.items() if low > _STEADY_SHARE * high]
    for names, code in (
        (boxes.keys() - flows.keys(), "airflow_not_logged"),
        (steady, "airflow_constant"),
    ):
        if names:
            upload.warn(Message(code, zones=format_list(sorted(names), 3)))
    stated = find_stated_handlers(boxes, serves)
    others = {name: box for name, box in boxes.items() if name not in stated}
    choices = {*handlers, *stated.values()} or {DEFAULT_HANDLER}
    remaining = choices - set(stated.values())
    default = min(remaining) if serves and len(remaining) == 1 else UNKNOWN_HANDLER
    served_by = stated | guess_handlers(upload, others, choices, handler_points, default)
    median_limits = np.median(list(flows.values()), axis=0).tolist()
    is_us = any(match.unit and match.unit.name == "cfm" for match in matches)
    fans = {
        match.equipment: match
        for match in unmapped
        if _BOX_FAN.search(normalize_header(match.point.name))
        and np.array_equal(np.unique(match.point.values.round())[-1:], [1])
    }
    zones = []
    for name, box in boxes.items():
        min_kg_s, max_kg_s = flows.get(name, median_limits)
        area_m2 = max_kg_s / DESIGN_FLOW_KG_S_M2
        sizes = {"area_m2": area_m2, "max_flow_kg_s": max_kg_s, "min_flow_kg_s": min_kg_s}
        reheat = _estimate_reheat(box, area_m2)
        if name in fans and name in flows:
            reheat = {"terminal": _classify_box_fan(box, fans[name])} | reheat
        estimated = [field for field in (*sizes, *reheat) if field != "terminal"]
        estimated += ["air_handler"] if name in others else []
        document_sizes = convert_to_us_units(sizes) if is_us else sizes
        zones.append(
            {"id": name, "air_handler": served_by[name]}
            | {field: float(f"{value:.3g}") for field, value in document_sizes.items()}
            | {**reheat, "estimated": estimated}
        )
    return zones


def add_supply_ranges(
    building: Building, known: Collection[str], handler_points: Sequence[PointMatch]
) -> Building:
    """Let each air handler not in `known` reset its supply air up to its usual logged value.

    The default is fixed and cold, which would overcool a building that runs on warmer air.
    """
    usual_c = {
        match.equipment: float(np.median(to_si(match.point.values, match.unit)))
        for field in ("supply_temp_c", "supply_setpoint_c")  # The sensor also reads still air.
        for match in handler_points
        if match.field == field and len(match.point.values)
    }
    document = building.dump_input()
    for handler in document["air_handlers"]:
        high_c = min(round(usual_c.get(handler["id"], 0)), _MAX_SUPPLY_C)
        if handler["id"] not in known and high_c >= defaults.SUPPLY_TEMP_C + _MIN_RESET_K:
            handler["supply_temp_range_c"] = [defaults.SUPPLY_TEMP_C, high_c]
    return Building.model_validate(document)


def create_placeholder_zones(
    upload: Upload, handlers: Collection[str], sole_zone_id: str
) -> list[dict[str, Any]]:
    """Return one zone document per air handler, for an export that has no boxes."""
    upload.warn(Message("zones_are_placeholders", area_m2=_PLACEHOLDER_AREA_M2))
    sizes = {
        "area_m2": _PLACEHOLDER_AREA_M2,
        "max_flow_kg_s": round(_PLACEHOLDER_AREA_M2 * DESIGN_FLOW_KG_S_M2, 2),
    }
    return [
        {"id": sole_zone_id if len(handlers) < 2 else handler, "air_handler": handler}
        | {**sizes, "estimated": list(sizes)}
        for handler in sorted(handlers) or [DEFAULT_HANDLER]
    ]


def _estimate_flow_limits_kg_s(box: Box) -> tuple[float, float] | None:
    if not (flow := box.get("flow_kg_s")) or not len(flow.point.values):
        return None
    values = to_si(flow.point.values, flow.unit)
    if (high := compute_peak(values)) < _MIN_PEAK_KG_S:
        return None
    # The 10th percentile, since the lowest values are means over a fan's start or stop.
    return min(float(np.percentile(values[values > _CLOSED_SHARE * high], 10)), high), high


def _classify_box_fan(box: Box, fan: PointMatch) -> str:
    """A series fan runs whenever primary air flows, and a parallel fan only with the heat."""
    flow, valve = box["flow_kg_s"].point, box.get("reheat_percent")
    is_tested = flow.raw_values > _FLOWING_SHARE * compute_peak(flow.values)
    if valve and (is_closed := is_tested & (valve.point.get_values_at(flow.times_s) == 0)).any():
        is_tested = is_closed
    status = fan.point.get_values_at(flow.times_s)[is_tested]
    return "series_fan" if (status > 0.5).sum() >= (status < 0.5).sum() else "parallel_fan"


def _estimate_reheat(box: Box, area_m2: float) -> dict[str, Any]:
    def get_peak(field: str) -> float:
        match = box.get(field)
        if not match or not len(match.point.values) or (match.unit and match.unit.per_interval):
            return 0
        return compute_peak(to_si(match.point.values, match.unit))

    coil = box.get("reheat_percent") or box.get("reheat_kw")
    if not coil and get_peak("discharge_temp_c") < _HEATED_C:
        return {"reheat_max_kw": 0}
    capacity_kw = max(get_peak("reheat_kw"), defaults.REHEAT_KW_M2 * area_m2)
    point_name = normalize_header(coil.point.name) if coil else ""
    is_hydronic = _HYDRONIC.search(point_name)
    terminal = {"terminal": "radiator"} if _RADIATOR.search(point_name) else {}
    return {
        "reheat_max_kw": round(capacity_kw, 2),
        "reheat": "gas" if is_hydronic else "electric",
    } | terminal
