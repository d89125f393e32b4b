"""Detects a box schedule's header and columns, and reads its rows as zones."""

import re
from collections.abc import Collection, Sequence
from itertools import islice
from math import isnan

from building_models.documents import Building, suggest_name
from building_models.documents.base import Json
from building_models.messages import Message
from building_models.units import Unit
from service.core.errors import InvalidError
from service.imports import limits
from service.imports.columns.scan import ValueReader, find_decimal_mark
from service.imports.detect_format import read_sheets
from service.imports.errors import (
    format_list,
    make_choice_error,
    make_file_error,
    make_option_error,
    quote_text,
)
from service.imports.formats.headers import fold_text, normalize_header
from service.imports.formats.number_formats import is_missing, is_number
from service.imports.formats.sheet import SAMPLE_ROWS, Rows, Sheet, append_units, drop_blanks
from service.imports.formats.unit_spellings import (
    find_header_unit,
    format_unit_choices,
    is_unit,
    read_unit,
)
from service.imports.formats.upload import Upload
from service.imports.schemas import ZoneListOptions
from service.imports.zone_lists.merge import DESIGN_FLOW_KG_S_M2, merge_zones

# Excludes the other quantities that a schedule gives a maximum or a minimum of.
_NO_AIRFLOW = (
    r"(?!.*\b(nc|db|dba|noise|sound|sp|s p|static|pressure|pd|apd|wpd|wg|w g|wc|w c|pa|size|dia\w*|"
    r"gpm|water|temp\w*|lat|eat|f|fpm|velocity|mbh|kw|oa|outdoor|outside|fan|amps?|mca|people)\b)"
)
_FLOW = r"(flow|cfm|\bl s\b|\bm3 h\b)"
_HEAT = r"(heat|coil|\b(htg|hw|hhw|elec\w*)\b)"
# For each field, the patterns that its header may match, best first.
HEADERS = {
    "air_handler": [r"\b(ahu|rtu|handler|handling|system|served by|fed from|rlt)\b"],
    "area_m2": [r"^(?!.*(coil|face|inlet)).*\b(area|fläche|m2|ft2|sq ?ft|sf)\b"],
    "min_flow_kg_s": [
        rf"^{_NO_AIRFLOW}(?!.*({_HEAT}|unocc)).*\bmin(imum)?\b",
        rf"^{_NO_AIRFLOW}.*\bmin(imum)?\b",
    ],
    "reheat_max_kw": [
        rf"{_HEAT}.*\b(mbh|k?btu\w*)\b",
        rf"{_HEAT}.*\b(k?w|capacity)\b(?! [gc]\b)",
        r"^(?!.*(cool|fan|motor)).*\b(mbh|k?btu\w*|kw)\b",
        rf"^{_NO_AIRFLOW}reheat\b(?! (type|fuel|rows|air))(?!.*{_FLOW})",
    ],
    "electric_kw": [r"^(?!.*(cool|fan|motor)).*\bkw\b"],  # beside a column of hot-water coils
    "water_gpm": [r"^(?!.*(cool|chw|chilled)).*\bgpm\b"],
    "water_in_f": [r"\bewt\b"],
    "water_out_f": [r"\blwt\b"],
    "max_flow_kg_s": [
        rf"^{_NO_AIRFLOW}(?!.*{_HEAT}).*\bmax(imum)?\b",
        rf"^{_NO_AIRFLOW}(?!.*{_HEAT}).*\b(design|peak|cool\w*|clg)\b",
        rf"^{_NO_AIRFLOW}(?!.*{_HEAT}).*{_FLOW}",
    ],
    "reheat": [r"(heat\w*|coil) (type|fuel|source|medium)|^(fuel|reheat|heat|coil|reheat coil)$"],
    "id": [
        r"^((zone|box|vav|terminal|unit|equip\w*) )?(id|tag|mark|no|number|designation|symbol)$",
        r"^(vav|box|terminal)\b(?!.*(size|type|model))",
        r"^zone( name)?$",
        r"\b(tag|mark|designation)$",
        r"name|room|space",
    ],
    "name": [r"name|room|space|description|serve[sd]|location"],
}
NUMERIC = HEADERS.keys() - {"air_handler", "reheat", "id", "name"}
REQUIRED = ("id", "max_flow_kg_s")
# A spreadsheet's error value in any language, or the marks of a column that is too narrow.
ERROR_CELL = re.compile(r"#[\w/¡¿]+[!?]|#N/?[ADV]|#{3,}|Err:\d+", re.I)
_MAX_HEADER_ROWS, _MAX_UNREAD_LISTED = 3, 60
_QUANTITIES = {
    "area_m2": ("area", "area_unit"),
    "min_flow_kg_s": ("flow", "flow_unit"),
    "max_flow_kg_s": ("flow", "flow_unit"),
    "reheat_max_kw": ("power", "reheat_unit"),
}
_WATER_KW_PER_GPM_F, _DEFAULT_WATER_DROP_F = 0.1465, 20.0  # 500 Btu/h
_HYDRONIC = re.compile(r"gas|water|\b(hw|hhw|hwr|hwc)\b|hydronic|steam|boiler")
_ELECTRIC = re.compile(r"elec|\b(scr|edh)\b")
_NO_COIL = re.compile(r"(no|none|n|n a|cooling only|no reheat|)")
_TOTAL = re.compile(r"(grand |sub)?totals?:?|sum(me)?")
_NOTES_HEADING = re.compile(r"(\w+ )?(notes?|remarks?|legend|abbreviations|accessories)\b", re.I)
_NOTE = re.compile(r"$|.*[=:]|\(?\d+[.)]( |$)|\*|(\S+ ){4}")  # in the column of ids
_BLANK = re.compile(r"[-\u2013\u2014.*]*|n[./]?a\.?|no|none|nil|null")


