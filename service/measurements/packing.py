"""Packs and unpacks readings.

A reading of most sensors is stored as `dense_rows`, which are many times faster to read. Any other
is stored as its JSON, in the notes of `array_codec`. Up to schema 0019, an import stored the array
`values` (times 1e10, NaN if missing), with notes that list its runs as [fields, ids].
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from datetime import datetime
from functools import lru_cache, partial, reduce
from itertools import chain, compress, groupby, repeat
from math import isnan
from typing import Any, NamedTuple

import numpy as np

from building_models.arrays import Array, Indices, fill_nan
from building_models.documents.measurement import READING_FIELDS
from building_models.measurements.power_limits import METERS
from building_models.measurements.readings import Reading
from building_models.site.site import Site
from building_models.times import from_seconds
from service.db.array_codec import contains_any_name, pack_arrays, unpack_arrays
from service.measurements import dense_rows
from service.measurements.dense_rows import (
    Encoding,
    Runs,
    Sensor,
    get_header,
    iter_sensors,
    load_layout,
)

type Values = dict[str, Any]  # a reading without its time and its nulls
_ARRAY_SCALE = 1e10
# A reading with fewer of a file's sensors, or of its fields' sensors, is smaller as JSON.
_MIN_DENSE_FRACTION, _MIN_POSTED_FRACTION = 0.25, 0.5


class _DenseValues(NamedTuple):
    runs: Runs
    values: Array


class PackedReading(NamedTuple):
    time: datetime
    packed: bytes
    powers_kw: dict[str, float]  # those of `METERS` that it has


def pack_reading(time: datetime, values: Values) -> PackedReading:
    """Pack `values` as JSON."""
    return PackedReading(time, pack_arrays({}, values), _get_powers_kw(values))


def pack_posted_reading(site: Site, time: datetime, values: Values) -> PackedReading:
    """Pack `values`, whose ids are all in `site`, in the smaller form."""
    if len(values.get("zones", ())) >= _MIN_POSTED_FRACTION * len(site.zone_ids):
        reading = build_reading(site, time, values)
        arrays = *reading.zones.values(), *reading.air_handlers.values()
        row = np.concatenate([*arrays, [*reading.meters.values()]])
        if np.count_nonzero(~np.isnan(row)) >= _MIN_POSTED_FRACTION * len(row):
            runs = [
                *zip(reading.zones, repeat(site.zone_ids)),
                *zip(reading.air_handlers, repeat(site.handler_ids)),
                *zip(reading.meters, repeat((None,))),
            ]
            return PackedReading(time, dense_rows.pack_row(runs, row), _get_powers_kw(values))
    return pack_reading(time, values)


def _get_powers_kw(values: Values) -> dict[str, float]:
    return {meter: values[meter] for meter in METERS if meter in values}


class EncodedColumn(NamedTuple):
    """One sensor's part of a block."""

    sensor: Sensor
    encoding: Encoding
    row_indices: Indices
    data: bytes


class ReadingBlock(NamedTuple):
    """Readings of some of `sensors`, at ascending times."""

    sensors: Sequence[Sensor]
    times_s: Array
    packed: list[bytes]
    powers_kw: dict[str, Array]  # those of `METERS` that it has; NaN if missing

    def iter_readings(self) -> Iterator[PackedReading]:
        for index, time_s in enumerate(self.times_s.tolist()):
            powers_kw = {meter: float(kw[index]) for meter, kw in self.powers_kw.items()}
            known_kw = {meter: kw for meter, kw in powers_kw.items() if not isnan(kw)}
            yield PackedReading(from_seconds(time_s), self.packed[index], known_kw)


def pack_block(
    times_s: Array, value_counts: Indices, columns: Sequence[EncodedColumn]
) -> ReadingBlock:
    """Pack a reading for each of `times_s` whose count in `value_counts` is not zero."""
    is_dense = value_counts >= _MIN_DENSE_FRACTION * len(columns)
    dense_count = int(is_dense.sum())
    dense_indices, is_all_dense = is_dense.cumsum() - 1, dense_count == len(times_s)
    header = dense_rows.pack_header((c.sensor for c in columns), (c.encoding for c in columns))
    empty_row = b"".join([header, *(column.encoding.encode_missing() for column in columns)])
    table = np.tile(np.frombuffer(empty_row, np.uint8), (dense_count, 1))
    sparse_rows: dict[int, Values] = defaultdict(dict)
    powers_kw, end = {}, len(header)
    for sensor, encoding, row_indices, data in columns:
        cells = np.frombuffer(data, f"V{encoding.width}")
        target = table[:, end : (end := end + encoding.width)].view(cells.dtype)[:, 0]
        if sensor[0] in METERS:
            powers_kw[sensor[0]] = np.full(len(times_s), np.nan)
            powers_kw[sensor[0]][row_indices] = dense_rows.decode_values(encoding, data)
        if is_all_dense:
            target[slice(None) if len(cells) == dense_count else row_indices] = cells
        elif len(cells):
            in_dense = is_dense[row_indices]
            target[dense_indices[row_indices[in_dense]]] = cells[in_dense]
            values = dense_rows.decode_values(encoding, data)
            in_sparse = ~in_dense & ~np.isnan(values)
            pairs = zip(row_indices[in_sparse].tolist(), values[in_sparse].tolist(), strict=True)
            for index, value in pairs:
                _set_values(sparse_rows[index], sensor[0], [(sensor[1], value)])
    dense = iter(table.view(f"V{len(empty_row)}").ravel().tolist())
    kept = np.flatnonzero(value_counts)
    packed = [
        next(dense) if is_row_dense else pack_arrays({}, sparse_rows[index])
        for index, is_row_dense in zip(kept.tolist(), is_dense[kept].tolist(), strict=True)
    ]
    powers_kw = {meter: power_kw[kept] for meter, power_kw in powers_kw.items()}
    return ReadingBlock([column.sensor for column in columns], times_s[kept], packed, powers_kw)


