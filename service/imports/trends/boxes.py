"""Matches a trend export's boxes to the building's zones, as VAV-101 to TU-101."""

import re
from collections import defaultdict
from collections.abc import Callable, Collection, Mapping, Sequence

from building_models.documents import Building, suggest_name
from service.core.errors import InvalidError
from service.imports.errors import quote_text
from service.imports.formats.headers import fold_text
from service.imports.preview import BoxMatch


def match_boxes(
    boxes: Collection[str], building: Building, corrections: Sequence[str], adds_zones: bool
) -> list[BoxMatch]:
    """Return each box's zone: from `corrections`, by its id, or else by its number or name."""
    names = {zone.id: zone.name or "" for zone in building.zones}
    corrected = dict(_read_correction(text, boxes, names) for text in corrections)
    free_ids = names.keys() - corrected.values()
    identical = {box: box for box in boxes if box in free_ids and box not in corrected}
    unmatched = {box for box in boxes if box not in corrected and box not in names}
    proposed = _propose_zones(unmatched, {zone: names[zone] for zone in free_ids - set(identical)})
    # Among new boxes, a few shared numbers are a coincidence.
    if adds_zones and 2 * len(proposed) <= len(unmatched):
        proposed = {}
    zones = identical | proposed | corrected
    return [
        BoxMatch(box=box, zone=zones.get(box), proposed=box in proposed, corrected=box in corrected)
        for box in boxes
    ]


def _read_correction(
    text: str, boxes: Collection[str], zone_ids: Collection[str]
) -> tuple[str, str | None]:
    # Either name may contain the separator.
    splits = [(text[: m.start()].strip(), text[m.end() :].strip()) for m in re.finditer("=", text)]
    if not splits:
        remedy = "Write BOX=ZONE, or BOX= for no zone."
        raise InvalidError(f"{quote_text(text)} has no '='.", remedy=remedy, field="match")
    box, zone = next((split for split in splits if split[0] in boxes), splits[0])
    if box not in boxes:
        detail = f"The file has no box {quote_text(box)}."
        raise InvalidError(detail, remedy=suggest_name(box, boxes), field="match")
    if zone and zone not in zone_ids:
        detail = f"The building has no zone {quote_text(zone)}."
        raise InvalidError(detail, remedy=suggest_name(zone, zone_ids), field="match")
    return box, zone or None


def _make_number_key(name: str) -> str:
    """Return the name from its first number on: `2 7 a` for `VAV-2-07A`."""
    tail = re.sub(r"^\D*", "", fold_text(name))
    return " ".join(run.lstrip("0") or "0" for run in re.findall(r"\d+|[^\W\d_]+", tail))


def _make_digit_key(name: str) -> str:
    """Return a key that is equal for `VAV-2-07` and `TU207`."""
    return re.sub(r"^[\D0]*|[\W_]", "", fold_text(name))


def _make_text_key(name: str) -> str:
    return re.sub(r"[\W_]", "", fold_text(name))


def _propose_zones(boxes: Collection[str], zone_names: Mapping[str, str]) -> dict[str, str]:
    """Pair each box and zone that alone have some key, trying the strongest evidence first."""
    ids, proposed = {zone: zone for zone in zone_names}, dict[str, str]()
    rules: list[tuple[Callable[[str], str], Mapping[str, str]]] = [
        (_make_text_key, zone_names),
        (_make_number_key, ids),
        (_make_digit_key, ids),
        (_make_digit_key, zone_names),
    ]
    for make_key, texts in rules:
        groups = defaultdict[str, tuple[list[str], list[str]]](lambda: ([], []))
        for box in set(boxes) - proposed.keys():
            groups[make_key(box)][0].append(box)
        for zone in texts.keys() - proposed.values():
            groups[make_key(texts[zone])][1].append(zone)
        proposed |= {
            box_group[0]: zone_group[0]
            for key, (box_group, zone_group) in groups.items()
            if key and len(box_group) == len(zone_group) == 1
        }
    return proposed
