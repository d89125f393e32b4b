"""Resolves a column's unit from the option, its cells, its header, the metadata or its values."""

import re
from collections.abc import Collection

import numpy as np

from building_models.arrays import Array
from building_models.documents.forecasts import OUTDOOR_LIMITS_C
from building_models.messages import Message
from building_models.units import CELSIUS, FAHRENHEIT, KELVIN, PERCENT, PPM, UNITS, Unit
from service.imports.columns.fields import FIELDS, Target
from service.imports.columns.row_filter import RowFilter
from service.imports.errors import (
    format_choices,
    format_list,
    make_choice_error,
    make_file_error,
    make_option_error,
    quote_text,
)
from service.imports.formats.headers import BRACKETED, normalize_header
from service.imports.formats.sheet import Sheet
from service.imports.formats.unit_spellings import (
    find_header_unit,
    find_quantity,
    format_unit_choices,
    is_unit,
    read_unit,
)
from service.imports.formats.upload import Upload

_INDOOR_C = (5.0, 45.0)
_WEATHER = ("outdoor_temp_c", "dew_point_c")
_TYPICAL_RANGES_C = {"discharge_temp_c": (5.0, 65.0), **dict.fromkeys(_WEATHER, (-60.0, 50.0))}
MAX_SIGNAL_VOLTS = 10  # Valves and dampers are also logged as signals of 0 to 10 V, or from 0 to 1.
_STATE_HEADER = re.compile(r"occupied|motion|presence|\b(pir|status|state|mode|flag|sensor)\b")
_MODE_HEADER = re.compile(r"\b(status|state|mode)\b")
_MINOR_CURRENCIES = {"p": "pence", "c": "cents"}
_GENERIC_UNIT_WORDS = "unit units code uom einheit currency of measure measurement engineering"


