"""Differences between building documents, and their three-way merge.

Zones and air handlers are matched by id, walls by their zones, and fields by SI name. Any other
list is a single value.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

from pydantic import BaseModel

from building_models.documents.base import Document, Json, get_us_fields
from building_models.units import Unit
from service.buildings.schemas import FieldChange

type FieldPath = tuple[str, ...]

PART_LISTS = ("air_handlers", "zones", "walls")
# Their order has no meaning, so concurrent additions and removals do not conflict.
_SETS = ("estimated", "holidays")


class _Field(NamedTuple):
    name: str  # as submitted
    value: Any


def _collect_us_fields(model: type[BaseModel]) -> dict[str, tuple[str, Unit]]:
    subclasses = (_collect_us_fields(subclass) for subclass in model.__subclasses__())
    return get_us_fields(model) | {k: v for fields in subclasses for k, v in fields.items()}


_US_FIELDS = _collect_us_fields(Document)


def get_part_key(part: Json) -> str:
    """Return the id of a zone or air handler, or a wall's two zone ids joined by a newline."""
    return part.get("id") or "\n".join(sorted(part["zones"]))


def list_changes(before: Json, after: Json) -> list[FieldChange]:
    return list(_iter_changes((), _Field("", before), _Field("", after)))


def merge_documents(
    base: Json, edited: Json, stored: Json, keep_stored: bool
) -> tuple[Json, list[FieldPath]]:
    """Apply the changes from `base` to `edited` to `stored`. Return the result and the conflicts.

    A conflicting field takes its edited value, unless `keep_stored` is set.
    """
    conflicts: list[FieldPath] = []

    def merge_field(path: FieldPath, *versions: _Field | None) -> _Field | None:
        old, mine, theirs = versions
        if mine in (old, theirs):
            return theirs
        if theirs == old:
            return mine
        if path and path[-1] in _SETS:
            was, own, other = (list[str](field.value if field else ()) for field in versions)
            items = [
                x for x in dict.fromkeys(other + own) if x not in was or (x in own and x in other)
            ]
            return _Field(path[-1], items) if items else None
        if (members := _split_fields(path, *versions)) is None:
            conflicts.append(path)
            return theirs if keep_stored else mine
        merged = [
            field
            for key in members[2] | members[1]
            if (field := merge_field((*path, key), *(group.get(key) for group in members)))
        ]
        value = [field.value for field in merged] if _is_part_list(path) else dict(merged)
        return _Field(path[-1] if path else "", value) if value or _is_part_list(path) else None

    result = merge_field((), *(_Field("", document) for document in (base, edited, stored)))
    assert result is not None  # Each document has required fields.
    return result.value, conflicts


def _is_part_list(path: FieldPath) -> bool:
    return len(path) == 1 and path[0] in PART_LISTS


def _split_fields(path: FieldPath, *versions: _Field | None) -> list[dict[str, _Field]] | None:
    """Return each version's members by key, or None if the field is compared as one value."""
    values = [field.value if field else None for field in versions]
    if _is_part_list(path):
        return [{get_part_key(part): _Field("", part) for part in value or ()} for value in values]
    is_whole_part = _is_part_list(path[:-1]) and None in values
    if (
        is_whole_part
        or not all(isinstance(value, dict | None) for value in values)
        or not any(values)
    ):
        return None
    return [
        {
            _US_FIELDS.get(name, (name,))[0]: _Field(name, member)
            for name, member in (value or {}).items()
        }
        for value in values
    ]


def _iter_changes(
    path: FieldPath, before: _Field | None, after: _Field | None
) -> Iterator[FieldChange]:
    if before == after:
        return
    if (members := _split_fields(path, before, after)) is None:
        sides = {"before": before, "after": after}
        yield FieldChange(path=list(path), **{k: _convert_to_si(v) for k, v in sides.items() if v})
        return
    for key in members[0] | members[1]:
        yield from _iter_changes((*path, key), members[0].get(key), members[1].get(key))


def _convert_to_si(field: _Field) -> Any:
    if field.name in _US_FIELDS:
        return _US_FIELDS[field.name][1].to_si(field.value)
    if not isinstance(field.value, dict):
        return field.value
    return {
        _US_FIELDS.get(name, (name,))[0]: _convert_to_si(_Field(name, member))
        for name, member in field.value.items()
    }
