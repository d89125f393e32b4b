"""The single pass over a file's rows: logs their times and parses their values."""

import os
import re
from array import array
from collections.abc import Buffer, Collection, Iterable, Iterator, Sequence
from contextlib import suppress
from functools import partial
from itertools import batched, chain, compress, filterfalse
from math import nan
from tempfile import TemporaryFile
from typing import Any, NamedTuple

import numpy as np

from building_models.arrays import Array, Indices, Mask
from building_models.messages import Message
from service.core.errors import InvalidError
from service.imports import limits
from service.imports.columns.row_filter import RowFilter
from service.imports.errors import make_file_error, make_option_error, quote_text
from service.imports.formats.headers import fold_text, is_time_header
from service.imports.formats.number_formats import (
    NumericCell,
    infer_decimal_mark,
    is_number,
    is_plain_decimal,
    read_number,
    read_state,
)
from service.imports.formats.plain_decimals import parse_plain_decimals
from service.imports.formats.sheet import (
    BLOCK_CELLS,
    Columns,
    EntryBlock,
    RawCells,
    Sheet,
    decode_cells,
    drop_blanks,
    encode_cells,
    pad_cells,
)
from service.imports.formats.upload import Upload
from service.imports.timestamps.time_columns import TimeColumns
from service.imports.timestamps.utc_times import TimeCache, TimeLog

_MARKS = {"point": ".", "comma": ","}
_MAX_UNITS = 10
_NINES = (99, 99.9, 99.99, 999, 999.9, 999.99, 9900, 9999, 9999.9, 9999.99, 99999, 999999, 9999999)
_SENTINELS = np.array([*_NINES[3:], *np.negative(_NINES), -32768, -32767, 32767, 65535])
_MISSING_NOTE = re.compile(
    r"(?:missing|no ?data|null|fill ?value|invalid|fehl).*?(?<![\w.])(-?\d{2,}(?:\.\d+)?)\W*$", re.I
)
_CODED = re.compile(r"[-+]0\d{3,},\w")  # as NOAA packs tenths of a degree and a quality mark
_MAX_CACHED_TIMES = 200_000
_BLOCKS_PER_WRITE = 10  # Each column needs one read of the spool per write.

type _ScannedRow = tuple[int, list[str], RawCells]  # its number, its leading cells, and all cells


class _Entries(NamedTuple):
    """The cells of an `EntryBlock`."""

    cells: Sequence[str]
    indices: Indices  # in the pivoted header
    positions: Indices  # of their rows in the block

    def select_cells(self, mask: Mask) -> _Entries:
        if mask.all():
            return self
        cells = [*compress(self.cells, mask.tolist())]
        return _Entries(cells, self.indices[mask], self.positions[mask])


def find_sentinels(values: Array) -> list[float]:
    """Return the missing-value codes, such as -999, that lie far outside the other `values`."""
    # Fast path: if there is a sentinel, the minimum or the maximum is one.
    extremes = (np.fmin.reduce(values, initial=0), np.fmax.reduce(values, initial=0))
    if not any(extreme in _SENTINELS for extreme in extremes):
        return []
    sentinels = np.intersect1d(values, _SENTINELS)
    others = values[~np.isin(values, sentinels) & ~np.isnan(values)]
    low, high = others.min(initial=0), others.max() if len(others) else np.inf
    return [
        value
        for value in sentinels.tolist()
        if (value < 2 * low if value < 0 else value > 3 * high > 0)
    ]


def _find_missing_markers(sheet: Sheet) -> list[str]:
    """Return the preamble's missing-value codes: negative or all nines, unlike a count."""
    matches = (_MISSING_NOTE.search(" ".join(cells)[:400]) for cells in sheet.preamble)
    noted = [text for key, text in sheet.notes.items() if re.search("(?i)missing|fill.?value", key)]
    marks = [*(match[1] for match in matches if match), *noted]
    return [marker for marker in marks if re.fullmatch(r"-\d[\d.]*|9{3,}(\.\d+)?", marker)]


