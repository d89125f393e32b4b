"""Reads the cells of an xlsx workbook, within size limits.

openpyxl's reader takes several times as long. Calamine allocates each sheet's bounding box, so one
stray cell can abort the process.
"""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import date, datetime, time, timedelta
from functools import lru_cache, partial
from io import BytesIO
from itertools import islice, tee
from posixpath import dirname, join, normpath, split
from xml.etree.ElementTree import Element, fromstring, iterparse
from zipfile import ZipFile

from defusedxml.ElementTree import iterparse as iterparse_defused
from openpyxl.styles.numbers import BUILTIN_FORMATS, is_date_format, is_timedelta_format
from openpyxl.utils.cell import column_index_from_string
from openpyxl.utils.datetime import MAC_EPOCH, WINDOWS_EPOCH, from_excel, from_ISO8601

from service.core.errors import ServiceError
from service.imports import limits
from service.imports.errors import make_file_error
from service.imports.formats.archives import read_entry
from service.imports.formats.number_formats import NumericCell
from service.imports.formats.sheet import Row, Rows, pad_cells
from service.imports.formats.upload import Upload

_EMPTY_CELL = re.compile(rb"c(?<=[<:]c)(?:/>|></| [^<>]*+(?:(?<=/)>|></))")
_MAX_ROWS = 2**20  # as in any spreadsheet program
_BYTES_PER_CELL = 2  # An empty cell takes no space in the file, but does in memory.


def read_workbook_rows(upload: Upload) -> dict[str, Rows]:
    """Return the rows of each visible sheet, by name."""
    if not upload.workbook_rows:
        with _translate_workbook_errors():
            book = _Workbook(upload)
        for path, name in book.sheet_names.items():
            rows = partial(book.iter_rows, path)
            upload.workbook_rows[name] = rows if upload.is_in_archive else _cache_rows(rows())
    return upload.workbook_rows


def _cache_rows(rows: Iterator[Row]) -> Rows:
    [start] = tee(rows, 1)  # Each `tee` of it starts again, and shares the rows read so far.
    return lambda: ((number, cells.copy()) for number, cells in tee(start, 1)[0])


@contextmanager
def _translate_workbook_errors() -> Iterator[None]:
    try:
        yield
    except ServiceError:
        raise
    except Exception:  # The zip, XML and workbook layers each raise many kinds.
        remedy = "Save it again as xlsx or CSV."
        raise make_file_error("The file is not a readable xlsx workbook.", remedy) from None


def _unpack_parts(upload: Upload) -> dict[str, bytes]:
    """Return the parts by path. Limits count XML brackets, which is far faster than parsing."""
    with ZipFile(upload.file) as archive:
        entries = archive.infolist()
        limits.ARCHIVE_FILES.check_count(len(entries))
        upload.check_size("The workbook, once unpacked,", sum(entry.file_size for entry in entries))
        parts = {f"/{entry.filename}": read_entry(archive, entry) for entry in entries}
    element_count = empty_count = 0
    for path, xml in parts.items():
        element_count += (part_element_count := xml.count(b"<") - xml.count(b"</"))
        if path == "/xl/styles.xml":
            limits.WORKBOOK_STYLE_ELEMENTS.check_count(part_element_count)
        elif b"sheetData" in xml:
            max_count = limits.WORKBOOK_EMPTY_CELLS.max_count
            empty_count += sum(1 for _ in islice(_EMPTY_CELL.finditer(xml), max_count + 1))
            limits.WORKBOOK_EMPTY_CELLS.check_count(empty_count)
        limits.WORKBOOK_ELEMENTS.check_count(element_count)
    return parts


