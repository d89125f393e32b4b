"""The client's points file: which object of which controller holds each reading and setpoint."""

import csv
import dataclasses
import io
import re
import unicodedata
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

from building_models.documents import suggest_name
from building_models.documents.measurement import GROUPS, READING_FIELDS, Owner
from building_models.units import Unit, get_us_field
from service.bacnet.addresses import DeviceAddress
from service.bacnet.points import Group
from service.core.errors import InvalidError
from service.imports.errors import quote_text
from service.imports.formats.headers import fold_text, normalize_header
from service.imports.formats.unit_spellings import QUANTITY_BY_UNIT, format_unit_choices, read_unit
from service.imports.formats.upload import Upload, find_encoding, iter_text_lines

COLUMNS = ("device", "object", "access", "field", "zone", "air_handler", "unit")
IDENTITY_COLUMNS = ("device_instance", "device_name", "name")
HEATING, COOLING, HEARTBEAT = "heating_setpoint_c", "cooling_setpoint_c", "heartbeat"
MIN_FLOW, SUPPLY = "min_flow_kg_s", "supply_temp_c"
OUTDOOR_AIR, DUCT_PRESSURE = "outdoor_air_kg_s", "duct_pressure_pa"
FLOORS = (MIN_FLOW, OUTDOOR_AIR, DUCT_PRESSURE)  # Only a value high enough is safe to leave.
FLAG = "true/false"
# Each field's owner and SI unit.
READ_FIELDS: dict[str, tuple[Owner, str]] = {
    n: (row.owner, row.unit) for n, row in READING_FIELDS.items()
}
WRITE_FIELDS: dict[str, tuple[Owner, str]] = {
    HEATING: ("zone", "degC"),
    COOLING: ("zone", "degC"),
    MIN_FLOW: ("zone", "kg/s"),
    "flow_kg_s": ("zone", "kg/s"),
    "reheat_kw": ("zone", "kW"),
    "occupied": ("zone", FLAG),
    SUPPLY: ("air_handler", "degC"),
    "run": ("air_handler", FLAG),
    OUTDOOR_AIR: ("air_handler", "kg/s"),
    DUCT_PRESSURE: ("air_handler", "Pa"),
    HEARTBEAT: ("building", ""),
}
# BACnet's names, where they are not a usual spelling.
_BACNET_UNITS = {
    "kilograms per second": "kg/s",
    "kilograms per hour": "kg/h",
    "cubic feet per minute": "cfm",
    "cubic meters per hour": "m3/h",
    "cubic meters per second": "m3/s",
    "liters per second": "L/s",
    "megawatts": "MW",
    "btus per hour": "Btu/h",
    "kilo btus per hour": "MBH",
    "watts per square meter": "W/m2",
    "percent relative humidity": "%",
    "parts per million": "ppm",
}
_TYPES = {
    spelling: f"{kind}-{role}"
    for kind, initials in (("analog", ["a"]), ("binary", ["b"]), ("multi-state", ["m", "ms"]))
    for role in ("input", "output", "value")
    for spelling in (kind.replace("-", "") + role, *(initial + role[0] for initial in initials))
}
_NO_UNIT = ("", "no units", "none")
_YES, _NO = ("yes", "y", "true", "1", "x"), ("no", "n", "false", "0", "")
_MAX_BYTES = 2**26
_MAX_INSTANCE = 4_194_302

type Row = dict[str, str]


@dataclass(frozen=True, slots=True)
class PointBinding:
    """One row. `field` is the SI field name, and `unit` is the controller's, if the row has it."""

    device: str
    object: str  # such as analog-value:3
    writes: bool
    field: str
    zone: str = ""
    air_handler: str = ""
    unit: Unit | None = None
    unit_is_forced: bool = False
    true_states: tuple[int, ...] = ()
    false_states: tuple[int, ...] = ()
    confirmed: bool = True
    line: int = 0
    # The expected identity of the device and the object, where it is known.
    device_instance: int | None = dataclasses.field(default=None, compare=False)
    device_name: str = dataclasses.field(default="", compare=False)
    name: str = dataclasses.field(default="", compare=False)

    @property
    def kind(self) -> str:
        """analog, binary or multi-state."""
        return self.object.rpartition("-")[0]

    @property
    def si_unit(self) -> str:
        return (WRITE_FIELDS if self.writes else READ_FIELDS)[self.field][1]

    @property
    def group(self) -> Group | None:
        return "zones" if self.zone else "air_handlers" if self.air_handler else None

    @property
    def part(self) -> str:
        return self.zone or self.air_handler

    def __str__(self) -> str:
        return f"{self.device} {self.object} ({f'{self.part} {self.field}'.strip()})"


