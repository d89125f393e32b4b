"""The tables inside a JSON document, with columns named by dotted paths."""

import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import chain
from json import JSONDecodeError, loads
from typing import Any

from service.imports import limits
from service.imports.errors import make_file_error
from service.imports.formats.number_formats import NumericCell
from service.imports.formats.sheet import Row, Sheet
from service.imports.formats.time_formats import detect_numeric_format, is_date_like
from service.imports.formats.upload import Upload

type Record = dict[str, Any]  # JSON scalars, which become cells only when they are read
_HAYSTACK_KIND = re.compile(r"[nt]:-?\d")  # as in "n:72.1 °F"
_MAX_DEPTH = 30
_CONTAINERS = frozenset((dict, list))


def read_json_sheets(upload: Upload, text: str) -> list[Sheet]:
    """Return a sheet per list of records, set of parallel arrays, or object keyed by time."""
    collector = _TableCollector(upload)
    scalars = collector.collect_record(parse_json(text), "", {}, 0)
    notes = {path: _format_cell(value) for path, value in scalars.items()}
    sheets = []
    tables = {key: table for key, table in collector.tables.items() if table.header}
    limits.POINTS.check_count(min((len(table.header) - 1 for table in tables.values()), default=0))
    for (path, _), table in tables.items():
        upload.check_size("The table in this JSON", len(table.header) * table.row_count)
        if len(table.header) - 1 <= limits.POINTS.max_count:
            sheet = Sheet([*table.header], table.iter_rows, path, notes)
            sheets.append(replace(sheet, max_row_count=table.row_count))
    return sheets


def parse_json(text: str) -> Any:
    limits.JSON_CONTAINERS.check_count(text.count("{") + text.count("["))
    try:
        return loads(text)
    except JSONDecodeError as error:
        with suppress(ValueError, RecursionError):  # JSON Lines
            return [loads(line) for line in text.splitlines() if line.strip()]
        detail = f"The JSON breaks at line {error.lineno}, column {error.colno}: {error.msg}."
    except ValueError, RecursionError:
        detail = "The JSON is nested too deeply, or has a number that is too long."
    raise make_file_error(detail, "Download it again, or correct it there.")


@dataclass
class _Table:
    """Its records are built only when they are read, so that a refusal needs no pass over them."""

    header: dict[str, None] = field(default_factory=dict)  # an ordered set
    row_count: int = 0
    parts: list[tuple[Callable[[], Iterable[Record]], Record]] = field(default_factory=list)

    def iter_rows(self) -> Iterator[Row]:
        records = (record | inherited for iterate, inherited in self.parts for record in iterate())
        for number, record in enumerate(records, 1):
            if any(cells := [*map(_format_cell, map(record.get, self.header))]):
                yield number, cells


class _TableCollector:
    def __init__(self, upload: Upload) -> None:
        self.tables: dict[tuple[str, int], _Table] = defaultdict(_Table)
        self._upload = upload
        self._cell_count = 0

    def collect_record(self, node: Any, path: str, outer: Record, depth: int) -> Record:
        """Return the scalars of `node`. Its lists become tables that inherit `outer` values."""
        scalars: Record = {}
        lists: dict[str, list[Any]] = {}
        _flatten_node(node, path, scalars, lists, depth)
        inherited = scalars | outer if depth else {}
        arrays: dict[tuple[str, int], dict[str, list[Any]]] = defaultdict(dict)
        for list_path, items in lists.items():
            if _CONTAINERS.isdisjoint(map(type, items)):
                arrays[list_path.rpartition(".")[0], len(items)][list_path] = items
            else:
                self._add_items(items, list_path, inherited, depth + 1)
        for key, columns in arrays.items():
            self._count_cells(key[1] * (len(columns) + len(inherited) + 1))
            self._add_part(key, key[1], columns, partial(_zip_columns, columns), inherited)
        return scalars

    def _add_items(self, items: list[Any], path: str, inherited: Record, depth: int) -> None:
        if depth < _MAX_DEPTH and (keys := _find_flat_keys(items)) is not None:
            self._count_cells(sum(map(len, items)) + len(items) * (len(inherited) + 1))
            paths = {key: _join_path(path, key) for key in keys}
            iterate = partial(_iter_flat_records, items, paths)
            self._add_part((path, 0), len(items), paths.values(), iterate, inherited)
            return
        records = []
        for item in items:
            node = dict(enumerate(item, 1)) if isinstance(item, list) else item
            records.append(self.collect_record(node, path, inherited, depth))
            self._count_cells(len(records[-1]) + len(inherited) + 1)
        self._add_part((path, 0), len(items), chain.from_iterable(records), records.copy, inherited)

    def _add_part(
        self,
        key: tuple[str, int],
        row_count: int,
        paths: Iterable[str],
        iterate: Callable[[], Iterable[Record]],
        inherited: Record,
    ) -> None:
        if row_count:
            table = self.tables[key]
            table.header |= dict.fromkeys(chain(paths, inherited))
            table.row_count += row_count
            table.parts.append((iterate, inherited))

    def _count_cells(self, cell_count: int) -> None:
        self._cell_count += cell_count
        self._upload.check_size("The table in this JSON", 4 * self._cell_count)


def _zip_columns(columns: dict[str, list[Any]]) -> Iterator[Record]:
    return (dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True))


def _iter_flat_records(items: list[Any], paths: dict[Any, str]) -> Iterator[Record]:
    if isinstance(items[0], list):
        return (dict(zip(paths.values(), item, strict=False)) for item in items)
    return ({paths[key]: value for key, value in item.items()} for item in items)


def _join_path(path: str, key: object) -> str:
    name = _format_cell(str(key))
    return f"{path}.{name}" if path else name


def _find_flat_keys(items: list[Any]) -> Iterable[object] | None:
    """Return the keys or positions if all `items` are objects, or all lists, of scalars.

    Return None otherwise, or if a key could be a time.
    """
    kinds = set(map(type, items))
    values = chain.from_iterable(map(dict.values, items) if kinds == {dict} else items)
    if kinds not in ({dict}, {list}) or not _CONTAINERS.isdisjoint(map(type, values)):
        return None
    if kinds == {list}:
        limits.ROWS.check_count(width := max(map(len, items)))
        return range(1, width + 1)
    keys = dict.fromkeys(chain.from_iterable(items))
    return None if any(key[:1].isdigit() for key in keys) else keys


def _flatten_node(
    node: Any, path: str, scalars: Record, lists: dict[str, list[Any]], depth: int
) -> None:
    if depth > _MAX_DEPTH:
        raise make_file_error(
            "The JSON is nested too deeply.", "Send only the part with the series."
        )
    if isinstance(node, list | dict):
        limits.ROWS.check_count(len(node))
    if isinstance(node, list):
        lists[path] = node
    elif not isinstance(node, dict):
        scalars[path] = node
    elif _is_keyed_by_time(node):
        lists[path] = [
            {"time": key, **(value if isinstance(value, dict) else {"value": value})}
            for key, value in node.items()
        ]
    else:
        for key, value in node.items():
            _flatten_node(value, _join_path(path, key), scalars, lists, depth + 1)


def _is_keyed_by_time(node: dict[Any, Any]) -> bool:
    if not node or not str(next(iter(node)))[:1].isdigit():
        return False
    keys = [str(key) for key in node]
    return all(map(is_date_like, keys)) or detect_numeric_format(keys) in ("digits", "epoch")


def _format_cell(value: object) -> str:
    if type(value) in (float, int):
        return NumericCell(value)
    text = "" if value is None else str(value).encode(errors="replace").decode()
    return text[2:] if _HAYSTACK_KIND.match(text) else text
