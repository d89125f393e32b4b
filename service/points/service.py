"""Suggests a field and equipment for each BMS point name, generalizing from corrections."""

import re
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache

from building_models.documents.measurement import Owner
from service.points.grouping import (
    GroupedName,
    format_patterns,
    group_names,
    infer_labels,
    infer_letter_tags,
    infer_short_rooms,
)
from service.points.names import (
    KnownIds,
    ParsedName,
    Span,
    extract_words,
    get_point_tokens,
    make_key,
    read_name,
    tokenize_name,
    unescape_name,
)
from service.points.vocabulary import (
    AUXILIARY,
    EXCLUDING_WORDS,
    OWNERS,
    UNKNOWN,
    Kind,
    Meaning,
    classify_units,
    find_meaning,
)

_PADDING = " _-.:/|"
_MAX_LAYOUTS = 50  # Each is tried on every name.
_RUNS = re.compile(r"[0-9]+|[\W_]+|[^\W0-9_]+")
_METERS = ("site_kw", "electric_kw", "gas_kw")
_MAX_DESCRIPTION_LENGTH = 100  # A longer one is prose, and not a second name.


@dataclass(frozen=True)
class Layout:
    before: re.Pattern[str]
    inside: re.Pattern[str] | None  # None if the equipment ends where the parser found
    after: str  # in lower case, without the padding that leads it
    kind: Kind | None  # what the example's equipment was taken for

    def find_range(self, name: ParsedName) -> tuple[int, int] | None:
        """Return the equipment's character range in a name that ends in `after`, or None."""
        end = len(name.text[: len(name.text) - len(self.after)].rstrip(_PADDING))
        if _get_kind(name) != self.kind or not (before := self.before.match(name.text, 0, end)):
            return None
        # The end of `DA-T` must not be taken for the `T` of an example.
        if self.inside:
            return (
                (before.end(), end) if self.inside.fullmatch(name.text, before.end(), end) else None
            )
        return (before.end(), end) if end == len(name.head) else None


def find_equipment_range(equipment: str, name: ParsedName) -> tuple[int, int] | None:
    """Return the character range of `equipment` in `name`, preferring whole tokens."""
    equipment_tokens, tokens = tokenize_name(unescape_name(equipment)), name.tokens
    if not equipment_tokens or not tokens:
        return None
    key = make_key(equipment_tokens)
    if name.equipment and make_key(tokens[name.equipment.first : name.equipment.stop]) == key:
        return tokens[name.equipment.first].start, tokens[name.equipment.stop - 1].end
    for first in reversed(range(len(tokens) - len(equipment_tokens) + 1)):
        if make_key(run := tokens[first : first + len(equipment_tokens)]) == key:
            return run[0].start, run[-1].end
    letters = "".join(token.text for token in equipment_tokens)
    match = re.search(r"[\W_]*+".join(map(re.escape, letters)), name.text, re.IGNORECASE)
    return match.span() if match else None


def infer_layout(equipment: str, name: ParsedName) -> Layout | None:
    """Return the layout, or None if `name` lacks `equipment` or the parser already found it."""
    char_range, span = find_equipment_range(equipment, name), name.equipment
    if not char_range or (
        span and char_range == (name.tokens[span.first].start, name.tokens[span.stop - 1].end)
    ):
        return None
    start, end = char_range
    parts = []
    for run in _RUNS.finditer(name.text, 0, start):
        if run[0].isdecimal():
            # Where the equipment begins inside a number, only the width says where.
            is_cut = run.end() == start and name.text[start].isdecimal()
            parts.append(f"[0-9]{{{len(run[0])}}}" if is_cut else "[0-9]++")
        else:
            parts.append(re.escape(run[0]) if run[0].isalnum() else r"[\W_]++")
    before = re.compile("".join(parts), re.IGNORECASE)
    after = name.text[end:].lstrip(_PADDING).lower()
    inside = None
    if end != len(name.head):
        inside = _compile_equipment_pattern(
            name.text[start:end], is_padded=len(after) < len(name.text) - end
        )
    return Layout(before, inside, after, _get_kind(name))


def _compile_equipment_pattern(equipment: str, is_padded: bool) -> re.Pattern[str]:
    """Return a pattern for similar equipment names, of fixed width unless `is_padded`."""
    if not is_padded:
        return re.compile("".join("[0-9]" if char.isdecimal() else "[^0-9]" for char in equipment))
    parts = [
        "[0-9]++" if run[0].isdecimal() else r"[^\W0-9_]*+" if run[0].isalnum() else r"[\W_]++"
        for run in _RUNS.finditer(equipment)
    ]
    return re.compile("".join(parts) + "[A-Za-z]?")


