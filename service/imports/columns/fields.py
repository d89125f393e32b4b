"""The fields that a column can fill, and the detection of a field's column."""

import re
from dataclasses import dataclass

from building_models.documents import suggest_name
from building_models.documents.forecasts import Forecasts, ZoneForecasts
from building_models.documents.measurement import READING_FIELDS, SETPOINT_WORDS, ReadingField
from building_models.site.site import Site
from service.buildings.schemas import require_part
from service.core.errors import InvalidError
from service.imports.errors import (
    make_choice_error,
    make_file_error,
    quote_text,
)
from service.imports.formats.headers import normalize_header
from service.imports.formats.number_formats import is_missing, is_number, read_state
from service.imports.formats.sheet import Sheet
from service.imports.formats.unit_spellings import QUANTITY_BY_UNIT, find_header_unit
from service.imports.schemas import Kind

RAW = "raw"
_ALL_KINDS: tuple[Kind, ...] = ("forecast", "measurement")
_FORECAST, _MEASURED = _ALL_KINDS[:1], _ALL_KINDS[1:]
_NOT_THE_VALUE = re.compile(r"\b(unit|trend|feels|apparent|wet|soil|probability)\b")
_IDENTIFIED_BY_UNIT = ("price", "flow", "sun", "power", "concentration")
_NOT_A_SERIES = re.compile(r"(^| )(id|ptid|index|number|no|version|row|flag|status)$|^$")


@dataclass(frozen=True)
class Field:
    quantity: str
    kinds: tuple[Kind, ...]
    group: str | None  # "zones", "air_handlers", or None for the building
    hint: str  # a pattern for the headers that may hold it

    @property
    def unit_quantity(self) -> str:
        """The key of `UNITS` for a unit that the user gives. A flag's unit numbers its states."""
        return self.quantity or "state"


def _build_reading_field(row: ReadingField) -> Field:
    forecasts = Forecasts if row.owner == "building" else ZoneForecasts
    kinds = _ALL_KINDS if row.name in forecasts.model_fields else _MEASURED
    quantity = QUANTITY_BY_UNIT.get(row.unit, "")  # A flag has no unit, so it is taken as written.
    return Field(quantity, kinds, row.group, row.header_pattern)


FIELDS = {
    "price_per_kwh": Field(
        "price", _FORECAST, None, r"price|preis|prix|precio|pris|rate|tariff|\blb?mp\b"
    ),
    **{name: _build_reading_field(row) for name, row in READING_FIELDS.items()},
    "dew_point_c": Field("temperature", _FORECAST, None, "dew|taupunkt"),
    "other_load_kw": Field("power", _FORECAST, None, "load|power|demand"),
    "extra_gain_kw": Field("power", _FORECAST, "zones", "gain"),
    "comfort_min_c": Field("temperature", _FORECAST, "zones", r"\bmin|low"),
    "comfort_max_c": Field("temperature", _FORECAST, "zones", r"\bmax|high"),
    "min_flow_kg_s": Field("flow", _FORECAST, "zones", "flow"),
}


@dataclass(frozen=True)
class Target:
    """The destination field of one column."""

    index: int
    series: str
    kind: Kind | None = None
    equipment: str | None = None  # the zone or air handler
    unit: str | None = None

    @property
    def field(self) -> Field:
        return FIELDS.get(self.series) or Field("", (), None, "^$")

    @property
    def is_flag(self) -> bool:
        return self.series in READING_FIELDS and READING_FIELDS[self.series].is_flag


def require_series(series: str) -> Field:
    if series not in FIELDS:
        detail = f"There is no series {quote_text(series)}."
        raise InvalidError(detail, remedy=suggest_name(series, FIELDS), field="series")
    return FIELDS[series]


def resolve_kind(series: str, requested_kind: Kind | None, default: Kind) -> Kind:
    kinds = FIELDS[series].kinds
    if requested_kind and requested_kind not in kinds:
        raise InvalidError(
            f"{series} is always a {kinds[0]}.", remedy="Leave it out.", field="kind"
        )
    return requested_kind or (default if default in kinds else kinds[0])


def resolve_equipment(site: Site, series: str, zone: str | None, handler: str | None) -> str | None:
    """Return the zone or air handler id of `series`. It is optional if there is only one."""
    group = require_series(series).group
    if (zone and group is None) or (handler and group != "air_handlers"):
        option = "air_handler" if handler else "zone"
        detail = f"{series} is for {'a zone' if group else 'the whole building'}."
        raise InvalidError(detail, remedy=f"Leave `{option}` out.", field=option)
    if group is None:
        return None
    option, equipment_id, ids = "zone", zone, site.zone_ids
    if group == "air_handlers":
        handler_by_zone = {box.id: box.air_handler for box in site.building.zones}
        option, ids = "air_handler", site.handler_ids
        equipment_id = handler or handler_by_zone.get(zone or "", zone)
    kind = option.replace("_", " ")
    if equipment_id is None and len(ids) > 1:
        raise make_choice_error(option, f"{series} belongs to one {kind}.", ids)
    require_part(option, kind, equipment_id or ids[0], ids)
    return equipment_id or ids[0]


def detect_value_column(sheet: Sheet, series: str, time_columns: list[int]) -> tuple[int, bool]:
    """Return the index of the column for `series`, and whether there were other candidates."""
    if sheet.value_index is not None:
        return sheet.value_index, False
    if len(named := sheet.match_columns(series)) == 1:
        return named[0], False
    target, numeric, empty = Target(0, series), [], []
    field = target.field

    def is_value(cell: str) -> bool:
        return is_number(cell) or (target.is_flag and read_state(cell) is not None)

    for index, header in enumerate(sheet.header):
        cells = [row[index] for row in sheet.sample if not is_missing(row[index])]
        name = normalize_header(header)
        is_state = target.is_flag and re.search(field.hint, name)  # such as 'Fan status'
        is_metadata = _NOT_A_SERIES.search(name) and len(sheet.header) > 2 and not is_state
        if index in time_columns or is_metadata:
            continue
        if not cells:
            empty.append(index)
        elif 2 * sum(map(is_value, cells)) >= len(cells):
            numeric.append(index)

    def matches_field(index: int) -> bool:
        name = normalize_header(sheet.header[index].removeprefix(f"{sheet.name}."))
        by_unit = field.quantity in _IDENTIFIED_BY_UNIT and find_header_unit(
            sheet.header[index], field.quantity
        )
        if re.search(SETPOINT_WORDS, name) and "setpoint" not in series:
            return False
        is_match = (by_unit and "setpoint" not in series) or re.search(field.hint, name)
        return bool(is_match) and not _NOT_THE_VALUE.search(name)

    matching = [index for index in sorted(numeric + empty) if matches_field(index)]
    candidates = matching or numeric or empty
    if len(candidates) == 1:
        return candidates[0], len({*numeric, *candidates}) > 1
    if (
        series == "occupancy"
        and not candidates
        and any(read_state(cell) is not None for row in sheet.sample for cell in row)
    ):
        remedy = "Import words such as Occupied and Unoccupied as the series `occupied`."
        raise InvalidError("No column has a head count.", remedy=remedy, field="series")
    if not candidates:
        raise make_file_error("No column has numbers.", "Export the series with its values.")
    names = sheet.get_column_names(dict.fromkeys([*candidates, *numeric]))
    raise make_choice_error("column", f"Several columns could hold {series}.", names)
