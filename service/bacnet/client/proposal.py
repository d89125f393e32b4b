"""Proposes points-file rows from discovered objects, and applies review decisions to them."""

import re
from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace

from building_models.documents import suggest_name
from service.bacnet.client.discovery import DiscoveredDevice, DiscoveredObject
from service.bacnet.client.points_file import (
    COLUMNS,
    COOLING,
    HEARTBEAT,
    HEATING,
    READ_FIELDS,
    WRITE_FIELDS,
    Row,
    get_point_key,
    is_confirmed,
    is_same_name,
    parse_instance,
    resolve_field,
)
from service.bacnet.client.state_file import Identities
from service.core.errors import InvalidError
from service.imports.formats.headers import normalize_header
from service.points.service import PointName, Suggestion, suggest_point_fields

type KnownIds = Mapping[str, Collection[str]]  # by column: zone and air_handler

HEADER = [
    *COLUMNS,
    *("confirmed", "confidence", "name", "description", "value", "states", "commandable"),
    *("device_instance", "device_name", "pattern", "true_states", "false_states"),
]
# `occupied`, `run` and a box's own flow are never proposed: a name cannot say who should own them.
_ZONE_WRITES = (HEATING, COOLING, "min_flow_kg_s")
_HANDLER_WRITES = ("supply_temp_c", "outdoor_air_kg_s", "duct_pressure_pa")
_SETPOINT_ENDING = re.compile(r"[-_ .]?(set ?point|stpt|spt|sp)$", re.IGNORECASE)
_MINIMUM_OUTDOOR = re.compile(
    r"min(imum)?[-_ .]?(?=oa|osa|out)|(?<=flow)[-_ .]?min(imum)?$", re.IGNORECASE
)
_HEARTBEAT_NAME = re.compile(r"heart ?(beat|bt)|watch ?dog|keep ?alive|\b(hb|hbeat|hrtbt|wdo?g)\b")
# A watchdog's settings and outputs have its name too.
_NOT_HEARTBEAT_NAME = re.compile(
    r"time|delay|interval|period|alarm|fail|fault|lost|loss|enable|status|\b(tmr|dly|alm|en|sts)\b"
)


def propose_rows(devices: Sequence[DiscoveredDevice], known: KnownIds) -> list[Row]:
    """Return an unconfirmed row for each object, or two for a setpoint both read and written."""
    objects = [(device, point) for device in devices for point in device.objects]
    names = [_build_point_name(*pair) for pair in objects]
    reads = suggest_point_fields(names, (), known["zone"], known["air_handler"])
    writable = [index for index, (_, point) in enumerate(objects) if point.commandable]
    writes = dict(
        zip(writable, _suggest_writes([names[index] for index in writable], known), strict=True)
    )
    name_counts = Counter(name.name for name in names)
    rows = []
    for index, ((device, point), read) in enumerate(zip(objects, reads, strict=True)):
        write, is_analog = writes.get(index), point.identifier.startswith("analog")
        proposed = {}
        if read.field in READ_FIELDS and (
            is_analog or READ_FIELDS[read.field][1] in ("true/false", "%")
        ):
            proposed["read"] = read
        if write and is_analog:
            proposed["write"] = replace(write, pattern=read.pattern)
        if "-input:" not in point.identifier and _is_heartbeat(point):
            proposed = {"write": replace(read, field=HEARTBEAT, equipment=None, confidence=0.5)}
        for access, suggestion in (proposed or {"read": replace(read, field=None)}).items():
            if name_counts[read.name] > 1:  # Controllers that share a name cannot be told apart.
                suggestion = replace(suggestion, equipment=None)
            rows.append(_build_row(device, point, access, suggestion))
    deduplicate_sources(sorted(rows, key=lambda row: -float(row["confidence"] or 0)))
    return rows