@dataclass
class PointsFile:
    """The valid rows are returned even with `faults`, because a release still needs them."""

    bindings: list[PointBinding] = field(default_factory=list)
    faults: list[InvalidError] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


def find_unit(text: str, si_unit: str) -> Unit | None:
    """Return the unit that `text` names, by symbol or BACnet name, of `si_unit`'s quantity."""
    name = normalize_header(text)
    quantity = QUANTITY_BY_UNIT[si_unit]
    unit = read_unit(text, quantity) or read_unit(_BACNET_UNITS.get(name, name), quantity)
    return None if unit is None or unit.per_interval else unit


def resolve_field(text: str, access: str) -> str:
    """Return the SI name of the field `text`, which may be a US name, for `access`."""
    fields, key = WRITE_FIELDS if access == "write" else READ_FIELDS, fold_text(text)
    name = next(
        (candidate for candidate in fields if key in (candidate, get_us_field(candidate)[0])), None
    )
    if name is None:
        cause = f"There is no field {quote_text(text)} to {access}."
        raise InvalidError(cause, remedy=suggest_name(key, fields))
    return name


def is_confirmed(row: Row) -> bool:
    """A file with no `confirmed` column is handwritten, so its rows count as confirmed."""
    return fold_text(row.get("confirmed", "yes")) in _YES


def normalize_name(name: str) -> str:
    """Compose accents, and replace each run of whitespace and control characters with a space."""
    name = unicodedata.normalize("NFC", name)
    return " ".join("".join(char if char.isprintable() else " " for char in name).split())


def is_same_name(name: str, other_name: str) -> bool:
    """Ignore case, spacing, and the leading zeros that a spreadsheet drops from a number."""
    keys = {re.sub(r"^0+(?=[0-9]+$)", "", normalize_name(n).casefold()) for n in (name, other_name)}
    return len(keys) == 1


def parse_instance(text: str) -> int | None:
    """Parse a `device_instance` cell, which a spreadsheet may have formatted as 1,001 or 1001.0."""
    if not text:
        return None
    digits = re.sub(r"[,.'\s](?=[0-9]{3}(?![0-9]))|[.,]00?$", "", text)
    if not re.fullmatch("[0-9]{1,7}", digits) or int(digits) > _MAX_INSTANCE:
        remedy = f"Give a number from 0 to {_MAX_INSTANCE}, or leave it empty."
        raise InvalidError(f"`device_instance` is {quote_text(text)}.", remedy=remedy)
    return int(digits)


def get_point_key(row: Row) -> tuple[str, str]:
    """Return the row's normalized (device, object), or the raw cells if they are invalid."""
    try:
        return _parse_device(row["device"]), _parse_object(row["object"])
    except InvalidError:
        return row["device"], row["object"]


def read_points_file(path: Path) -> PointsFile:
    points_file = PointsFile()
    unconfirmed_count = 0
    try:
        for line, row in read_rows(path):
            confirmed = fold_text(row.get("confirmed", "yes"))
            if confirmed not in _YES + _NO:
                cause = f"`confirmed` is {quote_text(row['confirmed'])}."
                points_file.faults.append(_build_error(path, line, cause, "Give yes or no."))
            elif confirmed in _NO and fold_text(row["access"]) == "write":
                unconfirmed_count += bool(row["field"])
            elif row["field"] or (row["access"] and "confirmed" not in row):
                try:
                    points_file.bindings.append(_parse_binding(row, line, confirmed in _YES))
                except InvalidError as error:
                    _record_error(
                        points_file,
                        confirmed in _YES,
                        _build_error(path, line, error.detail, error.remedy),
                    )
    except InvalidError as error:
        points_file.faults.append(error)
    _check_conflicts(points_file, path)
    if unconfirmed_count:
        points_file.warnings.append(
            f"Write rows left out until `confirmed` is yes: {unconfirmed_count}."
        )
    if not (points_file.bindings or points_file.faults):
        remedy = "Add a row with a field, and set `confirmed` to yes in rows that write."
        points_file.faults.append(
            InvalidError("It has no point to use.", remedy=remedy, field=str(path))
        )
    return points_file


def _build_error(path: Path, line: int, cause: str, remedy: str) -> InvalidError:
    return InvalidError(cause, remedy=remedy, field=f"{path}, line {line}")


def _record_error(points_file: PointsFile, confirmed: bool, fault: InvalidError) -> None:
    """An error in an unconfirmed row is only a warning."""
    if confirmed:
        points_file.faults.append(fault)
    else:
        points_file.warnings.append(f"{fault.field} is left out. {fault.detail}")


