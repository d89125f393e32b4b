"""A format-independent table of text cells, and the detection of its header."""

import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cache, cached_property
from itertools import batched, chain, islice, zip_longest
from operator import itemgetter
from typing import NamedTuple

import numpy as np

from building_models.arrays import Indices
from service.imports import limits
from service.imports.errors import make_choice_error, quote_text
from service.imports.formats.headers import BRACKETED, fold_text, is_time_header, strip_brackets
from service.imports.formats.number_formats import (
    RELIABLE,
    UNRELIABLE,
    is_number,
    is_value,
)
from service.imports.formats.time_formats import detect_numeric_format, is_date_like
from service.imports.formats.unit_spellings import is_unit

_NO_UNIT = ("-", "--", "on/off", "0/1", "bool", "no-units")  # as under a fan's status
SAMPLE_ROWS = 300
_VOTE_STRIDE, _MIN_UNANIMOUS_VOTES = 17, 12  # evenly spaced rows that decide the time column
BLOCK_CELLS = 100_000
BLOCK_ROWS = 1500  # Their strings fit in the processor's cache.
type Row = tuple[int, list[str]]  # its number in the file, and its cells
type Rows = Callable[[], Iterator[Row]]
type Columns = list[Sequence[str]]  # the cells of some rows, by column
type RawCells = bytes | list[str]  # all cells of a row, as its reader gives them
CELL_END, ROW_END = b"\xff", b"\xfe"  # They delimit encoded cells, and never occur in UTF-8.


class EntryBlock(NamedTuple):
    """Some rows of a table whose points have their own times."""

    rows: Indices  # their numbers in the file
    times: Sequence[tuple[str, ...]]  # each row's time cells
    columns: Columns
    indices: Indices  # each cell's index in the pivoted header; broadcasts to (columns, rows)


def pad_cells(cells: list[str], width: int) -> list[str]:
    return cells if len(cells) >= width else cells + [""] * (width - len(cells))


def encode_cells(cells: bytes | Sequence[str]) -> bytes:
    if isinstance(cells, bytes):
        return cells
    if (text := "\0".join(cells)).count("\0") >= len(cells):
        return CELL_END.join([cell.encode(errors="replace") for cell in cells])
    return text.encode(errors="replace").replace(b"\0", CELL_END)


def decode_cells(cells: RawCells, max_count: int | None = None) -> list[str]:
    if not isinstance(cells, bytes):
        return cells[:max_count]
    if max_count is not None:
        return [*map(bytes.decode, cells.split(CELL_END, max_count)[:max_count])]
    if 0 in cells:
        return cells.decode("utf-8", "surrogateescape").split("\udcff")
    return cells.replace(CELL_END, b"\0").decode().split("\0")  # An error handler is slower.


@dataclass(frozen=True)
class RowBlock:
    """Consecutive encoded rows. They are decoded together, which is far faster than one by one."""

    numbers: Indices  # in the file
    cell_counts: Indices
    offsets: Indices  # of each row in `text`, and of the end of the last
    text: bytes  # Each row is followed by `ROW_END`.

    @classmethod
    def from_text(cls, numbers: Indices, cell_counts: Indices, text: bytes) -> RowBlock:
        ends = np.flatnonzero(np.frombuffer(ROW_END + text, np.uint8) == ord(ROW_END))
        return cls(numbers, cell_counts, ends, text)

    def slice_rows(self, start: int, stop: int) -> RowBlock:
        numbers, cell_counts = self.numbers[start:stop], self.cell_counts[start:stop]
        return RowBlock(numbers, cell_counts, self.offsets[start : stop + 1], self.text)

    def split_rows(self) -> list[bytes]:
        starts, ends = self.offsets[:-1].tolist(), (self.offsets[1:] - 1).tolist()
        return [*map(self.text.__getitem__, map(slice, starts, ends, strict=True))]

    def decode_cells(self) -> list[str]:
        """Return the cells of all rows in one list."""
        text = self.text[self.offsets[0] : self.offsets[-1] - 1]
        return decode_cells(text.replace(ROW_END, CELL_END))

    def decode_rows(self) -> Iterator[Row]:
        cells, ends = self.decode_cells(), self.cell_counts.cumsum().tolist()
        rows = map(cells.__getitem__, map(slice, [0, *ends], ends, strict=False))
        return zip(self.numbers.tolist(), rows, strict=True)