def find_schedule_sheet(rows: Rows, name: str, delimiter: str) -> Sheet | None:
    top = [cells for _, cells in islice(rows(), SAMPLE_ROWS)]
    for index, cells in enumerate(top):
        if len(drop_blanks(cells)) < 2 or any(map(is_number, cells)):
            continue
        header, first = [cell.strip() for cell in cells], index + 1
        while first < min(len(top), index + _MAX_HEADER_ROWS) and _is_header_continuation(
            top[first]
        ):
            header, first = _merge_header_rows(header, top[first]), first + 1
        if is_header(header):
            titles = {" ".join(drop_blanks(row)): "" for row in top[:index]}
            return Sheet(header, lambda: islice(rows(), first, None), name, titles, {}, delimiter)  # noqa: B023
    return None


def is_header(cells: Sequence[str]) -> bool:
    names = [normalize_header(cell) for cell in cells]
    fields = {
        field
        for field, patterns in HEADERS.items()
        if any(re.search(pattern, name) for pattern in patterns for name in names)
    }
    return len(drop_blanks(cells)) > 1 and (len(fields) >= 3 or fields >= set(REQUIRED))


def _is_header_continuation(cells: Sequence[str]) -> bool:
    """Return whether `cells` continues a header. Box rows have numbers, and titles one cell."""
    texts = drop_blanks(cells)
    has_units = all(is_unit(cell) or is_missing(cell) for cell in texts)
    return has_units or (len(texts) > 1 and not any(map(is_number, texts)))


def _merge_header_rows(above: Sequence[str], below: Sequence[str]) -> list[str]:
    """A heading spans the blank cells to its right, as a merged cell does."""
    if all(is_unit(cell) or is_missing(cell) for cell in drop_blanks(below)) and all(above):
        return append_units(above, below)
    width, heading, header = max(len(above), len(below)), "", []
    for top, under in zip(*([*row, *[""] * width][:width] for row in (above, below)), strict=True):
        under = "" if is_missing(under) else under.strip()
        header.append(f"{(top or heading) if under else top} {under}".strip())
        heading = (top or heading) if under else ""
    return header


