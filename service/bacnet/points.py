"""The device's points: their names, units and instance numbers."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from hashlib import blake2b
from typing import Literal

from building_models.documents.measurement import READING_FIELDS
from building_models.units import get_us_field

Units = Literal["si", "ip"]
Group = Literal["zones", "air_handlers"]

# With descriptions. A field's index is part of its instance number, so add new ones at the end.
_SETPOINTS: dict[Group, dict[str, str]] = {
    "zones": {
        "cooling_setpoint_c": "Zone cooling setpoint",
        "heating_setpoint_c": "Zone heating setpoint",
        "min_flow_kg_s": "Zone minimum airflow",
        "flow_kg_s": "Zone planned airflow",
        "reheat_kw": "Zone planned reheat",
        "occupied": "Zone occupied band and minimum airflow are in force",
    },
    "air_handlers": {
        "supply_temp_c": "Supply air temperature setpoint",
        "run": "Run the fan now; inactive is no command to stop",
        "outdoor_air_kg_s": "Minimum outdoor airflow setpoint",
        "duct_pressure_pa": "Duct static pressure setpoint",
    },
}
_FLAGS = ("occupied", "run")
_NULLABLE = ("outdoor_air_kg_s", "duct_pressure_pa")  # Null leaves the setpoint to the BMS.
_BLOCK_SIZE = 20  # instance numbers for each zone or air handler
_FIRST_BLOCK, _BLOCK_COUNT = 5, 200_000
LAST_INSTANCE = 4_194_302

# Units, and the default COV increment. A step of a tenth of a degree is always notified.
_UNITS_BY_SUFFIX = {
    "_c": ("degrees-celsius", 0.05),
    "_f": ("degrees-fahrenheit", 0.09),
    "_kg_s": ("kilograms-per-second", 0.005),
    "_cfm": ("cubic-feet-per-minute", 10.0),
    "_kw": ("kilowatts", 0.05),
    "_w_m2": ("watts-per-square-meter", 10.0),
    "_percent": ("percent", 1.0),
    "_pa": ("pascals", 2.5),
    "_inwc": ("inches-of-water", 0.01),
    "_ppm": ("parts-per-million", 25.0),
}
_COUNT = ("no-units", 1.0)


@dataclass(frozen=True, slots=True)
class Point:
    """`field` is the API's name for it, within `part` of `group` or else at the top."""

    name: str
    instance: int
    field: str
    group: Group | None = None
    part: str = ""
    writable: bool = False
    object_type: str = "analog-value"
    averaged: bool = False  # The API takes it as the mean since the last reading.
    label: str = ""

    @property
    def is_flag(self) -> bool:
        return self.object_type == "binary-value"

    @property
    def is_nullable(self) -> bool:
        return any(self.field in (name, get_us_field(name)[0]) for name in _NULLABLE)

    @property
    def description(self) -> str:
        text = f"{self.label}, written by the BMS" if self.writable else self.label
        return f"{self.part}: {text}" if self.part else text

    @property
    def units(self) -> str:
        return self._get_units_and_increment()[0]

    @property
    def cov_increment(self) -> float:
        return self._get_units_and_increment()[1]

    def _get_units_and_increment(self) -> tuple[str, float]:
        suffixes = _UNITS_BY_SUFFIX.items()
        return next((scale for suffix, scale in suffixes if self.field.endswith(suffix)), _COUNT)


ACTIVE = Point("active", 1, "active", object_type="binary-value", label="Apply the setpoints")
MODE = Point("mode", 2, "mode", object_type="multi-state-value", label="Source of the setpoints")
HEARTBEAT = Point("heartbeat", 3, "heartbeat", label="Counts good answers from the service")
STATUS_POINTS = (ACTIVE, MODE, HEARTBEAT)


@dataclass(frozen=True)
class Part:
    group: Group
    id: str
    present: bool


def build_points(parts: Sequence[Part], units: Units) -> list[Point]:
    """`parts` are all that the building has ever had, oldest first."""
    points = list(STATUS_POINTS)
    points += _build_reading_points(None, "", 0, units)
    for part, first_instance in zip(parts, _allocate_blocks(parts), strict=True):
        if part.present:
            points += _build_part_points(part, first_instance, units)
    return points


def derive_device_id(building_id: str) -> int:
    return 1 + _hash_text(building_id) % LAST_INSTANCE


def _build_part_points(part: Part, first_instance: int, units: Units) -> Iterator[Point]:
    for instance, (si_field, label) in enumerate(_SETPOINTS[part.group].items(), first_instance):
        field = _convert_field_name(si_field, units)
        kind = "binary-value" if field in _FLAGS else "analog-value"
        name = f"{part.id}.{field}"
        yield Point(name, instance, field, part.group, part.id, object_type=kind, label=label)
    yield from _build_reading_points(part.group, part.id, first_instance, units)


def _build_reading_points(
    group: Group | None, part: str, first_instance: int, units: Units
) -> Iterator[Point]:
    for row in READING_FIELDS.values():
        if row.group == group and row.bacnet_offset is not None:
            field = _convert_field_name(row.name, units)
            name = f"measured_{field}" if group and row.name in _SETPOINTS[group] else field
            yield Point(
                f"{part}.{name}" if group else name,
                first_instance + row.bacnet_offset,
                field,
                group,
                part,
                writable=True,
                object_type="binary-value" if row.is_flag else "analog-value",
                averaged=row.averaging == "mean",
                label=row.label,
            )


def _allocate_blocks(parts: Sequence[Part]) -> Iterator[int]:
    """Yield each part's first instance: a hash of its id, so it survives a recreated building.

    On a hash collision, the older part keeps the block, even after its removal.
    """
    used_blocks: set[int] = set()
    for part in parts:
        block = _hash_text(f"{part.group}/{part.id}") % _BLOCK_COUNT
        while block in used_blocks:
            block = (block + 1) % _BLOCK_COUNT
        used_blocks.add(block)
        if len(used_blocks) == _BLOCK_COUNT:
            raise ValueError("The building has had more zones than BACnet has instance numbers")
        yield (_FIRST_BLOCK + block) * _BLOCK_SIZE


def _hash_text(text: str) -> int:
    return int.from_bytes(blake2b(text.encode(), digest_size=8).digest())


def _convert_field_name(field: str, units: Units) -> str:
    return get_us_field(field)[0] if units == "ip" else field
