"""Writes layers of readings. At one time, a higher layer's value of a sensor replaces a lower's.

Each import has its own odd layer, so that it can be hidden while it is written, and removed later.
Posts merge into the even layer above the building's latest import.
"""

from collections import defaultdict
from collections.abc import Collection, Iterable, Sequence
from datetime import datetime
from itertools import compress, takewhile
from typing import Any, NamedTuple

import numpy as np
from sqlalchemy import BigInteger, bindparam, delete, insert, literal, select, update
from sqlalchemy.orm import Session

from building_models.arrays import Array, Indices, Mask
from building_models.measurements.power_limits import METERS, compute_meter_limits_kw
from building_models.times import from_seconds
from service.buildings.repository import load_site
from service.buildings.tables import BuildingRow
from service.db.bulk import insert_columns
from service.db.prepared import Prepared
from service.measurements.dense_rows import Sensor
from service.measurements.packing import (
    PackedReading,
    ReadingBlock,
    Values,
    merge_values,
    pack_reading,
    unpack_table,
    unpack_values,
)
from service.measurements.repository import select_visible
from service.measurements.tables import MeasurementRow

NO_LAYER = -1
_TOLERANCE = 1e-9
_MAX_COMPARED_VALUES, _MAX_COMPARED_ROWS = 500_000, 1000
_SELECT_ROWS = select_visible(
    bindparam("building_pk"), MeasurementRow.time, MeasurementRow.layer, MeasurementRow.packed
).order_by(MeasurementRow.time, MeasurementRow.layer)
_SELECT_TIMES = _SELECT_ROWS.where(MeasurementRow.time.in_(bindparam("times", expanding=True)))
_SELECT_TIME = Prepared(_SELECT_ROWS.where(MeasurementRow.time == bindparam("time")))
_INSERT = Prepared(insert(MeasurementRow))

type StoredLayers = dict[int, bytes]  # one time's rows by layer, in ascending order


class Comparison(NamedTuple):
    """How each reading of a block relates to the stored ones."""

    is_change: Mask
    # A layer that has the reading whatever else is undone, so that it needs no row, or `NO_LAYER`.
    covering_layers: Indices


def is_import_layer(layer: int | Indices) -> Any:
    return layer % 2 == 1


def _group_by_time(rows: Iterable[Any]) -> dict[datetime, StoredLayers]:
    stored: dict[datetime, StoredLayers] = defaultdict(dict)
    for time, layer, packed in rows:
        stored[time][layer] = packed
    return stored


