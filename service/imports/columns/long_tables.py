"""Pivots points that have their own timestamps into a table with one column per point.

The input has a row per point and time, a time column per point, or a file per point.
"""

import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cache, partial
from itertools import compress, filterfalse, islice, zip_longest
from typing import NamedTuple

import numpy as np

from building_models.arrays import Indices
from service.imports import limits
from service.imports.columns.row_filter import RowFilter
from service.imports.errors import make_file_error, quote_text
from service.imports.formats.headers import BRACKETED, fold_text, normalize_header, strip_brackets
from service.imports.formats.number_formats import is_missing, is_value
from service.imports.formats.sheet import (
    SAMPLE_ROWS,
    Columns,
    EntryBlock,
    Row,
    Sheet,
)
from service.imports.formats.unit_spellings import is_unit
from service.imports.timestamps.time_columns import (
    TimeColumns,
    find_point_time_columns,
    find_time_candidates,
    find_time_columns,
)
from service.points.names import is_full_name

_GENERIC_NAME = re.compile(
    r"((present|trend|sample) )?(value|val|reading|wert|v|data|column)?( ?\d+)?"
)

_NAME_HEADER = re.compile(
    r"(^| )(name|point|tag|object|sensor|series|variable|metric|trend|log|path|source|entity)"
    r"( ?(id|name|path|reference))?$"
)
_VALUE_HEADER = re.compile(r"(^| )(value|val|reading|wert)$")


class _LogBlock(NamedTuple):
    rows: Indices
    times: Sequence[tuple[str, ...]]
    columns: Columns  # of values
    names: Sequence[str]  # each column's point, or each row's if `is_long`
    unit_columns: Columns
    is_long: bool


def _iter_log_blocks(
    sheet: Sheet,
    selection: RowFilter,
    time_indices: Sequence[int],
    value_indices: Sequence[int],
    names: Sequence[str] | int,
    units: Sequence[str],
    qualify_name: Callable[[str], str],
    is_sample: bool,
) -> Iterator[_LogBlock]:
    """`names` are the value columns' points, or the index of the column that names each row's.

    `units` apply if the rows state none. `is_sample` ends it once every point has a full sample.
    """
    ends_early, row_count = is_sample and not isinstance(names, int), 0
    blocks: Iterable[tuple[Indices, Columns]] = _iter_matching_blocks(sheet, selection)
    if ends_early and not selection.has_filters:  # A sample's row numbers are not used.
        blocks = [(np.arange(len(sheet.sample_columns[0])), sheet.sample_columns)]
    for rows, columns in blocks:
        if isinstance(names, int):
            labels = {cell: cell.strip() for cell in set(columns[names])}
            name_by_cell = {
                cell: "" if label in ("", sheet.header[names]) else qualify_name(label)
                for cell, label in labels.items()
            }
            row_names = [*map(name_by_cell.__getitem__, columns[names])]
            rows, columns = _select_block_rows(rows, columns, row_names)
        yield _LogBlock(
            rows,
            [*zip(*(columns[index] for index in time_indices), strict=True)],
            [selection.get_valid_column(columns, index) for index in value_indices],
            [*filter(None, row_names)] if isinstance(names, int) else names,
            [columns[index] for index in selection.unit_columns]
            or [[unit] * len(rows) for unit in units],
            is_long=isinstance(names, int),
        )
        if ends_early and (row_count := row_count + len(rows)) >= SAMPLE_ROWS:
            return


def _iter_matching_blocks(sheet: Sheet, selection: RowFilter) -> Iterator[tuple[Indices, Columns]]:
    for rows, columns in sheet.iter_blocks():
        matches = map(selection.matches_row, zip(*columns, strict=True))
        yield _select_block_rows(rows, columns, [*matches] if selection.has_filters else [])


def _select_block_rows(
    rows: Indices, columns: Columns, mask: Sequence[object]
) -> tuple[Indices, Columns]:
    if all(mask):
        return rows, columns
    return rows[[*map(bool, mask)]], [[*compress(column, mask)] for column in columns]