def find_decimal_mark(
    upload: Upload, sheet: Sheet, columns: Sequence[int], option: str | None
) -> str:
    if option:
        return _MARKS[option]
    for index in columns:
        sample = sheet.sample_columns[index]
        if "," in "".join(sample) and (code := next(filter(_CODED.fullmatch, sample), None)):
            header = quote_text(sheet.header[index])
            detail = f"{quote_text(code)} under {header} looks like a code, not a number."
            raise make_file_error(
                detail, "Export the values as plain numbers, without quality marks."
            )
    mark, ambiguous = infer_decimal_mark([row[index] for index in columns] for row in sheet.sample)
    if mark or (sheet.delimiter == "," and "." in (ambiguous or "")):
        return mark or "."
    mark = infer_decimal_mark(sheet.sample)[0] if ambiguous else None
    if not mark and sheet.entries:
        is_selected = np.isin(np.arange(len(sheet.header)), columns)
        mark, ambiguous = infer_decimal_mark(
            _select_entries(block, is_selected).cells for block in sheet.entries()
        )
    elif not mark:
        texts = ((cells, encode_cells(cells)) for _, cells in sheet.iter_raw_rows())
        marked = (decode_cells(cells) for cells, text in texts if b"," in text or b"." in text)
        mark, ambiguous = infer_decimal_mark(
            [cells[index] for index in columns if index < len(cells)] for cells in marked
        )
    if mark or not ambiguous:
        return mark or "."
    if ambiguous and not (mark := infer_decimal_mark(sheet.sample)[0]):
        separator = "," if "," in ambiguous else "."
        # Files with decimal commas use semicolons, and JSON has decimal points.
        if (separator == ",") != (sheet.delimiter == ";"):
            detail = f"{quote_text(ambiguous)} may have decimals or thousands."
            raise make_option_error("decimal", detail, "point or comma, for the decimal mark")
        upload.warn(Message("decimal_mark_inferred", value=quote_text(ambiguous)))
        return separator
    return mark or "."


def _select_entries(block: EntryBlock, is_selected: Mask) -> _Entries:
    shape = len(block.columns), len(block.rows)
    indices = np.full(shape, block.indices).ravel()
    cells = block.columns[0] if shape[0] == 1 else [*chain.from_iterable(block.columns)]
    entries = _Entries(cells, indices, np.arange(len(indices)) % shape[1])
    return entries.select_cells(is_selected[indices])