def _set_values(values: Values, field: str, pairs: Iterable[tuple[str | None, float]]) -> None:
    """Add one field's (id, value) `pairs` to `values`, except NaN."""
    group, convert = READING_FIELDS[field].group, bool if READING_FIELDS[field].is_flag else float
    for part, value in pairs:
        if not isnan(value):
            target = values.setdefault(group, {}).setdefault(part, {}) if group else values
            target[field] = convert(value)


def _unpack_layer(packed: bytes) -> Values | _DenseValues:
    if packed[0] == dense_rows.FORMAT:
        layout = load_layout(get_header(packed))
        return _DenseValues(layout.runs, layout.decode_rows([packed])[0])
    arrays, notes = unpack_arrays(packed)
    if not arrays:
        return dict(notes)
    runs = [(field, tuple(ids)) for fields, ids in notes for field in fields]
    return _DenseValues(runs, arrays["values"] / _ARRAY_SCALE)


def has_any_field(packed: bytes, *fields: str) -> bool:
    """Return False only if the reading has none of `fields`. Much faster than unpacking."""
    if packed[0] == dense_rows.FORMAT:
        return any(field in fields for field, _ in load_layout(get_header(packed)).runs)
    return contains_any_name(packed, *fields)


def unpack_table(rows: Sequence[bytes], sensors: Sequence[Sensor]) -> tuple[Array, Indices]:
    """Return the values of `sensors`, with shape (rows, sensors), and each row's count of all."""
    columns = {sensor: index for index, sensor in enumerate(sensors)}
    # The last column receives the other sensors.
    table, counts = np.full((len(rows), len(sensors) + 1), np.nan), np.zeros(len(rows), np.int64)

    def fill_rows(indices: list[int], row_sensors: Iterable[Sensor], values: Array) -> None:
        table[np.ix_(indices, [columns.get(sensor, -1) for sensor in row_sensors])] = values
        counts[indices] = np.count_nonzero(~np.isnan(values), axis=-1)

    indices_by_header: dict[bytes, list[int]] = defaultdict(list)
    for index, packed in enumerate(rows):
        if packed[0] == dense_rows.FORMAT:
            indices_by_header[get_header(packed)].append(index)
        elif isinstance(layer := _unpack_layer(packed), _DenseValues):
            fill_rows([index], iter_sensors(layer.runs), layer.values)
        else:
            flat = dict(_flatten_values(layer))
            fill_rows([index], flat, np.array([*flat.values()], float))
    for header, indices in indices_by_header.items():
        layout = load_layout(header)
        values = layout.decode_rows([rows[index] for index in indices])
        fill_rows(indices, iter_sensors(layout.runs), values)
    return table[:, :-1], counts


def _flatten_values(values: Values) -> Iterator[tuple[Sensor, float]]:
    for name, entry in values.items():
        if isinstance(entry, dict):
            yield from (
                ((field, id_), x) for id_, part in entry.items() for field, x in part.items()
            )
        else:
            yield (name, None), entry


def merge_values(old: Values, new: Values) -> Values:
    """Merge by sensor, so that several gateways can each send part of one timestamp."""
    return old | {
        name: merge_values(old.get(name, {}), value) if isinstance(value, dict) else value
        for name, value in new.items()
    }


def unpack_values(*layers: bytes) -> Values:
    """Decode and merge one timestamp's `layers`, lowest first."""
    return reduce(merge_values, (_nest_values(_unpack_layer(packed)) for packed in layers))


def _nest_values(layer: Values | _DenseValues) -> Values:
    if not isinstance(layer, _DenseValues):
        return layer
    values: Values = {}
    numbers = iter(layer.values.tolist())
    for field, ids in layer.runs:
        _set_values(values, field, zip(ids, numbers, strict=False))
    return values