class _Workbook:
    def __init__(self, upload: Upload) -> None:
        self._upload, self._parts = upload, _unpack_parts(upload)
        path = self._find_related_paths("/")["officeDocument"]
        book, paths = self._parse_part(path), self._find_related_paths(path)
        is_1904 = any(
            properties.get("date1904") in ("1", "true")
            for properties in book.iterfind("{*}workbookPr")
        )
        self._epoch = MAC_EPOCH if is_1904 else WINDOWS_EPOCH
        self._strings = [*map(_join_text, self._parse_part(paths.get("sharedStrings")))]
        self._is_duration_by_style = _find_time_styles(self._parse_part(paths.get("styles")))
        self.sheet_names = {  # by path
            paths[value]: sheet.attrib["name"]
            for sheet in book.iterfind("{*}sheets/{*}sheet")
            for key, value in sheet.items()
            if key.endswith("}id") and value in paths and sheet.get("state", "visible") == "visible"
        }

    def _parse_root_tag(self, path: str) -> str:
        """Return the part's root tag. Raises for a DTD, so that the C parser expands no entity."""
        events = iterparse_defused(BytesIO(self._parts[path]), ("start",), forbid_dtd=True)
        return str(next(events)[1].tag)

    def _parse_part(self, path: str | None) -> Element:
        return fromstring(self._parts[path]) if path and self._parse_root_tag(path) else Element("")

    def _find_related_paths(self, path: str) -> dict[str, str]:
        """Return the paths of the parts that `path` refers to, by relationship id and by type."""
        directory, name = split(path)
        return {
            key: target
            for link in self._parse_part(join(directory, "_rels", f"{name}.rels"))
            if (target := normpath(join(dirname(path), link.attrib["Target"]))) in self._parts
            for key in (link.attrib["Id"], link.attrib["Type"].rpartition("/")[2])
        }

    def iter_rows(self, path: str) -> Iterator[Row]:
        number = width = cell_count = 0
        with _translate_workbook_errors():
            namespace = "".join(self._parse_root_tag(path).rpartition("}")[:2])
            row_tag, value_tag = f"{namespace}row", f"{namespace}v"
            for _, element in iterparse(BytesIO(self._parts[path])):
                if element.tag != row_tag:
                    continue
                if (number := int(float(element.get("r", number + 1)))) > _MAX_ROWS:
                    raise make_file_error("The sheet has too many rows.", "Save it as CSV.")
                cells = self._read_cells(element, value_tag)
                element.clear()
                cell_count += (width := max(width, len(cells)))
                size = _BYTES_PER_CELL * cell_count
                self._upload.check_size("The workbook, once unpacked,", size)
                if any(map(str.strip, cells)):
                    yield number, pad_cells(cells, width)

    def _read_cells(self, row: Element, value_tag: str) -> list[str]:
        cells: list[str] = []
        for cell in row:
            kind, text = cell.get("t", "n"), cell.findtext(value_tag) or ""
            if kind == "n" and text:
                is_duration = self._is_duration_by_style.get(cell.get("s", "0"))
                is_time = is_duration is not None
                text = self._read_serial(text, bool(is_duration)) if is_time else _read_number(text)
            elif kind == "s" and text:
                text = self._strings[int(text)]
            elif kind == "inlineStr":
                text = "".join(map(_join_text, cell))
            elif kind == "b" and text:
                text = str(bool(int(text)))
            elif kind == "d" and text:
                text = _format_time(from_ISO8601(text))
            if reference := cell.get("r"):
                index = column_index_from_string(reference.rstrip("0123456789$").lstrip("$")) - 1
                if index != len(cells):
                    cells += [""] * (index + 1 - len(cells))
                    cells[index] = text
                    continue
            cells.append(text)
        return cells

    def _read_serial(self, text: str, is_duration: bool) -> str:
        try:
            return _format_time(from_excel(float(text), self._epoch, is_duration))
        except OverflowError, ValueError:
            return "#VALUE!"


def _join_text(item: Element) -> str:
    """Return a string item's text and that of its formatted runs, without phonetic hints."""
    return "".join(
        _join_text(child) if child.tag.endswith("}r") else child.text or ""
        for child in item
        if child.tag.endswith(("}t", "}r"))
    )


def _find_time_styles(styles: Element) -> dict[str, bool]:
    """Map the index of each date or time style to whether it shows a duration."""
    codes = BUILTIN_FORMATS | {
        int(item.attrib["numFmtId"]): item.attrib["formatCode"]
        for item in styles.iterfind("{*}numFmts/{*}numFmt")
    }
    is_duration = {
        id_: is_timedelta_format(code) for id_, code in codes.items() if is_date_format(code)
    }
    return {
        str(index): is_duration[format_id]
        for index, style in enumerate(styles.iterfind("{*}cellXfs/{*}xf"))
        if (format_id := int(style.get("numFmtId", 0))) in is_duration
    }


@lru_cache(2**16)
def _read_number(text: str) -> str:
    """Return the shortest form, since a workbook may store 72.1 as 72.099999999999994."""
    return NumericCell(int(text) if text.lstrip("-").isdecimal() else float(text))


def _format_time(value: date | time | timedelta | None) -> str:
    if isinstance(value, datetime) and value.year <= 1900:  # how 24:00 is kept in a time cell
        value = timedelta(days=value.year - 1899, hours=value.hour, minutes=value.minute)
    if isinstance(value, timedelta):
        minutes, seconds = divmod(round(value.total_seconds()), 60)
        return f"{minutes // 60:02}:{minutes % 60:02}:{seconds:02}"
    return value.isoformat() if value else ""
