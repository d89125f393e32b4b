"""Filters rows by the `where` option, and detects files that need it."""

import re
from collections.abc import Collection, Sequence

from building_models.documents.measurement import READING_FIELDS
from service.core.errors import InvalidError
from service.imports.errors import (
    format_list,
    make_choice_error,
    make_file_error,
    make_option_error,
    quote_text,
)
from service.imports.formats.headers import fold_text, normalize_header, strip_brackets
from service.imports.formats.number_formats import UNRELIABLE, is_number, is_value, read_state
from service.imports.formats.sheet import Columns, Sheet
from service.imports.formats.time_formats import is_date_like

_LABEL = re.compile(
    r"(^| )(name|point|tag|zone|room|node|region|area|location|site|station|sensor|device|meter|"
    r"object|series|variable|metric|parameter|entity|channel|datapoint|trend|nmi|suffix)"
    r"( ?(id|name|code))?$"
)
_UNIT = re.compile(r"(^| )(units?|uom|einheit|currency)( code| of measure(ment)?)?$")
_STATUS = re.compile(r"(^| )(status|quality|reliability)( \d+)?$")
_STATE_HEADER = re.compile(
    "|".join(row.header_pattern for row in READING_FIELDS.values() if row.is_flag)
)
_MAX_LABELS = 2000
ANY = "*"