def _pivot_points(
    template: Sheet, time_header: list[str], iter_log: Callable[[bool], Iterator[_LogBlock]]
) -> Sheet:
    """The argument of `iter_log` is true if only each point's first rows are needed."""
    index_by_key: dict[str, int] = {}
    index_by_name: dict[str, int] = {}
    header, aliases = list(time_header), {}
    times: dict[tuple[str, ...], None] = {}
    samples: list[list[str]] = []
    sample_by_name: dict[str, list[str]] = {}

    def add_point(name: str, block: _LogBlock, row_index: int) -> list[str]:
        """Return the sample of the point, which an earlier spelling of `name` may have added."""
        if (key := fold_text(name)) not in index_by_key:
            limits.POINTS.check_count(len(index_by_key) + 1)
            index_by_key[key] = aliases[name] = len(header)
            unit = " ".join(column[row_index].strip() for column in block.unit_columns).strip()
            header.append(f"{name} ({unit})" if unit else name)
            samples.append([])
        index_by_name[name] = index_by_key[key]
        return sample_by_name.setdefault(name, samples[index_by_key[key] - len(time_header)])

    for block in iter_log(True):
        new_times = filterfalse(times.__contains__, block.times)
        for time in islice(new_times, SAMPLE_ROWS - len(times)):
            times[time] = None
        unfilled = {
            name for name in set(block.names) if len(sample_by_name.get(name, ())) < SAMPLE_ROWS
        }
        is_unfilled = map(unfilled.__contains__, block.names) if unfilled and block.times else ()
        for position, name in compress(enumerate(block.names), is_unfilled):
            sample = sample_by_name.get(name) or add_point(name, block, position * block.is_long)
            if not block.is_long:
                sample += block.columns[position][:SAMPLE_ROWS]
            elif len(sample) < SAMPLE_ROWS:
                sample.append(block.columns[0][position])

    def iter_entries() -> Iterator[EntryBlock]:
        for block in (block for block in iter_log(False) if block.times):
            indices = np.fromiter(map(index_by_name.__getitem__, block.names), np.int64)
            shape = (1, -1) if block.is_long else (-1, 1)
            yield EntryBlock(block.rows, block.times, block.columns, indices.reshape(shape))

    # Sample rows for type detection only: values are not aligned with their times.
    def iter_rows() -> Iterator[Row]:
        rows = islice(zip_longest(*zip(*times, strict=True), *samples, fillvalue=""), len(times))
        return enumerate(map(list, rows), 1)

    return replace(template, header=header, rows=iter_rows, aliases=aliases, entries=iter_entries)


def pivot_by_names(
    sheet: Sheet, columns: TimeColumns, names_in: str, values_in: str, where: Sequence[str]
) -> Sheet:
    name_index, value_index = (
        sheet.find_column(names_in, "names_in"),
        sheet.find_column(values_in, "values_in"),
    )
    time_indices = sorted(columns.used)
    selection = RowFilter(sheet, where, {*time_indices, name_index, value_index})

    units = _find_units(sheet.header[value_index])
    iter_log = partial(
        _iter_log_blocks, sheet, selection, time_indices, [value_index], name_index, units, str
    )
    return _pivot_points(sheet, [sheet.header[index] for index in time_indices], iter_log)


def pivot_time_columns(sheet: Sheet, where: Sequence[str]) -> Sheet:
    """Pivot a table with a time column per point. Return any other table unchanged."""
    time_indices = find_point_time_columns(sheet)
    points = {
        column: max(index for index in time_indices if index < column)
        for column in (_find_value_columns(sheet, time_indices) if time_indices else [])
        if column > time_indices[0]
    }
    if len(time_indices) < 2 or set(points.values()) != set(time_indices):
        return sheet
    repeats, selection = Counter(sheet.header), RowFilter(sheet, where, {*time_indices, *points})
    names = {column: sheet.header[column] for column in points}
    for column, time_index in points.items():
        if repeats[names[column]] > 1:
            is_named = repeats[sheet.header[time_index]] == 1
            prefix = sheet.header[time_index] if is_named else f"column {column + 1}"
            names[column] = f"{prefix} {names[column]}"

    def iter_log(_: bool) -> Iterator[_LogBlock]:
        for rows, columns in _iter_matching_blocks(sheet, selection):
            for index, time_index in points.items():
                pairs = zip(columns[time_index], columns[index], strict=True)
                has_text = [time.strip() or cell.strip() for time, cell in pairs]
                pair = [columns[time_index], selection.get_valid_column(columns, index)]
                point_rows, (times, cells) = _select_block_rows(rows, pair, has_text)
                yield _LogBlock(point_rows, [*zip(times)], [cells], [names[index]], [], False)

    return _pivot_points(sheet, [sheet.header[time_indices[0]]], iter_log)