def apply_layouts(
    names: Mapping[str, ParsedName], layouts: Sequence[Layout]
) -> dict[str, ParsedName]:
    """Re-split the names that match a layout, and the other points of the same equipment."""
    changed: dict[str, ParsedName] = {}
    heads: dict[str, tuple[int, int]] = {}
    latest_first = list(dict.fromkeys(reversed(layouts)))[:_MAX_LAYOUTS]
    for raw_name, name in sorted(names.items()) if layouts else ():
        lower = name.text.lower()
        ranges = (
            layout.find_range(name) for layout in latest_first if lower.endswith(layout.after)
        )
        span = next(filter(None, ranges), None) if name.tokens else None
        if span and (split := _split_at(name, *span)):
            changed[raw_name] = split
            if span[1] <= len(name.head):
                heads[name.head] = span
    for raw_name, name in names.items() if heads else ():
        span = None if raw_name in changed else heads.get(name.head)
        if span and (split := _split_at(name, *span)):
            changed[raw_name] = split
    return changed


def _get_kind(name: ParsedName) -> Kind | None:
    kind = name.equipment.kind if name.equipment else None
    return None if kind == "unknown" else kind


def _split_at(name: ParsedName, start: int, end: int) -> ParsedName | None:
    before, inside = tokenize_name(name.text, 0, start), tokenize_name(name.text, start, end)
    if not inside:
        return None
    after = tokenize_name(name.text, inside[-1].end)
    span = Span(len(before), len(before) + len(inside), _get_kind(name) or "unknown")
    return replace(name, tokens=before + inside + after, equipment=span)


@dataclass(frozen=True)
class PointName:
    name: str
    units: str | None = None
    description: str | None = None


@dataclass(frozen=True)
class Example:
    """A user's correction. It applies to every name of the same pattern."""

    name: str
    scope: Owner | None = None
    field: str | None = None
    equipment: str | None = None


@dataclass(frozen=True)
class Suggestion:
    name: str
    scope: Owner | None
    field: str | None  # None for a point of no use
    equipment: str | None
    confidence: float  # from 0 to 1
    pattern: str  # the same for all the names that one correction fixes
    air_handler: str | None = None  # of a box, where its name shows it


def suggest_point_fields(
    points: Sequence[PointName],
    examples: Sequence[Example] = (),
    zones: Collection[str] = (),
    air_handlers: Collection[str] = (),
) -> list[Suggestion]:
    """Return a suggestion per point, in order. A later example overrides an earlier one."""
    known, read_cached = KnownIds(zones, air_handlers), cache(read_name)
    names = {
        raw_name: known.locate_equipment(read_name(raw_name))
        for raw_name in {entry.name for entry in points} | {entry.name for entry in examples}
    }
    names |= infer_short_rooms(names)
    names |= infer_letter_tags(names)
    names |= infer_labels(names)
    layouts = [
        infer_layout(example.equipment, names[example.name])
        for example in examples
        if example.equipment
    ]
    names |= apply_layouts(names, [layout for layout in layouts if layout])
    grouped = dict(zip(names, group_names(list(names.values())), strict=True))

    described = [
        read_cached(text) if text and len(text) <= _MAX_DESCRIPTION_LENGTH else None
        for text in (point.description for point in points)
    ]
    members = [
        _apply_description_equipment(text, grouped[point.name], known)
        for point, text in zip(points, described, strict=True)
    ]
    meanings = list(map(_infer_meaning, points, members, described, strict=True))
    meanings = _drop_duplicate_fields(members, meanings)
    meanings = _drop_partial_meters(members, meanings)

    by_name = {example.name: example for example in examples}
    by_pattern = {grouped[example.name].pattern: example for example in examples}
    # An id that the name does not spell is known for that one piece of equipment only.
    renamed = {
        grouped[example.name].equipment or example.name: example.equipment
        for example in examples
        if example.equipment and not find_equipment_range(example.equipment, names[example.name])
    }
    texts = format_patterns(grouped.values())
    suggestions = []
    for point, member, meaning in zip(points, members, meanings, strict=True):
        field, scope, confidence = None, member.owner, 0.0
        if example := by_name.get(point.name) or by_pattern.get(member.pattern):
            field, scope, confidence = example.field, example.scope or scope, 1.0
        elif meaning:
            field, confidence = meaning.field, _compute_confidence(member, meaning)
        scope = OWNERS.get(field or "", scope)
        equipment = renamed.get(member.equipment or point.name, member.equipment)
        suggestions.append(
            Suggestion(
                point.name,
                scope,
                field,
                None if scope == "building" else equipment,
                confidence,
                texts[member.pattern],
                member.name.air_handler if scope == "zone" else None,
            )
        )
    return _apply_known_ids(suggestions, known)


def _apply_description_equipment(
    description: ParsedName | None, point: GroupedName, known: KnownIds
) -> GroupedName:
    """Take the equipment from `description` if the name, such as `AI-7`, has none."""
    if point.owner or description is None:
        return point
    description = known.locate_equipment(description)
    span = description.equipment
    if span is None or span.kind not in ("box", "room", "air_handler"):
        return point
    if point.name.equipment and point.name.equipment.kind == "plant":
        return point
    equipment = description.get_text(span)
    owner: Owner = "air_handler" if span.kind == "air_handler" else "zone"
    return replace(point, head=equipment, equipment=equipment, owner=owner)