def reconcile_rows(
    rows: Sequence[Row], devices: Sequence[DiscoveredDevice], identities: Identities
) -> tuple[list[Row], list[Row]]:
    """Update `rows` from `devices`, and unconfirm those whose device or object has changed.

    Return the rows that were moved to where their object now is, and the stale rows, whose object
    was not found. A stale row keeps its old identity, so the client will not use it.
    """
    devices_by_address = {str(device.address): device for device in devices}
    devices_by_instance = _group_by(devices, _get_instance)
    devices_by_name = _group_by(devices, lambda device: device.name)
    objects = {
        (str(device.address), point.identifier): point
        for device in devices
        for point in device.objects
    }
    moved_rows, stale_rows = list[Row](), list[Row]()
    for row in rows:
        address, object_id = get_point_key(row)
        _fill_identity(row, identities)
        device, point = devices_by_address.get(address), objects.get((address, object_id))
        if device and point and _is_same_device(row, device) and _is_same_object(row, point):
            row.update(_get_identity(device, point))
            continue
        candidates = devices_by_instance.get(row["device_instance"], [])
        if device is None and not candidates:
            continue  # It was not read this time.
        if not candidates and device and _is_same_device(row, device):
            candidates = [device]
        matches = [
            (candidate, point)
            for candidate in candidates or devices_by_name.get(row["device_name"], [])
            for point in candidate.objects
            if (_is_same_object(row, point) if row["name"] else point.identifier == object_id)
        ]
        row["confirmed"] = "no"
        if len(matches) == 1:
            row.update(_get_identity(*matches[0]))
        (moved_rows if len(matches) == 1 else stale_rows).append(row)
    return moved_rows, stale_rows


def _group_by(
    devices: Sequence[DiscoveredDevice], get_key: Callable[[DiscoveredDevice], str]
) -> dict[str, list[DiscoveredDevice]]:
    groups: dict[str, list[DiscoveredDevice]] = {}
    for device in filter(get_key, devices):
        groups.setdefault(get_key(device), []).append(device)
    return groups


def _fill_identity(row: Row, identities: Identities) -> None:
    """Fill blank cells with what the client recorded at its first contact."""
    instance, name = None, ""
    with suppress(InvalidError):
        field = resolve_field(row["field"], row["access"])
        for part in (row["zone"], row["air_handler"], ""):
            instance, name = identities.get((*get_point_key(row), part, field), (instance, name))
    if row["device_instance"]:
        instance = parse_instance(row["device_instance"])
    row.update(device_instance="" if instance is None else str(instance), name=row["name"] or name)


def _is_same_device(row: Row, device: DiscoveredDevice) -> bool:
    has_name = not row["device_name"] or is_same_name(row["device_name"], device.name)
    return has_name and row["device_instance"] in ("", _get_instance(device))


def _is_same_object(row: Row, point: DiscoveredObject) -> bool:
    return not row["name"] or is_same_name(row["name"], point.name)


def _get_instance(device: DiscoveredDevice) -> str:
    return device.identifier.partition(":")[2]


def _get_identity(device: DiscoveredDevice, point: DiscoveredObject) -> Row:
    return {
        "device": str(device.address),
        "object": point.identifier,
        "name": point.name,
        "device_instance": _get_instance(device),
        "device_name": device.name,
    }


def _is_heartbeat(point: DiscoveredObject) -> bool:
    text = normalize_header(f"{point.name} {point.description}")
    is_unitless = point.units in ("", "no-units")
    is_excluded = _NOT_HEARTBEAT_NAME.search(normalize_header(point.name))
    return is_unitless and bool(_HEARTBEAT_NAME.search(text)) and not is_excluded


def deduplicate_sources(rows: Iterable[Row], taken_by: Iterable[Row] = ()) -> None:
    """Clear `field` in each row whose reading an earlier row, or one of `taken_by`, supplies."""
    used_keys = set(map(_get_reading_key, taken_by))
    for row in rows:
        if (reading := _get_reading_key(row)) and reading in used_keys:
            row["field"] = ""
        used_keys.add(reading)


