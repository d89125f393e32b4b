"""Assigns each point a field, a unit and equipment, and groups the points into patterns."""

from collections import Counter, defaultdict
from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np

from building_models import documents
from building_models.documents.base import MAX_ID_LENGTH
from building_models.documents.measurement import READING_FIELDS
from building_models.site.site import Site
from building_models.units import PERCENT, Unit
from service.core.errors import InvalidError
from service.imports.columns.fields import FIELDS, Target
from service.imports.columns.units import find_stated_unit
from service.imports.errors import format_list, quote_text
from service.imports.formats.headers import fold_text
from service.imports.formats.unit_spellings import format_unit_choices, list_unit_names, read_unit
from service.imports.preview import BoxMatch, TrendPattern
from service.imports.schemas import TrendOptions
from service.imports.trends.boxes import match_boxes
from service.imports.trends.survey import (
    LoggedPoint,
    Survey,
    find_contradiction,
    find_plausible_units,
    infer_state_unit,
)
from service.points.service import Example, PointName, Suggestion, suggest_point_fields

NO_FIELD = "none"
_MAX_KEY_LENGTH = 200
_MAX_EXAMPLES = 3
_FAN_OUTPUTS = ("fan_percent", "duct_pressure_pa")
_SIGNAL_FIELDS = ("fan_percent", "outdoor_damper_percent")
# Their units are inferred first, in this order, since they resolve those of other fields.
_FIRST_FIELDS = ("temp_c", "return_temp_c", "supply_temp_c", "flow_kg_s", *_SIGNAL_FIELDS)


@dataclass
class PointMatch:
    point: LoggedPoint
    suggestion: Suggestion
    field: str | None
    equipment: str | None  # the zone or air handler
    is_corrected: bool
    unit: Unit | None
    exclusion_reason: str | None = None  # why the point is not imported

    @property
    def is_used(self) -> bool:
        return bool(self.field) and not self.exclusion_reason

    @property
    def owner(self) -> str | None:
        return READING_FIELDS[self.field].owner if self.field else None


type Box = dict[str | None, PointMatch]  # one zone's points, by field


def match_points(
    survey: Survey, options: TrendOptions, site: Site | None
) -> tuple[list[PointMatch], list[BoxMatch]]:
    examples = dict(_read_correction(text, survey.points) for text in options.correct)
    suggestions = suggest_point_fields(
        [PointName(point.name, point.units) for point in survey.points],
        [example for example, _ in examples.values()],
        site.zone_ids if site else (),
        site.handler_ids if site else (),
    )
    units = {suggestions[index].pattern: unit for index, (_, unit) in examples.items()}
    matches = []
    for point, suggestion in zip(survey.points, suggestions, strict=True):
        field = suggestion.field if suggestion.field in READING_FIELDS else None
        match = PointMatch(
            point, suggestion, field, suggestion.equipment, suggestion.pattern in units, None
        )
        matches.append(match)
        match.unit = units.get(suggestion.pattern)
        if field and FIELDS[field].quantity and not match.unit:
            target = Target(point.index, field)
            match.unit = find_stated_unit(survey.sheet, target, point.cell_units, survey.selection)
        if survey.sheet.match_columns(point.key) != [point.index]:
            match.exclusion_reason = "Another column has the same name."
        elif len(point.key) > _MAX_KEY_LENGTH or not point.key.isprintable():
            match.exclusion_reason = "The name is too long, or has control characters."
        elif len(match.equipment or "") > MAX_ID_LENGTH:
            match.exclusion_reason = "The equipment's name is too long for an id."
    boxes = _assign_zones(matches, site, options) if site else []
    _check_values(matches, site)
    return matches, boxes


def _assign_zones(
    matches: Sequence[PointMatch], site: Site, options: TrendOptions
) -> list[BoxMatch]:
    """Replace each box's name with the id of its zone."""
    points: dict[str, list[PointMatch]] = defaultdict(list)
    for match in matches:
        if match.owner == "zone" and match.equipment:
            points[match.equipment].append(match)
    boxes = match_boxes(points, site.building, options.match, options.add_zones)
    claimed_ids = set()
    for box in boxes:
        if box.zone and box.zone in claimed_ids:
            detail = f"Two boxes are matched to the zone {quote_text(box.zone)}."
            raise InvalidError(detail, remedy="Give one of them another, or none.", field="match")
        claimed_ids.add(box.zone)
        for match in points[box.box]:
            match.equipment = box.zone or box.box
            if not box.zone and box.box in site.zone_index:
                match.exclusion_reason = "Its box is matched to no zone."
    return boxes