def _read_lines(path: Path) -> list[str]:
    try:
        with path.open("rb") as file:
            content = file.read(_MAX_BYTES + 1)
        upload = Upload(io.BytesIO(content), _MAX_BYTES)
        if len(content) > _MAX_BYTES:
            raise InvalidError("It is too large for a points file.", remedy="")
        return list(iter_text_lines(upload, find_encoding(upload, None)))
    except OSError as error:
        cause, remedy = f"It cannot be read: {error.strerror}.", "Check --points."
    except InvalidError as error:
        cause, remedy = error.detail, "Save the points as CSV in UTF-8."
    raise InvalidError(cause, remedy=remedy, field=str(path))


def _find_header(path: Path, lines: list[str]) -> tuple[int, str, list[str]]:
    for index, text in enumerate(lines[:50]):
        for delimiter in ",;\t|":
            cells = next(
                csv.reader([text[:10_000]], delimiter=delimiter, skipinitialspace=True), []
            )
            names = [normalize_header(cell).replace(" ", "_") for cell in cells]
            if len(set(names) & set(COLUMNS)) < 3:
                continue
            remedy = f"Give each of these once: {','.join(COLUMNS)}."
            if missing := [name for name in COLUMNS[:4] if name not in names]:
                raise _build_error(path, index + 1, f"The header lacks `{missing[0]}`.", remedy)
            for name in (*COLUMNS, "confirmed", "true_states", "false_states", *IDENTITY_COLUMNS):
                if names.count(name) > 1:
                    raise _build_error(path, index + 1, f"The header repeats `{name}`.", remedy)
            return index, delimiter, names
    remedy = f"Start it with the line {','.join(COLUMNS)}."
    raise InvalidError("It has no header.", remedy=remedy, field=str(path))


def read_rows(path: Path) -> Iterator[tuple[int, Row]]:
    """Yield each row's line number and unparsed cells."""
    lines = _read_lines(path)
    header_index, delimiter, names = _find_header(path, lines)
    # Spaces may follow a closing quotation mark, so the reader cannot be strict.
    reader = csv.reader(lines[header_index + 1 :], delimiter=delimiter, skipinitialspace=True)
    line = header_index + 2
    quote_remedy = "Close the quotation mark that it opens."
    try:
        for cells in reader:
            if any(re.search(r"[\r\n].*\b(read|write)" + re.escape(delimiter), c) for c in cells):
                raise _build_error(path, line, "A quoted cell spans several rows.", quote_remedy)
            cells = [_strip_formula_guard(cell.strip()) for cell in cells]
            is_header = [normalize_header(cell).replace(" ", "_") for cell in cells[:4]] == names[
                :4
            ]
            if any(cells) and not cells[0].startswith("#") and not is_header:
                if any(cells[len(names) :]):
                    remedy = "Put quotation marks around cells with commas."
                    raise _build_error(
                        path, line, "The row has more cells than the header.", remedy
                    )
                padded = cells + [""] * len(names)
                yield line, dict.fromkeys(COLUMNS, "") | dict(zip(names, padded, strict=False))
            line = header_index + 2 + reader.line_num
    except csv.Error as error:
        raise _build_error(path, line, f"The row cannot be read: {error}.", quote_remedy) from None


def _strip_formula_guard(cell: str) -> str:
    """Remove the apostrophe that stops a spreadsheet from evaluating `cell` as a formula."""
    return re.sub(r"(?:^|(?<=[,;]))'(?=[-=+@])", "", cell)


def _parse_binding(row: Row, line: int, confirmed: bool) -> PointBinding:
    access = fold_text(row["access"])
    if access not in ("read", "write"):
        raise InvalidError(
            f"`access` is {quote_text(row['access'])}.", remedy="Give read or write."
        )
    name, key = resolve_field(row["field"], access), fold_text(row["field"])
    owner, si_unit = (WRITE_FIELDS if access == "write" else READ_FIELDS)[name]
    if GROUPS[owner] and not row[owner]:
        raise InvalidError(f"{name} needs `{owner}`.", remedy="Give its id in the building.")
    if owner != "zone" and row["zone"] and name != HEARTBEAT:
        raise InvalidError(f"{name} is not a zone's field.", remedy="Leave `zone` empty.")
    us_unit = get_us_field(name)[1]
    unit = row["unit"].removesuffix("!") or (us_unit.symbol if us_unit and key != name else "")
    binding = PointBinding(
        _parse_device(row["device"]),
        _parse_object(row["object"]),
        access == "write",
        name,
        row["zone"] if owner == "zone" else "",
        row["air_handler"] if owner == "air_handler" else "",
        _parse_unit(unit, name, si_unit),
        row["unit"].endswith("!"),
        _parse_states(row, "true_states"),
        _parse_states(row, "false_states"),
        confirmed,
        line,
        parse_instance(row.get("device_instance", "")),
        normalize_name(row.get("device_name", "")),
        normalize_name(row.get("name", "")),
    )
    _check_type(binding)
    return binding