def unpack_readings(site: Site, rows: Iterable[tuple[datetime, list[bytes]]]) -> list[Reading]:
    """Decode and merge each time's layers, in the order of `site`'s zones and air handlers."""
    readings: list[Reading] = []
    for headers, run in groupby(rows, lambda row: [*map(_find_dense_header, row[1])]):
        times, stacks = zip(*run, strict=True)
        layers = map(
            partial(_decode_layer, site, times), headers, zip(*stacks, strict=True), strict=True
        )
        readings += (reduce(_overlay_reading, parts) for parts in zip(*layers, strict=True))
    return readings


def _find_dense_header(packed: bytes) -> bytes | None:
    return get_header(packed) if packed[0] == dense_rows.FORMAT else None


def _decode_layer(
    site: Site, times: Sequence[datetime], header: bytes | None, rows: Sequence[bytes]
) -> list[Reading]:
    """Decode `rows`, which all have `header`, or else are not dense."""
    if header is None:
        return _build_readings(site, times, [*map(unpack_values, rows)])
    indices, starts, fields = _match_sensors(header, site.zone_ids, site.handler_ids)
    table = load_layout(header).decode_rows(rows).take(indices, axis=1)
    table[:, indices < 0] = np.nan
    is_present = np.logical_or.reduceat(~np.isnan(table), starts, axis=1).tolist()
    readings = []
    for time, values, mask in zip(times, table, is_present, strict=True):
        groups: dict[str | None, dict[str, Any]] = {None: {}, "zones": {}, "air_handlers": {}}
        for field, group, columns in compress(fields, mask):
            groups[group][field] = values[columns] if group else float(values[columns.start])
        readings.append(Reading(time, *groups.values()))
    return readings


@lru_cache(256)
def _match_sensors(
    header: bytes, zone_ids: tuple[str, ...], handler_ids: tuple[str, ...]
) -> tuple[Indices, list[int], list[tuple[str, str | None, slice]]]:
    """Lay out a site's sensors of the fields in `header` as columns.

    Return each one's stored index or -1, each field's first column, and its name, group and slice.
    """
    stored = {sensor: index for index, sensor in enumerate(iter_sensors(load_layout(header).runs))}
    ids_by_group = {None: (None,), "zones": zone_ids, "air_handlers": handler_ids}
    indices, fields = list[int](), []
    for field in dict.fromkeys(field for field, _ in stored):
        start, group = len(indices), READING_FIELDS[field].group
        indices += (stored.get((field, id_), -1) for id_ in ids_by_group[group])
        fields.append((field, group, slice(start, len(indices))))
    return np.array(indices), [columns.start for *_, columns in fields], fields


def _overlay_reading(lower: Reading, upper: Reading) -> Reading:
    def overlay_fields(old: Mapping[str, Array], new: Mapping[str, Array]) -> dict[str, Array]:
        shared = {field: fill_nan(new[field], old[field]) for field in old.keys() & new.keys()}
        return {**old, **new, **shared}

    return Reading(
        lower.time,
        {**lower.meters, **upper.meters},
        overlay_fields(lower.zones, upper.zones),
        air_handlers=overlay_fields(lower.air_handlers, upper.air_handlers),
    )


def build_reading(site: Site, time: datetime, values: Values) -> Reading:
    return _build_readings(site, [time], [values])[0]


def _build_readings(site: Site, times: Sequence[datetime], rows: Sequence[Values]) -> list[Reading]:
    zones = _group_by_field([row.get("zones", {}) for row in rows], site.zone_ids)
    handlers = _group_by_field([row.get("air_handlers", {}) for row in rows], site.handler_ids)
    meters = ({name: x for name, x in row.items() if not isinstance(x, dict)} for row in rows)
    return list(map(Reading, times, meters, zones, handlers, strict=True))


def _group_by_field(rows: Sequence[Values], ids: Sequence[str]) -> list[dict[str, Array]]:
    """Return, for each row of values by id, an array for each field that it has."""
    empty: Values = {}
    parts = [row.get(name, empty) for row in rows for name in ids]
    fields, missing = sorted(set().union(*parts)), repeat(np.nan)
    values = chain.from_iterable(map(dict.get, parts, repeat(field), missing) for field in fields)
    flat = np.fromiter(values, np.float64, len(fields) * len(parts))
    table: Array = flat.reshape(len(fields), len(rows), len(ids)).swapaxes(0, 1)
    if len(rows) == 1:
        return [dict(zip(fields, table[0], strict=True))]
    masks = (~np.isnan(table).all(axis=2)).tolist()
    return [
        dict(compress(zip(fields, arrays, strict=True), mask))
        for arrays, mask in zip(table, masks, strict=True)
    ]