def _read_correction(
    text: str, points: Sequence[LoggedPoint]
) -> tuple[int, tuple[Example, Unit | None]]:
    def make_error(detail: str, remedy: str) -> InvalidError:
        return InvalidError(detail, remedy=remedy, field="correct")

    name, _, meaning = text.rpartition("=")
    field, unit, equipment = (part.strip() for part in [*meaning.split(",", 2), "", ""][:3])
    if not name:
        remedy = f"Write NAME=FIELD, NAME=FIELD,UNIT, NAME=FIELD,UNIT,EQUIPMENT or NAME={NO_FIELD}."
        raise make_error(f"{quote_text(text)} is no correction.", remedy)
    folded_name = fold_text(name)
    named = (
        position
        for position, point in enumerate(points)
        if folded_name in map(fold_text, (point.key, point.name))
    )
    if (index := next(named, None)) is None:
        remedy = documents.suggest_name(name, [point.key for point in points])
        raise make_error(f"The file has no point {quote_text(name)}.", remedy)
    if field == NO_FIELD:
        return index, (Example(points[index].name), None)
    if field not in READING_FIELDS:
        remedy = f"Use one of {', '.join(READING_FIELDS)}, or {NO_FIELD}."
        raise make_error(f"There is no reading {quote_text(field)}.", remedy)
    quantity = FIELDS[field].quantity
    parsed_unit = read_unit(unit, FIELDS[field].unit_quantity) if unit else None
    if unit and not parsed_unit:
        remedy = f"Use {format_unit_choices(quantity)}." if quantity else "Leave the unit out."
        raise make_error(f"{quote_text(unit)} is no unit of {field}.", remedy)
    owner = READING_FIELDS[field].owner
    return index, (Example(points[index].name, owner, field, equipment or None), parsed_unit)


def _group_by_pattern(matches: Sequence[PointMatch]) -> list[list[PointMatch]]:
    groups = defaultdict(list)
    for match in matches:
        groups[match.suggestion.pattern, match.field].append(match)
    return list(groups.values())


def _check_values(matches: Sequence[PointMatch], site: Site | None) -> None:
    """Infer units, and exclude points whose values contradict their field.

    Temperatures come first: 70 implies Fahrenheit, which resolves the other units.
    """

    def get_order(group: Sequence[PointMatch]) -> int:
        field = group[0].field
        return _FIRST_FIELDS.index(field) if field in _FIRST_FIELDS else len(_FIRST_FIELDS)

    scales = Counter[Unit]()
    _infer_state_units(matches)
    for group in sorted(_group_by_pattern(matches), key=get_order):
        if not (field := group[0].field):
            continue
        quantity = FIELDS[field].quantity
        if quantity and (unstated := [match for match in group if not match.unit]):
            scale = next(iter(scales)) if len(scales) == 1 else None
            _infer_unit(field, unstated, scale, site, matches)
        for match in group:
            reason = find_contradiction(field, match.point, match.unit, not match.is_corrected)
            match.exclusion_reason = reason or match.exclusion_reason
        if 2 * sum(match.is_used for match in group) < len(group) and not group[0].is_corrected:
            for match in group:
                match.exclusion_reason = (
                    match.exclusion_reason or "Most points of this pattern did not fit."
                )
        if quantity == "temperature":
            scales.update(match.unit for match in group if match.is_used and match.unit)


def _infer_state_units(matches: Sequence[PointMatch]) -> None:
    outputs = {match.equipment: match.point for match in matches if match.field in _FAN_OUTPUTS}
    for match in matches:
        if match.field == "running" and not match.unit and match.equipment in outputs:
            match.unit = infer_state_unit(match.point, outputs[match.equipment])