def _infer_meaning(
    point: PointName, member: GroupedName, description: ParsedName | None
) -> Meaning | None:
    quantity = classify_units(point.units or "") or member.name.quantity
    by_name = _match_words(member.words, quantity, member)
    if description is None:
        return by_name
    words = extract_words(get_point_tokens(description))
    if description.equipment and description.equipment.kind in ("unknown", "plant"):
        # 'Conference Room Temp' is a zone's, but 'Freezer Temp' is not.
        is_location = "zone" in words and description.equipment.kind == "unknown"
        words = words if is_location else words | {UNKNOWN}
    by_description = _match_words(words, quantity or description.quantity, member)
    if by_name is None:
        is_undecided = not member.words & EXCLUDING_WORDS and (
            "setpoint" not in member.words or "setpoint" in words
        )
        return by_description if is_undecided else None
    if by_description:
        return by_name if by_description.field == by_name.field else None
    is_auxiliary = (words - member.words) & {
        AUXILIARY,
        "setpoint",
    } and by_name.field != "min_flow_kg_s"
    return None if is_auxiliary else by_name


def _match_words(
    words: frozenset[str], quantity: str | None, member: GroupedName
) -> Meaning | None:
    if member.owner and (meaning := find_meaning(words, quantity, member.owner)):
        return meaning
    if not member.name.equipment and {"occupancy", "mode"} <= words:
        return find_meaning(words, quantity, "zone")  # It applies where there is only one zone.
    # A box has only a copy of the weather, and no equipment's power is the site's.
    is_plant = member.name.equipment and member.name.equipment.kind == "plant"
    if member.owner == "zone" and member.equipment:
        return None
    if (member.owner == "air_handler" or is_plant) and "outdoor" not in words:
        return None
    return find_meaning(words, quantity, "building")


def _drop_duplicate_fields(
    points: Sequence[GroupedName], meanings: Sequence[Meaning | None]
) -> list[Meaning | None]:
    """Of a box's points for one field, such as a position and its command, keep the best."""

    def get_group_key(point: GroupedName, meaning: Meaning) -> tuple[str, str, str]:
        separator = point.name.text[len(point.head) :][:1]
        # Where the equipment ends the name, the head differs for each of its points.
        return point.head if separator else point.equipment or "", separator, meaning.field

    def get_rank(point: GroupedName, meaning: Meaning) -> tuple[int, int, str]:
        return meaning.rank, len(point.name.text), point.name.text

    best: dict[tuple[str, str, str], tuple[int, int, str]] = {}
    for point, meaning in zip(points, meanings, strict=True):
        if meaning and point.head:
            key, rank = get_group_key(point, meaning), get_rank(point, meaning)
            best[key] = min(rank, best.get(key, rank))
    return [
        meaning
        if meaning and best.get(get_group_key(point, meaning)) in (None, get_rank(point, meaning))
        else None
        for point, meaning in zip(points, meanings, strict=True)
    ]


def _drop_partial_meters(
    points: Sequence[GroupedName], meanings: Sequence[Meaning | None]
) -> list[Meaning | None]:
    """Give `Main Meter 1` no field if the list also has `Main Meter 2`."""

    def mask_numbers(point: GroupedName) -> tuple[str, ...]:
        return tuple("#" if token.is_number else token.text for token in point.name.tokens)

    is_meter = [bool(meaning and meaning.field in _METERS) for meaning in meanings]
    unique_points = {point.name.text: point for point in points} if any(is_meter) else {}
    counts = Counter(map(mask_numbers, unique_points.values()))
    return [
        None if flag and counts[mask_numbers(point)] > 1 else meaning
        for point, meaning, flag in zip(points, meanings, is_meter, strict=True)
    ]


def _compute_confidence(member: GroupedName, meaning: Meaning) -> float:
    """Return a ranking score, which is not a probability."""
    span = member.name.equipment
    is_located = OWNERS[meaning.field] == "building" or (span and span.kind != "unknown")
    return round(0.7 + 0.15 * bool(is_located) + 0.1 * meaning.units_agree, 2)


def _apply_known_ids(suggestions: list[Suggestion], known: KnownIds) -> list[Suggestion]:
    def list_equipment(scope: Owner) -> list[str]:
        return [item.equipment for item in suggestions if item.scope == scope and item.equipment]

    box_handlers = [suggestion.air_handler for suggestion in suggestions if suggestion.air_handler]
    ids: Mapping[Owner | None, dict[str, str]] = {
        "zone": known.match_ids("zone", list_equipment("zone")),
        "air_handler": known.match_ids("air_handler", list_equipment("air_handler") + box_handlers),
    }
    if not any(ids.values()):
        return suggestions
    return [
        replace(
            item,
            equipment=ids.get(item.scope, {}).get(item.equipment or "", item.equipment),
            air_handler=ids["air_handler"].get(item.air_handler or "", item.air_handler),
        )
        for item in suggestions
    ]