def resolve_unit(
    upload: Upload,
    sheet: Sheet,
    target: Target,
    cell_units: Collection[str],
    row_filter: RowFilter,
    sample: Array,
) -> Unit:
    quantity, name = target.field.quantity, quote_text(sheet.header[target.index])
    if not quantity:
        return read_unit(target.unit or "", "state") or Unit("as written")
    stated = find_stated_unit(sheet, target, cell_units, row_filter)
    if not stated and quantity != "price":
        _require_own_quantity(sheet.header[target.index], target, cell_units)
    if target.unit:
        unit = read_unit(target.unit, quantity)
        if unit is None:
            raise make_option_error(
                "unit",
                f"{quote_text(target.unit)} is no unit of {target.series}.",
                format_unit_choices(quantity),
            )
        if stated and (stated.scale, stated.zero) != (unit.scale, unit.zero):
            upload.warn(
                Message("unit_overridden", column=name, file_unit=stated.name, unit=unit.name)
            )
    elif stated:
        unit = stated
    elif cell_units and quantity != "price":
        unit_list = format_list(cell_units)
        detail = f"The values under {name} are in {unit_list}, which is no unit of {target.series}."
        raise make_option_error("unit", detail, format_unit_choices(quantity))
    else:
        unit = _infer_unit(upload, sheet.header[target.index], target, sample)
    if unit == PERCENT and not target.unit and 0 < sample.max(initial=0) <= 1:
        upload.warn(Message("percent_may_be_fraction", column=name))
    if quantity == "temperature":
        _require_plausible_unit(name, target, unit, sample[:: len(sample) // 5000 + 1])
    return unit


def _require_own_quantity(header: str, target: Target, cell_units: Collection[str]) -> None:
    """Raise if the stated unit measures another quantity, such as % for a field in kW."""
    for text in [
        *cell_units,
        *BRACKETED.findall(header),
        *re.findall(r"%|\b(?i:percent|pct)\b", header),
    ]:
        # A letter alone may be a name, as in 'Zone (C)'.
        if (text == "%" or len(text) > 1) and (other := find_quantity(text)) not in (
            None,
            "area",
            "people",
        ):
            kind, group = target.kind or "measurement", target.field.group
            matching = [
                name for name, f in FIELDS.items() if f.quantity == other and kind in f.kinds
            ]
            matching.sort(
                key=lambda name: (name[:6] != target.series[:6], FIELDS[name].group != group)
            )
            detail = f"{quote_text(header)} is in {text}, which is no unit of {target.series}."
            if not matching:
                raise make_file_error(detail, "Choose another `column`, or correct its header.")
            raise make_choice_error("series", detail, matching, ", with no `unit`")


def find_stated_unit(
    sheet: Sheet, target: Target, cell_units: Collection[str], row_filter: RowFilter
) -> Unit | None:
    quantity, header = target.field.quantity, sheet.header[target.index]
    row_units = [
        text
        for index in row_filter.unit_columns
        if _is_unit_header_for(sheet.header[index], header)
        for text in row_filter.labels_by_column[index]
    ]
    notes = [text for key, text in sheet.notes.items() if _is_unit_note(key, header)]
    currency = ""
    if quantity == "price":  # '$12' under 'Price per MWh' splits the unit between cell and header.
        currencies = [
            text for key, text in sheet.notes.items() if normalize_header(key).endswith("currency")
        ]
        parts = [*cell_units, *row_units, *currencies]
        currency = " ".join(
            _MINOR_CURRENCIES.get(part, part) for part in parts if not read_unit(part, quantity)
        )
    has_titles = not sheet.name or sheet.delimiter
    titles = [f"{key} {text}" for key, text in sheet.notes.items() if has_titles]
    for texts, read in (
        (cell_units, read_unit),
        (row_units, read_unit),
        ([header], find_header_unit),
        (sheet.aliases_by_index.get(target.index, []), find_header_unit),
        (notes, read_unit),
        (_find_title_units(titles), read_unit),
    ):
        units = {text: read(f"{currency} {text}".strip(), quantity) for text in texts}
        distinct_units = {(unit.scale, unit.zero): unit for unit in units.values() if unit}
        in_rows = texts is cell_units or texts is row_units
        if in_rows and (
            len(distinct_units) > 1
            or (distinct_units and quantity != "price" and None in units.values())
        ):
            detail = (
                f"The values under {quote_text(header)} are in several units: {format_list(texts)}."
            )
            if texts is cell_units:
                raise make_file_error(detail, "Send each unit's rows in a file of their own.")
            unit_indices = [
                index
                for index in row_filter.unit_columns
                if len(row_filter.labels_by_column[index]) > 1
            ]
            filters = [
                f"{sheet.header[index]}:{t}"
                for index in unit_indices
                for t in row_filter.labels_by_column[index]
            ]
            raise make_choice_error("where", detail, filters)
        if len(distinct_units) == 1:
            return distinct_units.popitem()[1]
    return None


def _find_title_units(lines: list[str]) -> list[str]:
    """Return the units in titles such as 'Day-ahead prices (EUR/MWh)' or 'Temperatures in °F'."""
    texts = (t for line in lines for t in (*BRACKETED.findall(line), line.rpartition(" in ")[2]))
    return list(filter(is_unit, map(str.strip, texts)))


def _is_unit_header_for(unit_header: str, header: str) -> bool:
    """'temperatureUnit' applies only to 'temperature', and 'Unit' to every column."""
    generic_words = set(_GENERIC_UNIT_WORDS.split())
    return set(normalize_header(unit_header).split()) - generic_words <= set(
        normalize_header(header).split()
    )


def _is_unit_note(key: str, header: str) -> bool:
    parts, leaf = normalize_header(key).split(), normalize_header(header.rpartition(".")[2])
    if not {"unit", "units", "uom", "einheit"} & set(parts):
        return False
    return normalize_header(key.rpartition(".")[2]) == leaf or _is_unit_header_for(
        key.rpartition(".")[2] if len(parts) > 2 and parts[0] == "meta" else key, header
    )


def _infer_unit(upload: Upload, header: str, target: Target, sample: Array) -> Unit:
    """Return the only unit that fits the values in `sample`, or raise."""
    quantity = target.field.quantity
    brackets = [text for text in BRACKETED.findall(header) if is_unit(text) or "/" in text]
    if not brackets and "%" not in header and "percent" not in normalize_header(header):
        if quantity == "people":
            _require_head_count(upload, header, target, sample)
        if quantity == "people" or not len(sample):
            return Unit("people" if quantity == "people" else "none")
        possible = [Unit("W/m2")] if quantity == "sun" and sample.max() > 20 else []
        if quantity == "temperature":
            possible = _find_plausible_scales(target, sample)
        elif quantity == "percent" and (
            np.percentile(sample, 99) > MAX_SIGNAL_VOLTS or not sample.any()
        ):
            possible = [PERCENT] if np.median(sample) <= 100 else []
        elif quantity == "concentration" and np.median(sample) > 100:
            possible = [PPM]
        elif quantity == "pressure":
            possible = find_pressure_units(float(np.percentile(sample, 99)))
        if len(possible) == 1:
            upload.warn(Message("unit_inferred", field=target.series, unit=possible[0].name))
            return possible[0]
    detail = f"The file does not give a unit of {target.series} for {quote_text(header)}."
    raise make_option_error("unit", detail, format_unit_choices(quantity))


def _require_head_count(upload: Upload, header: str, target: Target, sample: Array) -> None:
    """Reject a flag column, which as a head count would put one person in a full room."""
    states = range(5) if _MODE_HEADER.search(normalize_header(header)) else range(2)
    if not (
        _STATE_HEADER.search(normalize_header(header))
        and sample.any()
        and np.isin(sample, states).all()
    ):
        return
    values = " or ".join(f"{value:g}" for value in np.unique(sample))
    detail = (
        f"{quote_text(header)} is only ever {values}, so it looks like a flag and not a head count."
    )
    if target.kind == "measurement":
        raise make_option_error(
            "unit", detail, "people, if it is a count. Otherwise import the series `occupied`"
        )
    upload.warn(Message("flag_as_people", cause=detail))


def find_pressure_units(peak: float) -> list[Unit]:
    """Return the units in which `peak` is a duct's static pressure."""
    return [unit for unit in UNITS["pressure"].values() if 50 <= unit.scale_to_si(peak) <= 2000]


def get_typical_range_c(series: str) -> tuple[float, float]:
    return _TYPICAL_RANGES_C.get(series, _INDOOR_C)


def _find_plausible_scales(target: Target, sample: Array) -> list[Unit]:
    low_c, high_c = get_typical_range_c(target.series)
    typical = np.percentile(sample, [10, 90])
    scales = {unit: unit.scale_to_si(typical) for unit in (CELSIUS, FAHRENHEIT, KELVIN)}
    return [unit for unit, (low, high) in scales.items() if low_c <= low and high <= high_c]


def _require_plausible_unit(name: str, target: Target, unit: Unit, sample: Array) -> None:
    """Raise if the median is impossible in `unit`. Single invalid values are sensor faults."""
    if not len(sample):
        return
    typical = float(np.median(sample))
    low_c = OUTDOOR_LIMITS_C[0] if target.series in _WEATHER else 0
    high_c = max(OUTDOOR_LIMITS_C[1], get_typical_range_c(target.series)[1])
    if low_c <= (typical_c := unit.scale_to_si(typical)) <= high_c:
        return
    others = [scale.name for scale in _find_plausible_scales(target, sample) if scale != unit]
    if not others and typical_c > high_c >= typical / 10 and unit == CELSIUS:
        others = ["0.1 degC"]
    if others:
        detail = (
            f"The values under {name} are about {typical:g}, which is not possible in {unit.name}."
        )
        raise make_option_error("unit", detail, f"they would fit {format_choices(others)}", others)