def _get_reading_key(row: Row) -> tuple[str, str | None] | None:
    if row["access"] != "read" or row["field"] not in READ_FIELDS:
        return None
    part = row.get(READ_FIELDS[row["field"]][0])  # None for the building's own
    return None if part == "" else (row["field"], part)


def _build_point_name(device: DiscoveredDevice, point: DiscoveredObject) -> PointName:
    """Prefix the device's name, which usually identifies the box when the object's does not."""
    name = point.name or point.identifier
    if not name.casefold().startswith(device.name.casefold()):
        name = f"{device.name}.{name}"
    units = None if point.units == "no-units" else point.units
    return PointName(name, units or None, point.description or None)


def _suggest_writes(names: Sequence[PointName], known: KnownIds) -> list[Suggestion | None]:
    """Suggest write fields separately, since a box's effective setpoint is best only to read."""
    ids = (known["zone"], known["air_handler"])
    # An air handler's setpoint has its sensor's name plus a suffix.
    stems = [_SETPOINT_ENDING.sub("", name.name) for name in names]
    sensors = [
        PointName(_MINIMUM_OUTDOOR.sub("", stem), name.units)
        for stem, name in zip(stems, names, strict=True)
    ]
    writes: list[Suggestion | None] = []
    for direct, sensor in zip(
        suggest_point_fields(names, (), *ids), suggest_point_fields(sensors, (), *ids), strict=True
    ):
        is_setpoint = sensor.field in _HANDLER_WRITES and sensor.name != direct.name
        writes.append(direct if direct.field in _ZONE_WRITES else sensor if is_setpoint else None)
    return writes


def _build_row(
    device: DiscoveredDevice, point: DiscoveredObject, access: str, suggestion: Suggestion
) -> Row:
    row = dict.fromkeys(HEADER, "") | {
        **_get_identity(device, point),
        "access": access,
        "field": suggestion.field or "",
        "unit": point.units,
        "confirmed": "no",
        "confidence": f"{suggestion.confidence:g}" if suggestion.field else "",
        "description": point.description,
        "value": "" if point.value is None else f"{point.value:g}",
        "states": point.states,
        "commandable": "yes" if point.commandable else "no",
        "pattern": suggestion.pattern,
    }
    if suggestion.scope in ("zone", "air_handler"):
        row[suggestion.scope] = suggestion.equipment or ""
    return row


HELP = """\
  1-5 8 yes                    confirms those patterns; `no` takes that back
  6 read temp_c                corrects a pattern, and confirms it
  7 write cooling_setpoint_c   does the same for one that zoneflow is to command
  9 none                       leaves a pattern unused
  VAV-9 = east                 gives equipment its id in the building
  list                         shows the table again; an empty line ends"""
_DECISION = re.compile(r"((?:\d{1,6}(?:-\d{1,6})?[ ,]+)+)(yes|no|none|(read|write) +(\S+))")


