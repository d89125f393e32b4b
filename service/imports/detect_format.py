"""Detects a file's format from its content, and selects the table to read."""

import re
from collections.abc import Callable, Iterator, Sequence
from itertools import chain, islice

from building_models.messages import Message
from service.core.errors import InvalidError
from service.imports import limits
from service.imports.columns.long_tables import join_files, pivot_time_columns
from service.imports.errors import (
    make_choice_error,
    make_file_error,
    quote_text,
)
from service.imports.formats.archives import (
    ZIP_START,
    is_archive,
    unpack_archive,
)
from service.imports.formats.day_rows import add_title_date, unpivot_day_rows
from service.imports.formats.headers import fold_text
from service.imports.formats.interval_files import (
    is_epw,
    is_nem12,
    read_epw_sheet,
    read_keywords,
    read_nem12_sheet,
    read_xml_sheet,
)
from service.imports.formats.json_tables import read_json_sheets
from service.imports.formats.sheet import EncodedRows, RowBlock, Rows, Sheet, find_time_series_sheet
from service.imports.formats.text import (
    ZINC_START,
    find_delimiter,
    iter_row_blocks,
    iter_zinc_rows,
)
from service.imports.formats.upload import Upload, find_encoding, iter_text_blocks, iter_text_lines
from service.imports.schemas import FileOptions, ReadOptions
from service.imports.timestamps.time_columns import find_time_candidates

type SheetFinder = Callable[[Rows, str, str], Sheet | None]  # from rows, a name and a delimiter

_OLD_WORKBOOK = b"\xd0\xcf\x11\xe0"
_XML_START = re.compile(r"\s*<(\?xml|(\w+:)?(feed|entry|IntervalBlock|\w+_MarketDocument)\b)")
_JSON_START = re.compile(r'\s*(\{\s*["}]|\[\s*[\[\]{"\d])')


def read_sheets(upload: Upload, options: FileOptions, find_sheet: SheetFinder) -> list[Sheet]:
    head = upload.read_head()
    if not head.strip():
        raise make_file_error("The file is empty.", "Send it as the body, or as a form upload.")
    if head.startswith(_OLD_WORKBOOK):
        raise make_file_error(
            "This is an xls or a locked workbook.", "Save it as plain xlsx or CSV."
        )
    if is_archive(upload):
        return _read_archive_sheets(upload, options, find_sheet)
    if head.startswith(ZIP_START):
        return _read_workbook_sheets(upload, options.sheet, find_sheet)
    limits.LINES.check_count(line_count := upload.text_survey.line_count)
    encoding = find_encoding(upload, options.encoding)
    start = next(iter_text_blocks(upload, encoding))
    if _XML_START.match(start):
        return [read_xml_sheet(upload)]
    if ZINC_START.match(start):
        return list(
            filter(
                None,
                [find_sheet(lambda: iter_zinc_rows(iter_text_lines(upload, encoding)), "", ",")],
            )
        )
    if _JSON_START.match(start):
        upload.check_size("The JSON file", upload.size)
        return read_json_sheets(upload, "".join(iter_text_blocks(upload, encoding)))
    delimiter = find_delimiter(start, iter_text_lines(upload, encoding))

    def read_blocks() -> Iterator[RowBlock]:
        return iter_row_blocks(iter_text_blocks(upload, encoding), delimiter)

    # Detection reads the first rows several times, which would dominate a zip of small files.
    rows = EncodedRows([*read_blocks()].copy if upload.size == len(head) else read_blocks)
    sheet = find_sheet(rows, "", delimiter)
    # Each cell takes a byte, so most files need no pass to count the absent ones.
    if sheet and len(sheet.header) * line_count - upload.size > limits.ABSENT_CELLS.max_count:
        min_size = len(sheet.header) - 1
        absent_count = sum(max(min_size - len(cells), 0) for _, cells in rows.iter_encoded())
        limits.ABSENT_CELLS.check_count(absent_count)
    if sheet:
        sheet.max_row_count = line_count + 1
    return [sheet] if sheet else []