def find_columns(upload: Upload, sheet: Sheet, overrides: Sequence[str]) -> dict[str, int]:
    columns = {}
    for field, _, header in (text.partition(":") for text in overrides):
        if field not in HEADERS:
            detail = f"A zone list has no field {quote_text(field)}."
            raise InvalidError(detail, remedy=suggest_name(field, HEADERS), field="columns")
        columns[field] = sheet.find_column(header, "columns")
    names = [normalize_header(header.removeprefix(f"{sheet.name}.")) for header in sheet.header]
    for field, patterns in HEADERS.items():
        for pattern in [f"^{normalize_header(field)}$", *patterns]:
            if field in columns:
                break
            indices = [
                index
                for index, name in enumerate(names)
                if index not in columns.values()
                and re.search(pattern, name)
                and _is_valid_column(sheet, field, index)
            ]
            if len(indices) > 1 and "flow" in field:
                indices = [
                    index for index in indices if find_header_unit(sheet.header[index], "flow")
                ] or indices
            if len(indices) > 1 and field != "name":
                choices = [f"{field}:{sheet.header[index]}" for index in indices]
                raise make_choice_error("columns", f"Several columns could hold {field}.", choices)
            if indices:
                columns[field] = indices[0]
        if field in REQUIRED and field not in columns:
            choices = [f"{field}:{header}" for header in sheet.header if header]
            raise make_choice_error("columns", f"No column seems to hold {field}.", choices)
    summary = ", ".join(
        f"{quote_text(sheet.header[index])} as {field}" for field, index in columns.items()
    )
    upload.warn(Message("schedule_columns_read", summary=summary))
    used = set(columns.values())
    if unread := [text for index, text in enumerate(sheet.header) if text and index not in used]:
        upload.warn(Message("columns_not_read", columns=format_list(unread, _MAX_UNREAD_LISTED)))
    return columns


def _is_valid_column(sheet: Sheet, field: str, index: int) -> bool:
    """A numeric field needs numbers: 'Area served' may hold rooms such as '101 Office'."""
    if field not in NUMERIC:
        return True
    numbers = [is_number(row[index]) or ERROR_CELL.fullmatch(row[index]) for row in sheet.sample]
    is_location = "served" in normalize_header(sheet.header[index]) and not find_header_unit(
        sheet.header[index], "area"
    )
    return any(numbers) and not is_location


def read_building(
    upload: Upload,
    options: ZoneListOptions,
    existing: Json | None = None,
    summed_handlers: Collection[str] = (),
) -> tuple[Building, list[str]]:
    """Return the building and the listed zone ids. Zones of `existing` are updated by id."""
    sheets = read_sheets(upload, options, find_schedule_sheet)
    sheets = [sheet for sheet in sheets if is_header(sheet.header)]
    if not sheets:
        remedy = "Give it headers such as Zone, AHU, Area (m2) and Max flow (L/s)."
        raise make_file_error("No table of zones was found.", remedy)
    if len(sheets) > 1:
        choices = [sheet.name for sheet in sheets]
        raise make_choice_error("sheet", "Several sheets list zones.", choices)
    document = dict(existing or {})
    document["timezone"] = options.timezone or document.get("timezone")
    if not document["timezone"]:
        detail = "A building needs a time zone."
        raise make_option_error("timezone", detail, "a name such as America/Chicago")
    sheet, columns = sheets[0], find_columns(upload, sheets[0], options.columns)
    zones, units = _read_zones(upload, sheet, columns, options)
    _resolve_coils(upload, sheet, columns, zones, units.get("reheat_max_kw"))
    _estimate_areas(upload, zones, document)
    if not existing and units["max_flow_kg_s"].name == "cfm":
        document["units"] = "us"
    zone_ids = sorted(zone["id"] for zone in zones)
    return merge_zones(upload, document, zones, summed_handlers, replace=options.replace), zone_ids


