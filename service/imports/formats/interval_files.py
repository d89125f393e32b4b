"""Parsers for Green Button, ENTSO-E, NEM12 and EnergyPlus weather (EPW) files."""

import re
from collections.abc import Iterator
from datetime import datetime, timedelta, timezone
from itertools import islice
from typing import Any
from xml.etree.ElementTree import Element, ParseError

from defusedxml import DefusedXmlException
from defusedxml.ElementTree import fromstring

from building_models.messages import Message
from building_models.times import format_iso, from_seconds
from service.imports import limits
from service.imports.errors import make_file_error, quote_text
from service.imports.formats.number_formats import NumericCell
from service.imports.formats.sheet import Row, Rows, Sheet, drop_blanks, read_first_rows
from service.imports.formats.time_formats import read_duration_s
from service.imports.formats.upload import Upload

_HEADER = ["Start", "End", "Channel", "Unit", "Value"]
_DOWNLOAD_REMEDY = "Download it again, or download it as CSV."
# ESPI's codes, for `uom` and `flowDirection`.
_UNITS = {"72": "Wh", "38": "W", "169": "therm", "119": "ft3", "42": "m3", "73": "VArh"}
_DIRECTIONS = {"1": "delivered", "19": "received", "4": "net"}
# `accumulationBehaviour` of a register: bulk quantity, cumulative, summation or latching.
_REGISTER_CODES = {"1", "2", "3", "9", "13"}
# `quality`: questionable, projected or weather-normalized; and edited or estimated.
_UNUSABLE_CODES, _ESTIMATED_CODES = {"10", "12", "15"}, {"7", "8", "9"}
_CURVE_TAGS = (
    "in_Domain.mRID",
    "contract_MarketAgreement.type",
    "classificationSequence_AttributeInstanceComponent.position",
)
_BYTES_PER_ROW = 100
_MARKET_TIME = timezone(timedelta(hours=10))  # in every state, and all year
_EPW_HEADER_ROWS = 8
_FIRST_VALUE = 6
# From the seventh field on: its name, and the value from which it counts as missing.
_EPW_FIELDS = {
    "dry bulb temperature (degC)": 99.9,
    "dew point temperature (degC)": 99.9,
    "relative humidity (%)": 999,
    "pressure (Pa)": 999999,
    "extraterrestrial horizontal radiation (Wh/m2)": 9999,
    "extraterrestrial direct normal radiation (Wh/m2)": 9999,
    "horizontal infrared radiation (Wh/m2)": 9999,
    "global horizontal radiation (Wh/m2)": 9999,
    "direct normal radiation (Wh/m2)": 9999,
    "diffuse horizontal radiation (Wh/m2)": 9999,
}
_EPW_ALIASES = {
    "outdoor_temp_c": 6,
    "dry bulb": 6,
    "dew_point_c": 7,
    "dew point": 7,
    "solar_w_m2": 13,
}


def read_xml_sheet(upload: Upload) -> Sheet:
    upload.check_size("The XML file", upload.size)
    xml = b"".join(upload.iter_blocks()).lstrip()
    limits.XML_ELEMENTS.check_count(xml.count(b"<") - xml.count(b"</"))
    try:
        root = fromstring(xml)
    except (ParseError, DefusedXmlException, LookupError, ValueError) as error:
        raise make_file_error(
            f"The XML cannot be read: {str(error)[:100]}.", _DOWNLOAD_REMEDY
        ) from None
    header = list(_HEADER)
    try:
        if root.find(".//{*}IntervalReading") is not None:
            rows = list(_iter_green_button_rows(upload, root))
            if all(row[2].endswith("register") for row in rows):
                header[-1] = "Register"
        elif root.find(".//{*}price.amount") is not None:
            # Curves that follow one another are one series, so only a clash needs `where`.
            header[2], rows = "Curve", sorted(_iter_entsoe_rows(upload, root))
        elif root.tag.endswith("Acknowledgement_MarketDocument"):
            detail = f"ENTSO-E sent no prices: {quote_text(_get_text(root, 'text'))}."
            raise make_file_error(detail, "Check the bidding zone and the dates.")
        else:
            detail = "The file is XML, but has no Green Button readings or ENTSO-E prices."
            raise make_file_error(detail, "Send it as CSV.")
    except ValueError, OverflowError, OSError:
        raise make_file_error(
            "A reading or a price lacks a valid time or value.", _DOWNLOAD_REMEDY
        ) from None
    return Sheet(header, lambda: enumerate(rows, 1), value_index=len(header) - 1)