class Review:
    """Edits `rows` in place, grouped by name pattern. Pattern numbers are fixed at construction."""

    def __init__(self, rows: Sequence[Row], known: KnownIds) -> None:
        self._rows, self._known = rows, known
        groups: dict[tuple[str, str, str], list[Row]] = defaultdict(list)
        for row in rows:
            groups[row["pattern"] or row["object"], row["access"], row["field"]].append(row)
        self.patterns = sorted(
            groups.values(),
            key=lambda group: (not group[0]["field"], group[0]["access"], -len(group)),
        )

    def find_unknown_ids(self) -> list[str]:
        """Return the equipment ids, in rows with a field, that the building does not have."""
        rows = (row for row in self._rows if row["field"] and not self._has_known_owner(row))
        return list(dict.fromkeys(_get_part_id(row) or row["device"] for row in rows))

    def apply_decision(self, text: str) -> str:
        """Apply one command (see HELP) and return a summary. An invalid one changes nothing."""
        old_id, equals, new_id = text.partition("=")
        if equals:
            return self._assign_equipment(old_id.strip(), new_id.strip())
        if not (match := _DECISION.fullmatch(text.strip().lower())):
            raise InvalidError("That is not a decision.", remedy="Type one such as `1-5 yes`.")
        rows, (decision, access) = self._select_rows(match[1]), match.group(2, 3)
        if access:
            self._set_field(rows, access, resolve_field(match[4], access))
        elif decision == "none":
            for row in rows:
                row["field"] = ""
        for row in rows:
            row["confirmed"] = "yes" if decision != "no" and self._has_known_owner(row) else "no"
        if decision in ("no", "none"):
            return f"Rows now {'unused' if decision == 'none' else 'unconfirmed'}: {len(rows)}."
        confirmed = [row for row in rows if is_confirmed(row)]
        confirmed_ids = set(map(id, confirmed))
        deduplicate_sources(
            sorted(
                self._rows, key=lambda row: (id(row) not in confirmed_ids, not is_confirmed(row))
            )
        )
        report = f"Rows confirmed: {sum(bool(row['field']) for row in confirmed)}."
        if unconfirmed_count := sum(bool(row["field"]) and not is_confirmed(row) for row in rows):
            report += (
                f" Left unconfirmed, since the building lacks their equipment: {unconfirmed_count}."
            )
        return report

    def _select_rows(self, numbers: str) -> list[Row]:
        selected_numbers: set[int] = set()
        for first, last in re.findall(r"(\d+)(?:-(\d+))?", numbers):
            if not 1 <= int(first) <= int(last or first) <= len(self.patterns):
                remedy = f"Give numbers from 1 to {len(self.patterns)}."
                raise InvalidError("There is no such pattern.", remedy=remedy)
            selected_numbers.update(range(int(first), int(last or first) + 1))
        return [row for number in sorted(selected_numbers) for row in self.patterns[number - 1]]

    def _set_field(self, rows: Sequence[Row], access: str, field: str) -> None:
        if access == "write" and any("-input" in row["object"] for row in rows):
            raise InvalidError(
                "BACnet input objects are read-only.", remedy="Choose an output or a value."
            )
        parts = defaultdict(set)
        for row in self._rows:
            parts[row["device"]].add(_get_part_id(row))
        for row in rows:
            # A point that names no equipment belongs to its controller's, if that has only one.
            others = parts[row["device"]] - {""}
            part = _get_part_id(row) or (min(others) if len(others) == 1 else "")
            row.update(access=access, field=field, zone="", air_handler="")
            if (owner := _get_owner(row)) and owner in self._known:
                row[owner] = part

    def _assign_equipment(self, old_id: str, new_id: str) -> str:
        owners = [owner for owner, ids in self._known.items() if new_id in ids]
        if not owners:
            ids = [part_id for ids in self._known.values() for part_id in ids]
            raise InvalidError(f"The building has no {new_id!r}.", remedy=suggest_name(new_id, ids))
        rows = [
            row
            for row in self._rows
            if old_id
            and old_id in (_get_part_id(row), row["device"])
            and _get_owner(row) in (*owners, None)
        ]
        if not rows:
            remedy = "Give the equipment as the file spells it, or its controller's address."
            raise InvalidError(f"No row of {old_id!r} can belong to {new_id!r}.", remedy=remedy)
        for row in rows:
            row.update(zone="", air_handler="", confirmed="no")
            row[_get_owner(row) or owners[0]] = new_id
        return f"Rows moved to {new_id}: {len(rows)}. Confirm their patterns again."

    def _has_known_owner(self, row: Row) -> bool:
        owner = _get_owner(row)
        return owner == "building" or (owner is not None and row[owner] in self._known[owner])


def _get_part_id(row: Row) -> str:
    return row["zone"] or row["air_handler"]


def _get_owner(row: Row) -> str | None:
    try:
        field = resolve_field(row["field"], row["access"]) if row["field"] else None
    except InvalidError:
        return None
    return field and (WRITE_FIELDS if row["access"] == "write" else READ_FIELDS)[field][0]