@dataclass(frozen=True)
class EncodedRows:
    """`Rows` that are also available encoded, so that plain numbers never become strings."""

    read_blocks: Callable[[], Iterable[RowBlock]]
    skipped_count: int = 0  # of leading rows

    def __call__(self, block_row_count: int = SAMPLE_ROWS) -> Iterator[Row]:
        return chain.from_iterable(map(RowBlock.decode_rows, self.iter_blocks(block_row_count)))

    def iter_blocks(self, max_row_count: int = BLOCK_ROWS) -> Iterator[RowBlock]:
        skipped_count = self.skipped_count
        for block in self.read_blocks():
            for start in range(skipped_count, len(block.numbers), max_row_count):
                yield block.slice_rows(start, start + max_row_count)
            skipped_count = max(skipped_count - len(block.numbers), 0)

    def iter_encoded(self) -> Iterator[tuple[int, bytes]]:
        return chain.from_iterable(
            zip(block.numbers.tolist(), block.split_rows(), strict=True)
            for block in self.iter_blocks()
        )


def read_first_rows(rows: Rows, count: int) -> list[list[str]]:
    """Return the cells of at most `count` rows. Raise at a row that has too many."""
    if isinstance(rows, EncodedRows):  # The CSV parser has checked their widths.
        return [*map(itemgetter(1), islice(rows(count), count))]
    first_rows = []
    for _, cells in islice(rows(), count):
        limits.POINTS.check_count(len(cells) - 1)
        first_rows.append(cells)
    return first_rows


def _skip_rows(rows: Rows, count: int) -> Rows:
    if isinstance(rows, EncodedRows):
        return replace(rows, skipped_count=rows.skipped_count + count)
    return lambda: islice(rows(), count, None)