def join_files(sheets: Mapping[str, Sheet], time_column: str | None, where: Sequence[str]) -> Sheet:
    """Join a zip's tables. A point's name takes its file's name unless it is unambiguous alone."""
    columns = {file: find_time_columns(sheet, time_column) for file, sheet in sheets.items()}
    time_indices = {file: sorted(columns[file].used) for file in sheets}
    first, template = next(iter(sheets.items()))
    for file, sheet in sheets.items():
        if len(time_indices[file]) != len(time_indices[first]) or sheet.entries:
            detail = f"{quote_text(file)} gives its times in another way than {quote_text(first)}."
            raise make_file_error(detail, "Send them one by one.")
    values = {
        file: _find_value_columns(sheet, time_indices[file]) for file, sheet in sheets.items()
    }
    name_columns: dict[str, int] = {}  # of the files whose rows name their points
    labels: dict[str, list[str]] = {}  # each file's point names
    for file, sheet in sheets.items():
        legends = {index: name for name, index in reversed(sheet.aliases.items())}
        labels[file] = [legends.get(index, sheet.header[index]) for index in values[file]]
        name_indices, value_indices = find_long_columns(sheet, columns[file])
        if len(name_indices) == len(value_indices) == 1 and sheet.value_index is None:
            names = sorted(set(sheet.sample_columns[name_indices[0]]) - {""})
            if len(names) > 1 or any(map(is_full_name, names)):
                name_columns[file], values[file], labels[file] = *name_indices, value_indices, names
    repeats = Counter(label for file in sheets for label in labels[file])
    starts = {
        file: (
            *labels[file],
            *(cell for index in time_indices[file] for cell in sheet.sample_columns[index][:1]),
        )
        for file, sheet in sheets.items()
    }
    start_counts = Counter(starts.values())
    # Files with the same full names and other times are periods of one export, such as months,
    # unless they are named after equipment.
    self_contained = {
        file
        for file in sheets
        if start_counts[starts[file]] == 1 and any(map(is_full_name, labels[file]))
        if not is_full_name(f"{file} temp")
    }

    def qualify_name(file: str, label: str) -> str:
        if _GENERIC_NAME.fullmatch(normalize_header(strip_brackets(label))) or is_unit(label):
            if len(labels[file]) == 1:
                return " ".join([file, *(f"({unit})" for unit in _find_units(label))])
        elif repeats[label] <= 1 or file in self_contained:
            return label
        return f"{file} {label}"

    selections = {
        file: RowFilter(sheet, where, {*time_indices[file], *values[file]})
        for file, sheet in sheets.items()
    }

    def iter_log(is_sample: bool) -> Iterator[_LogBlock]:
        for file, sheet in sheets.items():
            qualify = cache(partial(qualify_name, file))
            notes = sheet.notes.items()
            units = [text for key, text in notes if normalize_header(key) in ("unit", "units")]
            if file in name_columns:
                units = _find_units(sheet.header[values[file][0]]) or units
            names = name_columns.get(file, [*map(qualify, labels[file])])
            yield from _iter_log_blocks(
                sheet,
                selections[file],
                time_indices[file],
                values[file],
                names,
                units,
                qualify,
                is_sample,
            )

    time_header = [template.header[index] for index in time_indices[first]]
    table = _pivot_points(replace(template, value_index=None, files={}), time_header, iter_log)
    for file, sheet in sheets.items():
        headers = [sheet.header[index] for index in values[file]]
        is_single = len(labels[file]) == 1
        for label, header in zip(labels[file], headers, strict=False):
            if (index := table.aliases.get(name := qualify_name(file, label))) is not None:
                # A mapping may also name a point by its file and header, or by its file alone.
                for alias in (f"{file} {header}", qualify_name(file, header))[: 1 + is_single]:
                    table.aliases.setdefault(alias, index)
                if name == label and (
                    is_full_name(f"{file} {label}")
                    or any(qualify_name(file, label) != label for label in labels[file])
                ):
                    table.files[index] = file
    return table


def _find_units(header: str) -> list[str]:
    return [header] if is_unit(header) else list(filter(is_unit, BRACKETED.findall(header)))


def find_value_candidates(sheet: Sheet, columns: TimeColumns) -> list[int]:
    """Return the indices of the columns that have a header and hold no times."""
    time_indices = {other.date for other in find_time_candidates(sheet) if not other.form}
    time_indices.update(columns.used)
    return [
        index for index, header in enumerate(sheet.header) if header and index not in time_indices
    ]


def is_text_column(sheet: Sheet, index: int) -> bool:
    """Return whether column `at` describes its row, as a site or a status does."""
    cells = set(sheet.sample_columns[index])
    is_plain = not re.search(r"\d", re.sub(r"^column \d+", "", sheet.header[index]))
    return is_plain and not any(map(is_value, cells)) and not all(map(is_missing, cells))


def find_long_columns(sheet: Sheet, columns: TimeColumns) -> tuple[list[int], list[int]]:
    """Return the columns that could hold the points' names, and those for their values."""
    candidates = find_value_candidates(sheet, columns)
    texts = [index for index in candidates if is_text_column(sheet, index)]
    numbers = [index for index in candidates if index not in texts]
    # Of a controller's name and a point's, the point's varies more.
    distinct_counts = {
        index: len(set(sheet.sample_columns[index]))
        for index in texts
        if _NAME_HEADER.search(normalize_header(sheet.header[index]))
    }
    max_count = max(distinct_counts.values(), default=0)
    names = [index for index, count in distinct_counts.items() if count == max_count]
    values = [
        index for index in candidates if _VALUE_HEADER.search(normalize_header(sheet.header[index]))
    ]
    return names, values or (numbers if len(numbers) == 1 else [])


def _find_value_columns(sheet: Sheet, time_indices: Sequence[int]) -> list[int]:
    def has_values(index: int) -> bool:
        cells = [*islice(filterfalse(is_missing, sheet.sample_columns[index]), 20)]
        is_metadata = re.search(
            r"(^| )(id|index|no|row|flags?|quality)$", normalize_header(sheet.header[index])
        )
        return not is_metadata and 2 * sum(map(is_value, cells)) > len(cells)

    if sheet.value_index is not None:
        return [sheet.value_index]
    indices = range(len(sheet.header))
    return [index for index in indices if index not in time_indices and has_values(index)]