def _infer_unit(
    field: str,
    group: Sequence[PointMatch],
    scale: Unit | None,
    site: Site | None,
    matches: Sequence[PointMatch],
) -> None:
    """Set the unit of each of `group`, or its exclusion reason. `matches` has every point."""
    ratings_kg_s = [
        float(site.boxes.max_flow_kg_s[site.zone_index[match.equipment]])
        for match in group
        if site and match.equipment and match.equipment in site.zone_index
    ]
    plausible_units = find_plausible_units(
        field, [match.point for match in group], scale, ratings_kg_s
    )
    # An airflow has the unit of the boxes' airflow. An air handler's valve that hardly opened has
    # the unit of its fan's and damper's signals.
    is_coil = field in ("cooling_percent", "heating_percent") and plausible_units != [PERCENT]
    peer_fields = _SIGNAL_FIELDS if is_coil else ("flow_kg_s",)
    peer_units = {m.unit for m in matches if m.unit and m.field in peer_fields and m.field != field}
    is_fraction_possible = plausible_units or all((m.point.values <= 1).all() for m in group)
    if len(peer_units) == 1 and (
        peer_units <= set(plausible_units)
        or (is_coil and (PERCENT in peer_units or is_fraction_possible))
    ):
        plausible_units = list(peer_units)
    for match in group:
        if len(plausible_units) == 1 and not match.point.units:
            match.unit = plausible_units[0]
        elif match.point.units:
            match.exclusion_reason = f"{quote_text(match.point.units)} is no unit of this field."
        elif plausible_units:
            match.exclusion_reason = (
                f"Give the unit: {' or '.join(unit.name for unit in plausible_units)} would fit."
            )
        elif not len(match.point.values):
            match.exclusion_reason = "No value was logged."
        else:
            match.exclusion_reason = (
                "The values fit no usual unit of this field. If it is right, give one."
            )


def assign_sole_equipment(matches: Sequence[PointMatch], owner: str, ids: Collection[str]) -> None:
    """Assign matches with no equipment to the only id in `ids`, or exclude them."""
    for match in matches:
        if match.is_used and match.owner == owner and not match.equipment:
            if len(ids) == 1:
                match.equipment = next(iter(ids))
            else:
                match.exclusion_reason = (
                    f"The name does not show which {owner.replace('_', ' ')} it is of."
                )


def exclude_duplicates(matches: Sequence[PointMatch]) -> None:
    """Keep one point per field: a corrected one, or else that with the highest confidence."""
    match_by_field: dict[tuple[str | None, str | None], PointMatch] = {}
    for match in sorted(matches, key=lambda m: (not m.is_corrected, -m.suggestion.confidence)):
        if match.is_used:
            key = match.field, None if match.owner == "building" else match.equipment
            if (first := match_by_field.setdefault(key, match)) is not match:
                pattern = quote_text(first.suggestion.pattern)
                match.exclusion_reason = (
                    f"A point of the pattern {pattern} fills this field already."
                )


def summarize_patterns(matches: Sequence[PointMatch]) -> list[TrendPattern]:
    """Return the patterns in file order, with those that have no field last."""
    patterns = map(_summarize_pattern, _group_by_pattern(matches))
    return sorted(patterns, key=lambda pattern: pattern.field is None)


def _summarize_pattern(group: Sequence[PointMatch]) -> TrendPattern:
    used = [match for match in group if match.is_used]
    shown, reasons = used or group, defaultdict(list)
    for match in group:
        if match.field and match.exclusion_reason:
            reasons[match.exclusion_reason].append(match.point.key)
    first = shown[0]
    values = np.concatenate([match.point.values for match in shown if match.unit == first.unit])
    percentiles = np.percentile(values, [1, 50, 99], method="nearest") if len(values) else values
    quantity = FIELDS[first.field].quantity if first.field else ""
    return TrendPattern(
        pattern=first.suggestion.pattern,
        count=len(group),
        mapped=len(used),
        examples=[match.point.key for match in shown[:_MAX_EXAMPLES]],
        field=first.field,
        equipment=first.equipment if first.owner != "building" else None,
        unit=first.unit.name if first.unit else None,
        units=list_unit_names(quantity) if quantity else [],
        samples=[float(f"{value:.4g}") for value in percentiles],
        confidence=min((match.suggestion.confidence for match in used), default=0),
        corrected=first.is_corrected,
        notes=[
            reason
            if len(names) == len(group)
            else f"{reason} Left out: {format_list(names, _MAX_EXAMPLES)}."
            for reason, names in reasons.items()
        ],
    )