@dataclass
class Sheet:
    header: list[str]
    rows: Rows
    name: str = ""
    notes: dict[str, str] = field(default_factory=dict)  # the metadata around the table
    aliases: dict[str, int] = field(default_factory=dict)
    delimiter: str = ""
    preamble: Sequence[list[str]] = ()  # the raw lines above the header
    value_index: int | None = None  # for formats with a single column of interval values
    # Set if each column has its own times. `rows` is then only a sample.
    entries: Callable[[], Iterator[EntryBlock]] | None = None
    files: dict[int, str] = field(default_factory=dict)  # of a zip's columns that omit their file
    max_row_count: int = 0  # an upper bound, or 0 if none is known

    def iter_raw_rows(self) -> Iterator[tuple[int, RawCells]]:
        return self.rows.iter_encoded() if isinstance(self.rows, EncodedRows) else self.rows()

    def iter_padded_rows(self) -> Iterator[Row]:
        width = len(self.header)
        for row, cells in self.rows():
            yield row, pad_cells(cells, width)

    def iter_blocks(self, max_row_count: int = 0) -> Iterator[tuple[Indices, Columns]]:
        """Yield the row numbers and the cells of each block of rows, as wide as the header."""
        width = len(self.header)
        row_count = max_row_count or min(BLOCK_ROWS, BLOCK_CELLS // width)
        if not isinstance(self.rows, EncodedRows):
            yield from map(self._transpose_rows, batched(self.rows(), row_count, strict=False))
            return
        for block in self.rows.iter_blocks(row_count):
            if (block.cell_counts == width).all():
                cells = block.decode_cells()
                yield block.numbers, [cells[index::width] for index in range(width)]
            else:
                yield self._transpose_rows(block.decode_rows())

    def _transpose_rows(self, rows: Iterable[Row]) -> tuple[Indices, Columns]:
        numbers, table = zip(*rows, strict=True)
        columns = zip_longest(self.header, *table, fillvalue="")
        return np.array(numbers), [column[1:] for column in islice(columns, len(self.header))]

    @cached_property
    def sample_columns(self) -> Columns:
        """The stripped cells of the first rows."""
        columns: list[list[str]] = [[] for _ in self.header]
        for _, block in self.iter_blocks(SAMPLE_ROWS) if columns else ():
            for column, cells in zip(columns, block, strict=True):
                column += cells
            if len(columns[0]) >= SAMPLE_ROWS:
                break
        return [_strip_cells(column[:SAMPLE_ROWS]) for column in columns]

    @cached_property
    def sample(self) -> list[Sequence[str]]:
        """The rows of `sample_columns`."""
        return [*zip(*self.sample_columns, strict=True)]

    @cached_property
    def date_forms(self) -> dict[int, str | None]:
        """The columns that may hold dates, with the format of any that are plain numbers."""
        forms = {}
        for index, column in enumerate(self.sample_columns):
            cells = select_data_cells(column, 20)
            form = detect_numeric_format(cells) and detect_numeric_format(select_data_cells(column))
            if form or 2 * sum(map(is_date_like, cells)) > len(cells):
                forms[index] = form
        return forms

    @cached_property
    def aliases_by_index(self) -> dict[int, list[str]]:
        aliases: dict[int, list[str]] = {}
        for alias, index in self.aliases.items():
            aliases.setdefault(index, []).append(alias)
        return aliases

    @cached_property
    def _indices_by_name(self) -> list[dict[str, list[int]]]:
        """Column indices by name, from the strictest matching level to the loosest."""
        levels: list[dict[str, list[int]]] = [{}, {}, {}, {}]
        for index, header in enumerate(self.header):
            bare = fold_text(strip_brackets(header))
            for level, key in zip(levels, (header, fold_text(header), bare), strict=False):
                level.setdefault(key, []).append(index)
            for dot in re.finditer(r"\.", bare[:300]):
                levels[3].setdefault(bare[dot.end() :], []).append(index)
        for alias, index in self.aliases.items():
            levels[1].setdefault(fold_text(alias), [index])
        return levels

    def match_columns(self, name: str) -> list[int]:
        name = name.strip().replace("[]", "")
        for level in self._indices_by_name:
            if indices := level.get(name) or level.get(fold_text(name)):
                return indices
        position = re.fullmatch(r"(?:field |column )?(\d{1,5})(?: \(.*\))?", fold_text(name))
        return (
            [int(position[1]) - 1] if position and 0 < int(position[1]) <= len(self.header) else []
        )

    def find_column(self, name: str, option: str) -> int:
        indices = self.match_columns(name)
        if len(indices) > 1:
            detail = f"{len(indices)} columns are called {quote_text(name)}."
            raise make_choice_error(option, detail, self.get_column_names(indices))
        if not indices:
            detail = f"The file has no column {quote_text(name)}."
            raise make_choice_error(option, detail, self.get_column_names(range(len(self.header))))
        return indices[0]

    def get_column_names(self, columns: Iterable[int]) -> list[str]:
        """Return names that `find_column` accepts, by position where a header is ambiguous."""
        return [
            name if name and self.match_columns(name) == [index] else f"column {index + 1} ({name})"
            for index in columns
            for name in [self.header[index]]
        ]


def _strip_cells(cells: list[str]) -> list[str]:
    if (stripped := [*map(str.strip, cells)]) == cells:
        return cells
    # `str.strip` returns a plain `str` for a `NumericCell`.
    return [cell if cell == text else text for cell, text in zip(cells, stripped, strict=True)]


def select_data_cells(cells: Sequence[str], max_count: int | None = None) -> list[str]:
    """Return the stripped `cells` that have text, without non-numeric rows such as footers."""
    numeric_cells = (cell for cell in cells if cell and cell[0].isdigit())
    return [*islice(numeric_cells, max_count)] or [*filter(None, cells)][:max_count]


def drop_blanks(cells: Sequence[str]) -> list[str]:
    return [cell.strip() for cell in cells if cell.strip()]


def find_date_index(cells: Sequence[str]) -> int | None:
    """Return the index of the date in a row that has a date and a value, or None."""
    for index, cell in enumerate(cells):
        if is_date_like(cell):
            return index if any(map(is_value, chain(cells[index + 1 :], cells[:index]))) else None
    return None


def find_time_series_sheet(rows: Rows, name: str = "", delimiter: str = "") -> Sheet | None:
    """Return the time series table below any titles and metadata, or None."""
    top = read_first_rows(rows, 10 * SAMPLE_ROWS // 3)
    start = _find_first_dated_row(top) or _find_row_under_time_header(top)
    if start is None:
        return None
    first, time_index = start
    while first and _is_data(top[first - 1], time_index):
        first -= 1
    above = first - 1
    while above >= 0 and len(top[above]) < 2:  # a rule, or a line of remarks
        above -= 1
    if above < 0:
        sample = top[first : first + SAMPLE_ROWS]
        header = [_generate_header(sample, index) for index in range(len(top[first]))]
    elif above and _is_units_row(top[above], top[above - 1], time_index):
        above -= 1
        header = append_units(top[above], top[above + 1])
    elif above and len(set(drop_blanks(top[above]))) < len(drop_blanks(top[above])) > 2 <= len(
        drop_blanks(top[above - 1])
    ):
        above -= 1
        header = _merge_title_row(top[above], top[above + 1])
    else:
        header = [cell.strip() for cell in top[above]]
    notes = _parse_notes(preamble := top[: max(above, 0)])
    sheet = Sheet(header, _skip_rows(rows, first), name, notes, {}, delimiter, preamble)
    for index, column_name in enumerate(header):
        if legend := notes.get(column_name):  # A key above the table gives the column's full name.
            sheet.aliases |= {legend: index, f"{column_name} ({legend})": index}
    return sheet


def _generate_header(rows: Sequence[list[str]], index: int) -> str:
    """Return a name for a column with no header, with its role if its cells are text."""
    cells = {row[index].strip() for row in rows if index < len(row)} - {""}
    if not cells or any(
        is_value(cell) or (cell[0].isdigit() and is_date_like(cell)) or ":" in cell[:3]
        for cell in cells
    ):
        return f"column {index + 1}"
    if all(RELIABLE.search(cell) or UNRELIABLE.search(cell) for cell in cells):
        return f"column {index + 1} (status)"
    return f"column {index + 1} ({'unit' if all(map(is_unit, cells)) else 'name'})"


def _merge_title_row(titles: Sequence[str], names: Sequence[str]) -> list[str]:
    """Prefix repeated names, such as Value, with the title above their group."""
    header, title = [], ""
    for above, name in zip([*titles, *[""] * len(names)], names, strict=False):
        title = above.strip() or title
        is_unchanged = is_time_header(name) or not title
        units = BRACKETED.findall(name) if fold_text(strip_brackets(name)) == "value" else None
        named = f"{title} {name.strip()}" if units is None else append_units([title], units)[0]
        header.append(name.strip() if is_unchanged else named)
    return header


def _find_first_dated_row(top: Sequence[list[str]]) -> tuple[int, int] | None:
    """Return the indices of the first row with a date in the usual column, and of that column."""
    get_date_index = cache(lambda row_index: find_date_index(top[row_index]))

    def count_shapes(stride: int) -> Counter[tuple[int, int]]:
        shapes = ((get_date_index(row), len(top[row])) for row in range(0, len(top), stride))
        return Counter((index, width) for index, width in shapes if index is not None)

    shapes = count_shapes(_VOTE_STRIDE)
    if len(shapes) != 1 or shapes.total() < _MIN_UNANIMOUS_VOTES:
        shapes = count_shapes(1)
    if not shapes:
        return None
    time_index = shapes.most_common(1)[0][0][0]
    first = next(row for row in range(len(top)) if get_date_index(row) == time_index)
    numeric_start = _find_row_under_time_header(top) if shapes.total() == 1 else None
    if numeric_start and numeric_start[0] > first:
        return numeric_start  # The one date was in the metadata.
    return first, time_index


def _find_row_under_time_header(top: Sequence[list[str]]) -> tuple[int, int] | None:
    """Return (row, time column) indices where times are numbers or first rows lack values."""
    start = None
    for index, cells in enumerate(top[:-1]):
        time_index = next(
            (time_index for time_index, cell in enumerate(cells) if is_time_header(cell)), None
        )
        if (
            time_index is not None
            and len(drop_blanks(cells)) > 1
            and not any(map(is_date_like, cells))
        ):
            for below in (index + 1, index + 2):
                row = top[below] if below < len(top) else []
                if len(row) > time_index and (
                    is_number(row[time_index]) or is_date_like(row[time_index])
                ):
                    start = (below, time_index)
                    break
            if start and len(top) > start[0] + 1 and _is_data(top[start[0] + 1], start[1]):
                break
    return start


def _is_data(cells: Sequence[str], time_index: int) -> bool:
    """A row with an invalid time counts as data, so that it is rejected and not skipped."""
    time = cells[time_index].strip() if len(cells) > time_index else ""
    if is_date_like(time):
        return len(cells) > 1 and not cells[0].strip().endswith(":")
    numbers = sum(map(is_number, cells))
    return (
        bool(time)
        and not any(map(is_time_header, cells))
        and 2 * numbers >= len(drop_blanks(cells))
    )


def _is_units_row(cells: Sequence[str], above: Sequence[str], time_index: int) -> bool:
    others = drop_blanks([cell for index, cell in enumerate(cells) if index != time_index])
    if not others or len(drop_blanks(above)) < len(others) or len(above) < 2:
        return False
    is_header = any(map(is_time_header, cells)) and not any(map(is_time_header, above))
    units = [cell for cell in others if fold_text(cell) not in _NO_UNIT]
    return not is_header and 2 * sum(map(is_unit, units)) >= len(units)


def append_units(names: Sequence[str], units: Sequence[str]) -> list[str]:
    padded = [unit.strip().strip("()[]") for unit in units] + [""] * len(names)
    pairs = zip(names, padded, strict=False)
    return [f"{name.strip()} ({unit})" if unit else name.strip() for name, unit in pairs]


def _parse_notes(lines: Sequence[list[str]]) -> dict[str, str]:
    """Parse metadata written as 'key: value', a pair of cells, or a row of keys over values."""
    notes: dict[str, str] = {}
    for cells, below in zip(lines, [*lines[1:], []], strict=False):
        texts = drop_blanks(cells)
        if len(texts) > 2 and len(below) == len(cells) and not texts[0].endswith(":"):
            notes |= {key.strip(): value.strip() for key, value in zip(cells, below, strict=True)}
        elif len(texts) > 1:
            notes[texts[0].strip("#: ")] = texts[1]
        else:
            key, *value = re.split("[:=]|  +", texts[0], maxsplit=1)
            notes[key.strip("# ")] = "".join(value).strip()
    return notes