class ValueReader:
    def __init__(
        self,
        sheet: Sheet,
        columns: Sequence[int],
        mark: str,
        missing: Sequence[str],
        flags: Collection[int] = (),
    ) -> None:
        """`flags` are the columns that may hold words such as On and Off."""
        self.columns, self._flags = list(columns), flags
        span = slice(min(columns, default=0), max(columns, default=0) + 1)
        # A slice needs no copy.
        self._selection = span if self.columns == [*range(span.start, span.stop)] else self.columns
        self._header, self._mark = sheet.header, mark
        missing = [*missing, *_find_missing_markers(sheet)]
        self._missing = {fold_text(marker) for marker in missing}
        self._missing_values = {
            parsed[0]
            for marker in missing
            if (parsed := read_number(marker, ".") or read_number(marker, mark))
        }
        self.units: dict[int, set[str]] = {index: set() for index in columns}
        self._absent_cell_count = 0  # a lower bound, since each cell takes at least a byte

    def read_block(self, rows: Sequence[_ScannedRow], row_filter: RowFilter) -> Array:
        """Return the values of `rows`, with shape (columns, rows)."""
        width = len(self._header)
        encoded = [encode_cells(cells) for _, _, cells in rows]
        self._absent_cell_count += max((width - 1) * len(rows) - sum(map(len, encoded)), 0)
        limits.ABSENT_CELLS.check_count(self._absent_cell_count)
        values, is_unparsed = parse_plain_decimals(encoded, width, self._mark)
        is_unparsed[list(row_filter.statuses)] = True
        has_unparsed = is_unparsed.any(axis=1).tolist()
        text_columns = [index for index in self.columns if has_unparsed[index]]
        table = {
            row_index: pad_cells(decode_cells(rows[row_index][2]), width)
            for row_index in np.flatnonzero(
                is_unparsed[[*text_columns, width]].any(axis=0)
            ).tolist()
        }
        for row_index, cells in table.items() if has_unparsed[width] else ():
            if drop_blanks(cells[width:]):
                raise make_file_error(
                    f"Row {rows[row_index][0]} has more cells than the header's {width}.",
                    "Name every column, and put quotation marks around numbers that have commas.",
                )
        # With a status column, `table` has every row.
        columns: Columns = [*zip(*table.values(), strict=False)] if row_filter.statuses else []
        for index in text_columns:
            row_indices = np.flatnonzero(is_unparsed[index]).tolist()
            if index in row_filter.statuses:
                texts = row_filter.get_valid_column(columns, index)
            else:
                texts = [table[row_index][index] for row_index in row_indices]
            values[index, row_indices] = self._read_texts(
                [rows[row_index][0] for row_index in row_indices], texts, index
            )
        return self._mask_missing(values[self._selection])

    def read_entries(self, rows: Indices, cells: Sequence[str], indices: Indices) -> Array:
        """Return `read_cell` of each of `cells`, given each one's row number and column index."""
        table, is_unparsed = parse_plain_decimals([encode_cells(cells)], len(cells), self._mark)
        values, positions = table[:-1, 0], np.flatnonzero(is_unparsed[:-1])
        texts = map(cells.__getitem__, positions.tolist())
        arguments = rows[positions].tolist(), texts, indices[positions].tolist()
        values[positions] = [*map(self.read_cell, *arguments, strict=True)]
        return self._mask_missing(values)

    def _mask_missing(self, values: Array) -> Array:
        for value in self._missing_values:
            values[values == value] = nan
        return values

    def _read_texts(self, rows: Sequence[int], cells: Sequence[str], index: int) -> Array:
        if self._mark == ".":
            with suppress(ValueError):
                return np.array([float(cell) if cell else nan for cell in cells])
        first_rows = dict(zip(cells[::-1], rows[::-1], strict=True))
        parsed_cells = {
            cell: self.read_cell(first_rows[cell], cell, index) for cell in dict.fromkeys(cells)
        }
        return np.fromiter(map(parsed_cells.__getitem__, cells), float, len(rows))

    def read_cell(self, row: int, cell: str, index: int) -> float:
        is_plain = self._mark == "." and is_plain_decimal(cell)
        value = float(cell) if is_plain else self._read_cell(row, cell, index)
        return nan if value in self._missing_values else value

    def _read_cell(self, row: int, cell: str, index: int) -> float:
        if isinstance(cell, NumericCell):
            return float(cell)
        if self._missing and fold_text(cell) in self._missing:
            return nan
        if index in self._flags and (state := read_state(cell)) is not None:
            return state
        parsed = read_number(cell, self._mark)
        if parsed is None:
            location = f"Row {row} has {quote_text(cell)} under {quote_text(self._header[index])}"
            if read_number(cell, ".,".replace(self._mark, "")):
                detail = f"{location}, but the decimal mark is taken to be '{self._mark}'."
                raise make_option_error(
                    "decimal", detail, "point or comma; correct the cells that differ"
                )
            hint = "that text, if it marks a missing value; otherwise correct the cell"
            if index in self._flags:
                raise make_option_error(
                    "missing", f"{location}, which is neither true nor false.", hint
                )
            if read_state(cell) is not None:
                hint += ". A column of such words can fill only `occupied` or `running`"
            raise make_option_error("missing", f"{location}, which is not a number.", hint)
        if parsed[1] and len(self.units[index]) < _MAX_UNITS:
            self.units[index].add(parsed[1])
        return parsed[0]


class Spool:
    """Columns in a temporary file, so that memory does not grow with the column count."""

    def __init__(self) -> None:
        self._file, self._size = TemporaryFile(), 0  # noqa: SIM115

    def append_bytes(self, data: Buffer) -> int:
        """Append `data` and return its offset."""
        offset = self._size
        self._size += self._file.write(data)
        self._file.flush()  # Reads bypass the buffer, which is far larger than most of them.
        return offset

    def read_bytes(self, offset: int, size: int) -> bytes:
        return os.pread(self._file.fileno(), size, offset)

    def read_floats(self, spans: Sequence[tuple[int, int]]) -> Array:
        """Return the floats of all `spans`, which are offsets and sizes in bytes."""
        values, end = np.empty(sum(size for _, size in spans), np.uint8), 0
        for offset, size in spans:
            os.preadv(self._file.fileno(), [values.data[end : (end := end + size)]], offset)
        return values.view(np.float64)

    def close(self) -> None:
        self._file.close()