def _read_archive_sheets(
    upload: Upload, options: FileOptions, find_sheet: SheetFinder
) -> list[Sheet]:
    """Return each file's first table, named after the file."""
    files, sheets = unpack_archive(upload), []
    if options.sheet and options.sheet not in files:
        detail = f"The archive has no file {quote_text(options.sheet)}."
        raise make_choice_error("sheet", detail, files)
    limits.LINES.check_count(sum(file.text_survey.line_count for file in files.values()))
    file_options = options.model_copy(update={"sheet": None})
    for name in [options.sheet] if options.sheet else files:
        try:
            if is_archive(files[name]):
                raise make_file_error("It is another archive.", "Unpack it first.")
            file_sheets = read_sheets(files[name], file_options, find_sheet)
        except InvalidError as error:
            error.detail = f"In {quote_text(name)}: {error.detail}"
            raise
        if file_sheets and len(files) > 1:
            file_sheets[0].name = name
        sheets += file_sheets[:1]
        if not file_sheets:
            upload.warn_column(name, Message("file_without_table"))
    return sheets


def _read_workbook_sheets(
    upload: Upload, sheet_name: str | None, find_sheet: SheetFinder
) -> list[Sheet]:
    from service.imports.formats.workbooks import read_workbook_rows  # openpyxl loads slowly.

    by_name = read_workbook_rows(upload)
    names = [name for name in by_name if not sheet_name or fold_text(name) == fold_text(sheet_name)]
    if sheet_name and not names:
        detail = f"The workbook has no sheet {quote_text(sheet_name)}."
        raise make_choice_error("sheet", detail, by_name)
    return [sheet for name in names if (sheet := find_sheet(by_name[name], name, ""))]


def open_time_series(
    upload: Upload, options: ReadOptions, columns: Sequence[str], selects_rows: bool = False
) -> Sheet:
    """Return the table that has times. Of several, select the one with most of `columns`.

    `selects_rows` says that only the rows which name one of `columns` will be read.
    """

    def find_sheet(rows: Rows, name: str, delimiter: str) -> Sheet | None:
        if is_epw(keywords := read_keywords(rows)):
            return read_epw_sheet(upload, rows, options.year)
        if is_nem12(keywords):
            return read_nem12_sheet(rows)
        sheet = find_time_series_sheet(rows, name, delimiter)
        if not (sheet and find_time_candidates(sheet)) and (dated_rows := add_title_date(rows)):
            sheet = find_time_series_sheet(dated_rows, name, delimiter)
        return sheet and unpivot_day_rows(sheet)

    sheets = read_sheets(upload, options, find_sheet)
    sheets = [sheet for sheet in sheets if options.time_column or find_time_candidates(sheet)]
    if not sheets:
        raise make_file_error(
            "No table with times and values was found.",
            "Send a table with a header, and times such as 2026-07-01 13:00.",
        )
    is_joined = len(sheets) > 1 and is_archive(upload)
    sheets = sheets if is_joined else [_select_sheet(upload, sheets, columns)]
    if not (options.where or selects_rows or (is_joined and columns)):
        _check_row_count(upload.row_limit, sheets)
    if is_joined:
        by_name = {sheet.name: sheet for sheet in sheets}
        return join_files(by_name, options.time_column, options.where)
    return sheets[0] if options.time_column else pivot_time_columns(sheets[0], options.where)


def _check_row_count(limit: limits.Limit, sheets: Sequence[Sheet]) -> None:
    """Count the rows if they may exceed `limit`, which is far faster than parsing them."""
    if sum(sheet.max_row_count for sheet in sheets) > limit.max_count:
        rows = chain.from_iterable(sheet.iter_raw_rows() for sheet in sheets)
        limit.check_count(sum(1 for _ in islice(rows, limit.max_count + 1)))


def _select_sheet(upload: Upload, sheets: list[Sheet], columns: Sequence[str]) -> Sheet:
    counts = [sum(bool(sheet.match_columns(name)) for name in columns) for sheet in sheets]
    sheets = [sheet for sheet, count in zip(sheets, counts, strict=True) if count == max(counts)]
    if len(sheets) == 1:
        return sheets[0]
    if upload.read_head().startswith(b"PK"):
        names = [sheet.name for sheet in sheets]
        raise make_choice_error("sheet", "Several sheets have times in them.", names)
    first, second, *_ = sorted(sheets, key=lambda sheet: -len(sheet.sample))
    if len(first.sample) < 2 * len(second.sample):
        paths = [header for sheet in sheets for header in sheet.header]
        raise make_choice_error("column", "The file has several series.", paths)
    upload.warn(Message("longest_list_read", name=quote_text(first.name)))
    return first