def _parse_device(text: str) -> str:
    try:
        return str(DeviceAddress.parse(text))
    except ValueError as error:
        raise InvalidError(str(error), remedy="Correct `device`.") from None


def _parse_object(text: str) -> str:
    match = re.fullmatch(r"([a-z_ -]+?)[\s:,_-]*([0-9]{1,7})", fold_text(text))
    kind = _TYPES.get(re.sub("[^a-z]", "", match[1])) if match else None
    if not (match and kind and int(match[2]) <= _MAX_INSTANCE):
        raise InvalidError(
            f"{quote_text(text)} is not an analog, binary or multi-state object.",
            remedy="Give its type and instance, such as analog-input:1.",
        )
    return f"{kind}:{int(match[2])}"


def _parse_unit(text: str, name: str, si_unit: str) -> Unit | None:
    if si_unit not in QUANTITY_BY_UNIT or (normalize_header(text) in _NO_UNIT and "%" not in text):
        return None
    if unit := find_unit(text, si_unit):
        return unit
    unit_names = format_unit_choices(QUANTITY_BY_UNIT[si_unit]).partition(", Wh")[
        0
    ]  # Energies are left out.
    raise InvalidError(f"{quote_text(text)} is no unit of {name}.", remedy=f"Give {unit_names}.")


def _parse_states(row: Row, column: str) -> tuple[int, ...]:
    text = row.get(column, "")
    if not re.fullmatch(r"([0-9]{1,4}( +|$))*", text):
        remedy = "Give state numbers with spaces between, such as 1 3."
        raise InvalidError(f"`{column}` is {quote_text(text)}.", remedy=remedy)
    return tuple(map(int, text.split()))


def _check_type(binding: PointBinding) -> None:
    if binding.writes and "-input:" in binding.object:
        raise InvalidError(
            f"{binding.object} is an input.", remedy="Write to an output or a value."
        )
    takes_two_states = binding.si_unit in (FLAG, "") or (
        binding.si_unit == "%" and binding.kind == "binary"
    )
    if binding.kind != "analog" and not takes_two_states:
        cause = f"{binding.field} is a number, but {binding.object} holds states."
        raise InvalidError(cause, remedy="Give an analog object.")
    if set(binding.true_states) & set(binding.false_states):
        raise InvalidError("A state is both true and false.", remedy="List it in one column.")
    if binding.kind == "binary" and max((0, *binding.true_states, *binding.false_states)) > 1:
        raise InvalidError("A binary object has only two states.", remedy="Give 0 or 1.")


def _check_conflicts(points_file: PointsFile, path: Path) -> None:
    first_by_key: dict[tuple[object, ...], PointBinding] = {}
    written = {(k.device, k.object): k for k in points_file.bindings if k.writes}
    setpoints = {(k.device, k.zone, k.field) for k in points_file.bindings if k.writes}
    zones = {(zone, name) for _, zone, name in setpoints}
    accepted = []
    for binding in sorted(points_file.bindings, key=lambda row: not row.confirmed):
        key = (
            (binding.device, binding.object)
            if binding.writes
            else (binding.group, binding.part, binding.field)
        )
        other = {HEATING: COOLING, COOLING: HEATING}.get(binding.field) if binding.writes else None
        writer = written.get((binding.device, binding.object))
        if (earlier := first_by_key.setdefault(key, binding)) is not binding:
            usage = "writes to this object" if binding.writes else "gives this reading"
            cause, remedy = f"Line {earlier.line} already {usage}.", "Remove one of the two."
        elif not binding.writes and writer and binding.field == writer.field == "occupied":
            cause = f"Line {writer.line} writes this object, so the zone would stay occupied."
            remedy = "Read the motion sensor or the BMS's own schedule."
        elif (binding.zone, other) in zones and (
            binding.device,
            binding.zone,
            other,
        ) not in setpoints:
            cause = f"The zone's {other} is written to another device, so the two could cross."
            remedy = "Write both setpoints to each of the zone's controllers."
        else:
            accepted.append(binding)
            continue
        _record_error(
            points_file, binding.confirmed, _build_error(path, binding.line, cause, remedy)
        )
        if binding.writes:
            accepted.append(
                binding
            )  # Nothing runs with a fault, but the point can still be released.
    points_file.bindings = sorted(accepted, key=lambda row: row.line)