def compare_block(
    session: Session, building_pk: int, block: ReadingBlock, skipped_layers: Collection[int]
) -> Comparison:
    """Compare `block` with the stored readings. `skipped_layers` have none of its sensors."""
    count, connection = len(block.packed), session.connection()
    result = Comparison(np.ones(count, np.bool_), np.full(count, NO_LAYER))
    is_compared = MeasurementRow.layer.not_in(skipped_layers)
    first, last = map(from_seconds, block.times_s[[0, -1]].tolist())
    in_span = MeasurementRow.time.between(first, last)
    probe = select_visible(building_pk, MeasurementRow.time).where(in_span, is_compared)
    if not connection.scalar(probe.limit(1)):
        return result
    size = min(_MAX_COMPARED_VALUES // len(block.sensors), _MAX_COMPARED_ROWS)
    for part in (slice(start, start + size) for start in range(0, count, size)):
        times = [*map(from_seconds, block.times_s[part].tolist())]
        parameters = {"building_pk": building_pk, "times": times}
        stored = _group_by_time(connection.execute(_SELECT_TIMES.where(is_compared), parameters))
        result.is_change[part], result.covering_layers[part] = _compare_rows(
            block.packed[part], block.sensors, [[*stored[time].items()] for time in times]
        )
    return result


def _compare_rows(
    rows: Sequence[bytes], sensors: Sequence[Sensor], stored: Sequence[Sequence[tuple[int, bytes]]]
) -> Comparison:
    """Overlay the `stored` layers of each of `rows` from the top down, all rows at once."""
    new, new_counts = unpack_table(rows, sensors)
    is_unresolved = ~np.isnan(new)  # No layer so far has the sensor.
    result = Comparison(np.zeros(len(rows), np.bool_), np.full(len(rows), NO_LAYER))
    has_only_posts = np.ones(len(rows), np.bool_)
    for depth in range(1, max(map(len, stored)) + 1):
        indices = np.flatnonzero([len(layers) >= depth for layers in stored])
        numbers, packed = zip(*(stored[index][-depth] for index in indices.tolist()), strict=True)
        old, old_counts = unpack_table(packed, sensors)
        is_resolved = is_unresolved[indices] & ~np.isnan(old)
        is_unresolved[indices] &= ~is_resolved
        result.is_change[indices] |= (is_resolved & (abs(old - new[indices]) > _TOLERANCE)).any(1)
        resolved_counts, is_import = is_resolved.sum(axis=1), is_import_layer(np.array(numbers))
        has_only_posts[indices] &= ~is_import | (resolved_counts == 0)
        is_identical = (resolved_counts == new_counts[indices]) & (resolved_counts == old_counts)
        is_covering = (resolved_counts > 0) & (is_identical | has_only_posts[indices])
        result.covering_layers[indices] = np.where(
            is_covering,
            numbers,
            np.where(resolved_counts, NO_LAYER, result.covering_layers[indices]),
        )
    result.is_change[is_unresolved.any(axis=1)] = True
    result.covering_layers[result.is_change] = NO_LAYER
    return result


def insert_block(
    session: Session, row: BuildingRow, layer: int, block: ReadingBlock, is_selected: Mask
) -> None:
    limits_kw = compute_meter_limits_kw(load_site(session, row).building)
    columns: dict[str, Sequence[Any] | Array] = {
        "time": block.times_s[is_selected],
        "packed": [*compress(block.packed, is_selected.tolist())],
    }
    for meter, power_kw in block.powers_kw.items():
        limit_kw = float(limits_kw[meter])
        columns[meter] = [
            kw if abs(kw) <= limit_kw else None for kw in power_kw[is_selected].tolist()
        ]
    insert_columns(session, MeasurementRow, columns, building_pk=row.pk, layer=layer)


def save_posted_readings(
    session: Session, row: BuildingRow, readings: Sequence[PackedReading]
) -> list[datetime]:
    """Merge `readings` into the locked building's post layer. Return the times that changed."""
    added, merged, changed_times = [], [], []
    connection, owner = session.connection(), {"building_pk": row.pk}
    stored = _group_by_time(
        _SELECT_TIME.fetch_all(connection, owner | {"time": readings[0].time})
        if len(readings) == 1
        else connection.execute(_SELECT_TIMES, owner | {"times": [item.time for item in readings]})
    )
    for reading in readings:
        layers = stored[reading.time]
        # An import, or a post below one, does not suffice, since the import may be undone.
        posts = [*takewhile(lambda layer: not is_import_layer(layer), reversed(layers))][::-1]
        if _contains_reading([layers[layer] for layer in posts], reading):
            continue
        if len(posts) == len(layers) or not _contains_reading([*layers.values()], reading):
            changed_times.append(reading.time)
        if old := layers.get(row.post_layer):
            merged.append(pack_reading(reading.time, unpack_values(old, reading.packed)))
        else:
            added.append(reading)
    if added:
        _INSERT.execute_many(connection, _build_posted_rows(session, row, added))
    if merged:
        session.execute(update(MeasurementRow), _build_posted_rows(session, row, merged))
    return changed_times


def _contains_reading(layers: Sequence[bytes], reading: PackedReading) -> bool:
    if not layers or layers[-1] == reading.packed:
        return bool(layers)
    values = unpack_values(*layers)
    return merge_values(values, unpack_values(reading.packed)) == values


def _build_posted_rows(
    session: Session, row: BuildingRow, readings: Sequence[PackedReading]
) -> list[Values]:
    limits_kw = compute_meter_limits_kw(load_site(session, row).building)
    constants = {"building_pk": row.pk, "layer": row.post_layer, **dict.fromkeys(METERS)}
    return [
        constants
        | {"time": reading.time, "packed": reading.packed}
        | {name: kw for name, kw in reading.powers_kw.items() if abs(kw) <= limits_kw[name]}
        for reading in readings
    ]


def copy_rows(
    session: Session, building_pk: int, source: int, target: int, times: Sequence[datetime]
) -> None:
    """Copy the rows at `times` from the layer `source` to the layer `target`."""
    columns = {column.name: column for column in MeasurementRow.__table__.columns}
    query = select(*(columns | {"layer": literal(target, BigInteger)}).values()).where(
        MeasurementRow.building_pk == building_pk,
        MeasurementRow.time.in_(times),
        MeasurementRow.layer == source,
    )
    session.execute(insert(MeasurementRow).from_select([*columns], query))


def delete_rows(
    session: Session, building_pk: int, layer: int, first: datetime, last: datetime
) -> None:
    deletion = delete(MeasurementRow).filter_by(building_pk=building_pk, layer=layer)
    session.connection().execute(deletion.where(MeasurementRow.time.between(first, last)))