def scan_columns(
    upload: Upload,
    sheet: Sheet,
    columns: TimeColumns,
    row_filter: RowFilter,
    readers: tuple[TimeLog, ValueReader],
) -> Iterator[tuple[Indices | None, Array]]:
    """Read the whole file, then yield (time log indices, values) for each selected column.

    The indices are None if the column has a value for every time.
    """
    log, reader = readers
    scanner = _TimeScanner(upload, sheet, columns, log, None if sheet.entries else row_filter)
    if sheet.entries:
        is_selected = np.isin(np.arange(len(sheet.header)), reader.columns)
        yield from _scan_entries(sheet.entries(), is_selected, scanner, reader)
        return
    read_count = 1 + max(*columns.used, *row_filter.get_read_columns(), columns.optional_end or 0)
    scanned = (
        (row, pad_cells(decode_cells(cells, read_count), read_count), cells)
        for row, cells in sheet.iter_raw_rows()
    )
    rows = scanner.iter_timed_rows(scanned)
    spool, blocks = Spool(), []
    try:
        row_blocks = batched(rows, max(BLOCK_CELLS // len(sheet.header), 1), strict=False)
        value_blocks = map(partial(reader.read_block, row_filter=row_filter), row_blocks)
        for group in batched(value_blocks, _BLOCKS_PER_WRITE, strict=False):
            block = np.hstack(group)
            blocks.append((spool.append_bytes(block.data), block[0].nbytes))
        scanner.finish_scan()
        for index in range(len(reader.columns)):
            spans = [(offset + index * size, size) for offset, size in blocks]
            yield None, spool.read_floats(spans)
    finally:
        spool.close()


def _scan_entries(
    blocks: Iterable[EntryBlock], is_selected: Mask, scanner: _TimeScanner, reader: ValueReader
) -> Iterator[tuple[Indices, Array]]:
    # Each value's column index, its time index, and the value.
    logs: list[array[Any]] = [array("h"), array("i"), array("d")]
    for block in blocks:
        entries = _select_entries(block, is_selected)
        is_used, time_indices = np.zeros(len(block.rows), bool), np.full(len(block.rows), -1)
        is_used[entries.positions] = True
        times = block.times if is_used.all() else [*compress(block.times, is_used.tolist())]
        time_indices[is_used] = scanner.add_times(block.rows[is_used].tolist(), times)
        cells, indices, positions = entries.select_cells(time_indices[entries.positions] >= 0)
        if cells:
            limits.POINT_VALUES.check_count(len(logs[0]) + len(cells))
            values = reader.read_entries(block.rows[positions], cells, indices)
            for log, numbers in zip(logs, (indices, time_indices[positions], values), strict=True):
                log.frombytes(numbers.astype(log.typecode).tobytes())
    scanner.finish_scan()
    indices, time_indices, values = (np.frombuffer(log, log.typecode) for log in logs)
    order = indices.argsort(kind="stable")  # a radix sort, for 16 bits
    ends = [0, *np.bincount(indices, minlength=len(is_selected)).cumsum().tolist()]
    for index in reader.columns:
        positions = order[ends[index] : ends[index + 1]]
        yield time_indices[positions].astype(np.int64), values[positions]


class _TimeScanner:
    """Adds the times of a table's matching rows to `log`. A pivoted table has no `row_filter`."""

    def __init__(
        self,
        upload: Upload,
        sheet: Sheet,
        columns: TimeColumns,
        log: TimeLog,
        row_filter: RowFilter | None,
    ) -> None:
        self._upload, self._sheet, self._columns = upload, sheet, columns
        self._log, self._row_filter, self._cache = log, row_filter, TimeCache(columns)
        self._accept_row = (
            row_filter.accept_row if row_filter and row_filter.get_read_columns() else None
        )
        self._encoded_times: dict[tuple[str, ...], bytes] = {}
        self._untimed_count, self._last_date = 0, ""
        self._untimed_row: tuple[int, list[str]] | None = None  # a footer, if no data follows

    def add_times(self, rows: list[int], times: Sequence[tuple[str, ...]]) -> Indices:
        """Return each row's index in the log, or -1 if it has no time."""
        start, known = len(self._log), self._encoded_times
        if len(known) > _MAX_CACHED_TIMES:
            known.clear()
        position = 0
        for time in filterfalse(known.__contains__, times):
            position = times.index(time, position)
            known[time] = self._encode_time(rows[position], [*time]) or b""
        encoded = [*map(known.__getitem__, times)]
        if rows and all(encoded) and not self._untimed_row:
            self._upload.row_limit.check_count(start + len(rows))
            self._log.add_rows(rows, b"".join(encoded))
            self._last_date = times[-1][self._columns.date]
            return np.arange(start, len(self._log))
        scanned = ((row, [*time], [*time]) for row, time in zip(rows, times, strict=True))
        timed_rows = [row for row, _, _ in self.iter_timed_rows(scanned)]
        is_timed = np.isin(rows, timed_rows)
        return np.where(is_timed, start + is_timed.cumsum() - 1, -1)

    def _encode_time(self, row: int, cells: list[str]) -> bytes | None:
        """Return the result of `TimeLog.encode_time`.

        It is None if `cells` have no valid time, and b"" if the row filter rejects them.
        """
        encoded = self._cache.get_time(cells)
        times = None if encoded else self._columns.read_time(cells)
        if not (encoded or times):
            return None
        if self._accept_row and not self._accept_row(cells):
            return b""
        if times:
            encoded = self._log.encode_time(row, cells, *times)
            self._cache.add_time(cells, times[1], encoded)
        return encoded

    def iter_timed_rows(self, rows: Iterable[_ScannedRow]) -> Iterator[_ScannedRow]:
        """Yield the matching rows, adding each one's time to the log."""
        columns, log = self._columns, self._log
        row_count, is_split = len(log), len(columns.named) > 1
        for entry in rows:
            row, cells, raw_cells = entry
            # The date is only on each day's first row.
            if is_split and not cells[columns.date].strip():
                cells[columns.date] = self._last_date
            if (encoded := self._encode_time(row, cells)) is None:
                cells = cells + decode_cells(raw_cells)[len(cells) :]
                if self._row_filter and _is_new_table_header(self._sheet, cells):
                    self._upload.warn(Message("second_table_skipped", row=row))
                    return
                self._skip_untimed_row(row, cells)
                continue
            if self._untimed_row:
                raise _make_time_error(*self._untimed_row, columns)
            self._last_date = cells[columns.date]
            if encoded:
                log.add_rows([row], encoded)
                self._upload.row_limit.check_count(row_count := row_count + 1)
                yield entry

    def _skip_untimed_row(self, row: int, cells: list[str]) -> None:
        self._untimed_count += 1
        limits.UNTIMED_ROWS.check_count(self._untimed_count)
        time = "".join(cells[index].strip() for index in self._columns.named[:1])
        if time[:1].isdigit() and (len(drop_blanks(cells)) > 1 or not self._row_filter):
            raise _make_time_error(row, cells, self._columns)
        if any(map(is_number, cells)) and not cells[0].startswith("#"):
            self._untimed_row = self._untimed_row or (row, cells)

    def finish_scan(self) -> None:
        if self._untimed_row:
            self._upload.warn(Message("footer_skipped", row=self._untimed_row[0]))
        if self._row_filter:
            self._row_filter.require_one_series(len(self._log))
        if not len(self._log):
            raise make_file_error(
                "No row has a time that can be read.", "Write times as 2026-07-01 13:00."
            )


def _is_new_table_header(sheet: Sheet, cells: Sequence[str]) -> bool:
    """Return whether `cells` is a different header. A repeated header is only a page break."""
    names = drop_blanks(cells)
    if len(names) < 2 or not is_time_header(names[0]) or any(name[0].isdigit() for name in names):
        return False
    known = [fold_text(header) for header in sheet.header]
    return not all(any(header.startswith(fold_text(name)) for header in known) for name in names)


def _make_time_error(row: int, cells: Sequence[str], columns: TimeColumns) -> InvalidError:
    text = " ".join(cells[index] for index in sorted(columns.named))
    detail = f"Row {row} has {quote_text(text)} where a time should be."
    return make_file_error(
        detail, "Correct or remove it. A time may be written as 2026-07-01 13:00."
    )