def _read_zones(
    upload: Upload, sheet: Sheet, columns: dict[str, int], options: ZoneListOptions
) -> tuple[list[Json], dict[str, Unit]]:
    cell_count = 0
    for row_count, (_, cells) in enumerate(sheet.rows(), 1):
        limits.ZONE_LIST_ROWS.check_count(row_count)
        limits.ZONE_LIST_CELLS.check_count(
            cell_count := cell_count + max(len(cells), len(sheet.header))
        )
    numeric = {field: index for field, index in columns.items() if field in NUMERIC}
    numeric_indices = list(numeric.values())
    mark = find_decimal_mark(upload, sheet, numeric_indices, options.decimal)
    reader = ValueReader(sheet, numeric_indices, mark, ["no", *options.missing])
    zones: dict[str, Json] = {}
    in_notes, missing = False, {fold_text(mark) for mark in options.missing}
    for row, cells in sheet.rows():
        cells = [cell if is_number(cell) else " ".join(cell.split()) for cell in cells]
        cells, first = cells + [""] * len(sheet.header), drop_blanks(cells)[0]
        numeric_cells = (cells[index] for index in numeric_indices)
        has_values = any(is_number(cell) or ERROR_CELL.fullmatch(cell) for cell in numeric_cells)
        in_notes = not has_values and (in_notes or any(map(_NOTES_HEADING.match, cells)))
        is_note = not has_values and (_NOTE.match(cells[columns["id"]]) or is_header(cells))
        if in_notes or is_note or len(drop_blanks(cells)) < 2 or _TOTAL.fullmatch(fold_text(first)):
            upload.warn(Message("schedule_row_skipped", row=row, first_cell=quote_text(first)))
            continue
        if drop_blanks(cells[len(sheet.header) :]):
            remedy = "Put quotation marks around cells with commas."
            raise make_file_error(f"Row {row} has more cells than the header.", remedy)
        for index in columns.values():
            # Read as a blank, an unknown capacity would mean a box with no coil.
            text = fold_text(cells[index])
            is_unknown = (
                index in numeric_indices and is_missing(text) and not _BLANK.fullmatch(text)
            )
            if text in missing:
                cells[index] = ""
            elif is_unknown or ERROR_CELL.fullmatch(text):
                header = quote_text(sheet.header[index])
                detail = f"Row {row} has {quote_text(cells[index])} under {header}."
                hint = "that text, if it stands for a blank; otherwise correct the cell"
                raise make_option_error("missing", detail, hint)
        texts = {
            field: cells[index].strip() for field, index in columns.items() if field not in numeric
        }
        zone: Json = {field: text for field, text in texts.items() if text}
        values = {field: reader.read_cell(row, cells[i], i) for field, i in numeric.items()}
        zone |= {field: value for field, value in values.items() if not isnan(value)}
        if incomplete := [sheet.header[columns[field]] for field in REQUIRED if field not in zone]:
            detail = f"Row {row} has nothing under {quote_text(incomplete[0])}."
            raise make_file_error(detail, "Fill it in, or remove the row.")
        if zone["id"] in zones:
            detail = f"Row {row} repeats the id {quote_text(zone['id'])}."
            raise make_file_error(detail, "Give each zone its own.")
        zones[zone["id"]] = zone
    units = {
        field: _resolve_unit(sheet.header[index], reader.units[index], field, options)
        for field, index in numeric.items()
        if field in _QUANTITIES
    }
    for zone in zones.values():
        zone |= {name: round(zone[name] * units[name].scale, 6) for name in units.keys() & zone}
    return list(zones.values()), units