def _iter_entsoe_rows(upload: Upload, document: Element) -> Iterator[list[str]]:
    """Yield a row for each interval. Curve type A03 omits the points whose price is unchanged."""
    interval_count = 0
    for series in document.iterfind(".//{*}TimeSeries"):
        currency = _get_text(series, "currency_Unit.name")
        unit = f"{currency}/{_get_text(series, 'price_Measure_Unit.name')}"
        omits_repeats = _get_text(series, "curveType") != "A01"
        for period in series.iterfind("{*}Period"):
            start, end = (
                datetime.fromisoformat(_get_text(period, tag)) for tag in ("start", "end")
            )
            resolution = _get_text(period, "resolution")
            if not (step := timedelta(seconds=read_duration_s(resolution, None) or 0)):
                raise ValueError
            curve = " ".join(
                drop_blanks([*(_get_text(series, tag) for tag in _CURVE_TAGS), resolution])
            )
            prices = {
                int(_get_text(point, "position")): NumericCell(
                    float(_get_text(point, "price.amount"))
                )
                for point in period.iterfind("{*}Point")
            }
            interval_count += max(count := (end - start) // step, 0)
            upload.check_size("The table in this XML", _BYTES_PER_ROW * interval_count)
            price = ""
            for index in range(count):
                price = prices.get(index + 1, price if omits_repeats else "")
                time = start + index * step
                yield [format_iso(time), format_iso(time + step), curve, unit, price]


def _iter_green_button_rows(upload: Upload, feed: Element) -> Iterator[list[str]]:
    """Yield a row per reading. Links lead from a block to its MeterReading and ReadingType."""
    entries = feed.findall(".//{*}entry") or [feed]
    types = [
        (entry, element) for entry in entries for element in entry.findall(".//{*}ReadingType")
    ]
    by_link = {link: kind for entry, kind in types for link in _get_links(entry, "self")}
    meters = [entry for entry in entries if entry.find(".//{*}MeterReading") is not None]
    kind = types[0][1] if types else Element("none")
    channels: dict[tuple[int, Element], str] = {}
    unusable_count = estimated_count = 0
    by_block = {
        link: (number, by_link[other])
        for number, related in enumerate(_get_links(entry, "related") for entry in meters)
        for other in related
        for link in related
        if other in by_link
    }
    for entry in entries:
        kind = next(iter(entry.findall(".//{*}ReadingType")), kind)  # for files with no links
        parents = _get_links(entry, "up")
        parents += [link.rpartition("/")[0] for link in _get_links(entry, "self")]
        meter, block_type = next(
            (by_block[link] for link in parents if link in by_block), (-1, kind)
        )
        unit = _UNITS.get(code := _get_text(block_type, "uom"), f"unit {code}" if code else "")
        register = "register" * (_get_text(block_type, "accumulationBehaviour") in _REGISTER_CODES)
        name = " ".join(
            drop_blanks(
                [_DIRECTIONS.get(_get_text(block_type, "flowDirection"), ""), unit, register]
            )
        )
        scale = 10.0 ** min(max(int(_get_text(block_type, "powerOfTenMultiplier") or 0), -30), 30)
        default_codes = {_get_text(block_type, "defaultQuality")}
        for reading, start, end in _find_reading_times(
            entry, _get_text(block_type, "intervalLength")
        ):
            channel = channels.setdefault((meter, block_type), f"{len(channels) + 1} {name}")
            codes = {(tag.text or "").strip() for tag in reading.iterfind(".//{*}quality")}
            codes, text = codes or default_codes, _get_text(reading, "value")
            unusable_count += (is_unusable := bool(codes & _UNUSABLE_CODES))
            estimated_count += bool(codes & _ESTIMATED_CODES) and not is_unusable
            value = NumericCell(float(text) * scale) if text and not is_unusable else ""
            yield [start, end, channel, unit, value]
    if unusable_count:
        upload.warn(Message("readings_unusable", count=unusable_count))
    if estimated_count:
        upload.warn(Message("readings_estimated", count=estimated_count))


def _find_reading_times(entry: Element, interval_length: str) -> Iterator[tuple[Element, str, str]]:
    """Yield each reading with its start and end. The end of an instant is blank.

    A reading with no `timePeriod` follows the previous one, from the start of its block.
    """
    for block in entry.iter():
        readings = block.findall("{*}IntervalReading")
        end_s = None
        for reading in readings:
            start = _get_text(reading, "start") or end_s or block.findtext("{*}interval/{*}start")
            length_s = int(
                _get_text(reading, "duration")
                or interval_length
                or int(block.findtext("{*}interval/{*}duration") or "") // len(readings)
            )
            end_s = (start_s := int(start or "")) + length_s
            yield (
                reading,
                format_iso(from_seconds(start_s)),
                format_iso(from_seconds(end_s)) if length_s else "",
            )


def _get_links(entry: Element, relation: str) -> list[str]:
    links = entry.findall("{*}link")
    return [link.get("href", "").rstrip("/") for link in links if link.get("rel") == relation]


def _get_text(element: Any, name: str) -> str:
    return str(element.findtext(f".//{{*}}{name}") or "").strip()


def read_keywords(rows: Rows) -> list[str]:
    """Return the first cell of each of the first rows, for `is_nem12` and `is_epw`."""
    return [cells[0].strip().upper() for cells in read_first_rows(rows, _EPW_HEADER_ROWS)]


def is_nem12(keywords: list[str]) -> bool:
    return keywords[:3] == ["100", "200", "300"] or keywords[:2] == ["200", "300"]


def read_nem12_sheet(rows: Rows) -> Sheet:
    return Sheet(
        _HEADER, lambda: _iter_nem12_rows(rows), delimiter=",", value_index=len(_HEADER) - 1
    )


def _iter_nem12_rows(rows: Rows) -> Iterator[Row]:
    """Record 200 opens a channel, 300 is a day of it, and 400 the quality of part of a day."""
    day: list[Row] = []
    channel, unit, step = "", "", timedelta(days=1)
    for row, cells in rows():
        try:
            if (kind := cells[0].strip()) == "400":
                for _, part in day[int(cells[1]) - 1 : int(cells[2])] * cells[3].startswith("N"):
                    part[-1] = ""
                continue
            yield from day
            day = []
            if kind == "200":
                channel, unit = f"{cells[1]} {cells[4]}", cells[7]
                step = timedelta(minutes=max(int(cells[8]), 1))
            elif kind == "300":
                date, count = cells[1].strip(), timedelta(days=1) // step
                midnight = datetime.strptime(date, "%Y%m%d").replace(tzinfo=_MARKET_TIME)
                quality = re.fullmatch(r"([AEFNSV])\d*", cells[2 + count].strip())
                if not quality:
                    raise ValueError
                for index, value in enumerate(cells[2 : 2 + count]):
                    times = (
                        format_iso(midnight + boundary * step) for boundary in (index, index + 1)
                    )
                    day.append((row, [*times, channel, unit, "" if quality[1] == "N" else value]))
        except ValueError, IndexError, OverflowError:
            raise make_file_error(
                f"Row {row} is not a whole NEM12 record.", "Download it again."
            ) from None
    yield from day


def is_epw(keywords: list[str]) -> bool:
    return keywords[:1] == ["LOCATION"] and keywords[-1:] == ["DATA PERIODS"]


def read_epw_sheet(upload: Upload, rows: Rows, year: int | None) -> Sheet:
    """Columns keep their positions, so that `column=7` is the format's seventh field."""
    header = ["start", "end", *[""] * (_FIRST_VALUE - 2), *_EPW_FIELDS]
    return Sheet(
        header, lambda: _iter_epw_rows(upload, rows, year), aliases=_EPW_ALIASES, delimiter=","
    )


def _iter_epw_rows(upload: Upload, rows: Rows, chosen_year: int | None) -> Iterator[Row]:
    top = [cells for _, cells in islice(rows(), _EPW_HEADER_ROWS)]
    number, year, last_month = 1, chosen_year, 0
    try:
        zone = timezone(timedelta(hours=float(top[0][8])))
        step = timedelta(hours=1) / int(top[-1][2])
        for number, cells in islice(rows(), _EPW_HEADER_ROWS, None):
            stated_year, month, day, hour, minute = map(int, cells[:5])
            year = (year or stated_year) + (month < last_month)
            last_month = month
            if year != stated_year and not chosen_year:
                upload.warn(Message("months_from_several_years"))  # fmt: skip
            if (month, day) == (2, 29) and year % 4:
                continue
            minute = 60 if step == timedelta(hours=1) else minute
            end = datetime(year, month, day, hour - 1, tzinfo=zone) + timedelta(minutes=minute)
            values = zip(cells[_FIRST_VALUE:], _EPW_FIELDS.values(), strict=False)
            valid_cells = ["" if not cell or float(cell) >= code else cell for cell, code in values]
            times = [(end - step).isoformat(), end.isoformat()]
            yield number, [*times, *[""] * (_FIRST_VALUE - 2), *valid_cells]
    except ValueError, IndexError, ZeroDivisionError, OverflowError:
        remedy = "Download it again, or correct that row."
        raise make_file_error(f"Row {number} does not follow the EPW format.", remedy) from None