class RowFilter:
    def __init__(self, sheet: Sheet, where: Sequence[str], used_columns: Collection[int]) -> None:
        self._sheet = sheet
        self._filters = dict(_read_filter(sheet, text) for text in where)
        self._rejected: dict[int, dict[str, None]] = {index: {} for index in self._filters}
        self._other_columns = [
            index for index in range(len(sheet.header)) if index not in used_columns
        ]
        names = {index: normalize_header(sheet.header[index]) for index in self._other_columns}
        self._labels = [
            index for index, name in names.items()
            if _LABEL.search(name) and index not in self._filters and self._is_label(index)
        ]  # fmt: skip
        self.unit_columns = [index for index, name in names.items() if _UNIT.search(name)]
        self.statuses = self._find_status_columns(used_columns)
        self.labels_by_column: dict[int, dict[str, None]] = {
            index: {} for index in self._labels + self.unit_columns
        }

    @property
    def has_filters(self) -> bool:
        return any(expected != ANY for expected in self._filters.values())

    def get_read_columns(self) -> list[int]:
        """Return the indices of the cells that `accept_row` reads."""
        return [*self._filters, *self.labels_by_column]

    def get_labels(self) -> list[str]:
        """Return the labels and units of the rows that were kept."""
        labels = (text for texts in self.labels_by_column.values() for text in texts)
        return [*self._filters.values(), *labels]

    def _find_status_columns(self, used_columns: Collection[int]) -> dict[int, int]:
        """Map each of `used_columns` to the index of its quality status column, if it has one."""
        names = [normalize_header(header) for header in self._sheet.header]
        status_columns = [
            index
            for index, name in enumerate(names)
            if _STATUS.search(name) and not self._is_point(index)
        ]
        owners = {_STATUS.sub("", names[index]): index for index in status_columns}
        points = [normalize_header(strip_brackets(header)) for header in self._sheet.header]
        if len(status_columns) == 1 and not owners.keys() & set(points) - {""}:
            return {
                index: status_columns[0] for index in used_columns if index != status_columns[0]
            }
        # Unmatched status columns are all on the same side of their points.
        previous = [row[index - 1] for index in status_columns for row in self._sheet.sample[:1]]
        side = 1 if previous and is_value(previous[0]) else -1
        named = {
            index: owners.get(points[index]) if len(owners) == len(status_columns) else None
            for index in used_columns
        }
        unassigned = set(status_columns) - set(named.values())
        return {
            index: index + side if status_index is None else status_index
            for index, status_index in named.items()
            if status_index != index and (status_index is not None or index + side in unassigned)
        }

    def _is_point(self, index: int) -> bool:
        """Return whether a column such as 'Fan status' holds readings rather than row labels."""
        is_named = _STATE_HEADER.search(normalize_header(self._sheet.header[index]))
        return bool(is_named) and any(
            read_state(row[index]) is not None for row in self._sheet.sample
        )

    def _is_label(self, index: int) -> bool:
        cells = [row[index] for row in self._sheet.sample if row[index]]
        if self._is_point(index):
            return False
        is_id = normalize_header(self._sheet.header[index]).endswith("id")
        return len(set(cells)) < len(cells) and (is_id or not any(is_number(c) for c in cells[:20]))

    def matches_row(self, cells: Sequence[str]) -> bool:
        for index, expected in self._filters.items():
            if expected != ANY and fold_text(cells[index]) != expected:
                _record_label(self._rejected[index], cells[index])
                return False
        return True

    def accept_row(self, cells: Sequence[str]) -> bool:
        """Return `matches_row(cells)`, and record a matching row's labels and units."""
        if is_match := self.matches_row(cells):
            for index, labels in self.labels_by_column.items():
                _record_label(labels, cells[index])
        return is_match

    def get_valid_column(self, columns: Columns, index: int) -> Sequence[str]:
        """Return `columns[index]`, with "" where its status column marks a cell as unreliable."""
        statuses = columns[self.statuses[index]] if index in self.statuses else ()
        if not (unreliable := set(filter(UNRELIABLE.search, set(statuses)))):
            return columns[index]
        pairs = zip(columns[index], statuses, strict=True)
        return ["" if status in unreliable else cell for cell, status in pairs]

    def require_one_series(self, row_count: int) -> None:
        """Raise if no row matched, or if the rows have several labels.

        Duplicate times do not suffice as a check, since points may log at different times.
        """
        for index, rejected in self._rejected.items():
            if rejected and not row_count:
                name = self._sheet.header[index]
                detail = f"No row has {quote_text(self._filters[index])} under {quote_text(name)}."
                raise make_choice_error("where", detail, [f"{name}:{label}" for label in rejected])
        for index in self._labels:
            if len(self.labels_by_column[index]) > 1:
                name, labels = self._sheet.header[index], self.labels_by_column[index]
                detail = (
                    f"The file has several series: {quote_text(name)} is {format_list(labels, 5)}."
                )
                filters = [f"{name}:{label}" for label in labels]
                raise make_choice_error(
                    "where", detail, filters, f". If they are one, give {name}:{ANY}"
                )

    def make_duplicate_error(self, detail: str, may_be_clock_change: bool) -> InvalidError:
        """Return the error for two values at one time, with filters that may separate them."""
        sample, filters = [row for row in self._sheet.sample if self.matches_row(row)], []
        for index in [] if self._sheet.entries else self._other_columns:
            cells = list(dict.fromkeys(row[index] for row in sample))
            repeats = 2 * len(cells) <= len(sample) and all(cell.isdecimal() for cell in cells)
            if (
                len(cells) > 1
                and (repeats or not is_number(cells[0]))
                and not is_date_like(cells[0])
            ):
                filters += [f"{self._sheet.header[index]}:{cell}" for cell in cells]
        if filters:
            return make_choice_error("where", detail, filters, ". Or remove one of the rows")
        if may_be_clock_change:
            remedy = (
                "Remove one of the rows. If the file's clock goes back then, give its `timezone`."
            )
            return InvalidError(detail, remedy=remedy, field="timezone")
        return make_file_error(
            detail, "Keep one row for each time. Dates need a time of day, or an hour."
        )


def _record_label(labels: dict[str, None], cell: str) -> None:
    if len(labels) < _MAX_LABELS and (text := cell.strip()):
        labels[text] = None


def _read_filter(sheet: Sheet, text: str) -> tuple[int, str]:
    """Parse COLUMN:VALUE into an index and a value. Both parts may contain colons."""
    splits = [(text[: colon.start()], text[colon.end() :]) for colon in re.finditer(":", text)]
    if not splits:
        raise make_option_error("where", f"{quote_text(text)} has no colon.", "COLUMN:VALUE")
    name, value = next((split for split in splits if sheet.match_columns(split[0])), splits[0])
    return sheet.find_column(name, "where"), fold_text(value)