def _resolve_unit(header: str, marks: set[str], field: str, options: ZoneListOptions) -> Unit:
    quantity, option = _QUANTITIES[field]
    in_cells = {read_unit(mark, quantity) for mark in marks}
    if len(in_cells) > 1:
        raise make_file_error(
            f"{quote_text(header)} has several units: {format_list(marks)}.", "Use one."
        )
    stated = in_cells.pop() if in_cells else find_header_unit(header, quantity)
    # In a schedule the unit may lead, as in 'CFM MAX'.
    named = (
        read_unit(word, quantity) for word in normalize_header(header).split() if len(word) > 1
    )
    stated = stated or next(filter(None, named), None)
    option_value = getattr(options, option)
    unit = read_unit(option_value, quantity) if option_value else stated
    if unit is None or unit.per_interval:
        detail = f"The unit of {quote_text(header)} is not clear."
        raise make_option_error(option, detail, format_unit_choices(quantity).partition(", Wh")[0])
    return stated or unit  # One option covers both flows, so it yields to a header.


def _resolve_coils(
    upload: Upload, sheet: Sheet, columns: dict[str, int], zones: list[Json], unit: Unit | None
) -> None:
    """A coil is hydronic if its row says so, or has a water flow, or else by the headers."""
    size_indices = [
        columns[name] for name in ("reheat_max_kw", "water_gpm", "electric_kw") if name in columns
    ]
    heading = normalize_header(sheet.header[size_indices[0]]) if size_indices else ""
    in_btu = unit is not None and unit.name in ("MBH", "Btu/h")
    default_fuel = _detect_fuel(heading) or (
        "gas" if in_btu else _detect_fuel(normalize_header(" ".join(sheet.notes)))
    )
    if not size_indices and "reheat" not in columns:
        upload.warn(
            Message(
                "reheat_assumed",
                coil_type="a hot-water" if default_fuel == "gas" else "an electric",
            )
        )
    for zone in zones:
        coil_text, gpm = normalize_header(zone.pop("reheat", "")), zone.pop("water_gpm", 0)
        drop_f = zone.pop("water_in_f", 0) - zone.pop("water_out_f", float("inf"))
        fuel = _detect_fuel(coil_text) or ("gas" if gpm else default_fuel)
        if (electric_kw := zone.pop("electric_kw", 0)) and not zone.get("reheat_max_kw"):
            zone["reheat_max_kw"], fuel = electric_kw, _detect_fuel(coil_text) or "electric"
        elif gpm and not zone.get("reheat_max_kw"):
            heat_kw = _WATER_KW_PER_GPM_F * gpm * (drop_f if drop_f > 0 else _DEFAULT_WATER_DROP_F)
            zone["reheat_max_kw"] = round(heat_kw, 3)
            if not drop_f > 0:
                upload.warn(Message("coil_sized_from_water_flow"))
        elif (size_indices or "reheat" in columns) and _NO_COIL.fullmatch(coil_text):
            zone.setdefault("reheat_max_kw", 0)  # In a column of coils, a blank is a box with none.
        if fuel and zone.get("reheat_max_kw") != 0:
            zone["reheat"] = fuel
    if any(zone.get("reheat") == "gas" for zone in zones):
        upload.warn(Message("hot_water_as_gas"))


def _detect_fuel(text: str) -> str | None:
    is_electric, is_hydronic = bool(_ELECTRIC.search(text)), bool(_HYDRONIC.search(text))
    return None if is_electric == is_hydronic else "electric" if is_electric else "gas"


def _estimate_areas(upload: Upload, zones: list[Json], document: Json) -> None:
    known = {z["id"] for z in document.get("zones", []) if "area_m2" not in z.get("estimated", [])}
    if incomplete := [zone for zone in zones if "area_m2" not in zone and zone["id"] not in known]:
        upload.warn(
            Message("area_estimated", zones=format_list([zone["id"] for zone in incomplete], 3))
        )
    for zone in incomplete:
        area_m2 = float(f"{zone['max_flow_kg_s'] / DESIGN_FLOW_KG_S_M2:.3g}")
        zone |= {"area_m2": area_m2, "estimated": ["area_m2"]}
