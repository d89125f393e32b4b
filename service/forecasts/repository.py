"""Saves, withdraws and loads forecasts. Writers must hold the building's lock.

Each series is stored in blocks of one or two weeks, so that no read or post handles all of it. A
change log records every post and withdrawal.
"""

import math
from collections import defaultdict
from collections.abc import Collection, Container, Iterator, Mapping, Sequence
from datetime import datetime
from itertools import batched, pairwise
from types import MappingProxyType
from typing import Any, NamedTuple
from uuid import uuid4

import numpy as np
from sqlalchemy import bindparam, delete, insert, select
from sqlalchemy.orm import Session

from building_models.arrays import Array
from building_models.forecasts.posted import ForecastSeries, SeriesKey
from building_models.times import DAY_S
from building_models.timeseries import FOREVER_S, Series
from service.buildings.tables import BuildingRow
from service.core.cache import Cache
from service.db.array_codec import pack_arrays, unpack_arrays
from service.db.prepared import Prepared
from service.forecasts.tables import BlockRow, ChangeRow

ALL_TIME_S = (-1e11, 1e11)
MIN_BLOCK_DURATION_S = 8 * DAY_S
MIN_BLOCK_SEGMENTS = 128

_MAX_IDS_PER_QUERY = 500
_SELECT_BLOCKS = (
    select(BlockRow.series, BlockRow.zone)
    .add_columns(BlockRow.pk, BlockRow.start_s, BlockRow.end_s, BlockRow.packed)
    .where(BlockRow.building_pk == bindparam("building_pk"))
    .where(BlockRow.end_s > bindparam("start_s"), BlockRow.start_s < bindparam("end_s"))
    .order_by(BlockRow.end_s)
)
_SELECT_SITE_BLOCKS = Prepared(
    _SELECT_BLOCKS.where(BlockRow.series == bindparam("name"), BlockRow.zone.is_(None))
)
_LOAD_BLOCKS = Prepared(_SELECT_BLOCKS)

MAX_CACHED_SEGMENTS = 8_000_000  # At 32 bytes each.
_forecast_cache: Cache[ForecastSeries] = Cache(
    MAX_CACHED_SEGMENTS, lambda posted: 1 + sum(map(len, posted.values()))
)


class Block(NamedTuple):
    pk: int
    start_s: float
    end_s: float
    packed: bytes


def find_blocks(
    session: Session,
    building_pk: int,
    span_s: tuple[float, float],
    keys: Collection[SeriesKey] | None = None,
) -> dict[SeriesKey, list[Block]]:
    """Return the blocks that overlap `span_s`, in order, for `keys` (default: every series)."""
    span = {"building_pk": building_pk, "start_s": span_s[0], "end_s": span_s[1]}
    rows: Sequence[Any]
    if keys is None:
        rows = _LOAD_BLOCKS.fetch_all(session.connection(), span)
    else:
        query = _SELECT_BLOCKS.where(BlockRow.series.in_({name for name, _ in keys}))
        if len(zones := {zone for _, zone in keys if zone}) <= _MAX_IDS_PER_QUERY:
            query = query.where(BlockRow.zone.is_(None) | BlockRow.zone.in_(zones))
        rows = session.connection().execute(query, span).all()
    blocks_by_key = defaultdict(list)
    for series, zone, *block in rows:
        if keys is None or (series, zone) in keys:
            blocks_by_key[series, zone].append(Block._make(block))
    return dict(blocks_by_key)


def join_blocks(blocks: Sequence[Block]) -> Series:
    if not blocks:
        return Series.create_empty()
    parts = [unpack_arrays(block.packed)[0]["segments"] for block in blocks]
    return Series(np.concatenate(parts, axis=1))


class ForecastChange(NamedTuple):
    """An encoded post or withdrawal. Building it is slow, and needs no lock."""

    stale_block_pks: list[int]
    blocks: list[dict[str, Any]]
    log_entry: dict[str, Any]


def _build_change(
    old: Mapping[SeriesKey, Sequence[Block]],
    new: ForecastSeries,
    logged: ForecastSeries,
    *,
    withdrawn: bool,
) -> ForecastChange:
    """Encode each `new` series over the time that its old blocks covered."""
    blocks = [
        {"series": name, "zone": zone, **columns}
        for (name, zone), series in new.items()
        for columns in _split_into_blocks(series, old.get((name, zone), []))
    ]
    segments = np.hstack([series.segments for series in logged.values()])
    listing = [(name, zone, len(series)) for (name, zone), series in logged.items()]
    log_entry = {
        "withdrawn": withdrawn,
        "start_s": float(segments[0].min()),
        "end_s": float(segments[1].max()),
        "packed": pack_arrays({"segments": segments}, listing),
    }
    return ForecastChange(
        [block.pk for key in new for block in old.get(key, [])], blocks, log_entry
    )


def _split_into_blocks(series: Series, old: Sequence[Block]) -> list[dict[str, Any]]:
    start_s, end_s = (old[0].start_s, old[-1].end_s) if old else ALL_TIME_S
    if not len(series) and (start_s, end_s) == ALL_TIME_S:
        return []
    starts_s = series.segments[0]
    split_indices = _find_split_indices(starts_s)
    edges_s = [start_s, *starts_s[split_indices].tolist(), end_s]
    return [
        {"start_s": block_start_s, "end_s": block_end_s, "packed": pack_arrays({"segments": part})}
        for (block_start_s, block_end_s), part in zip(
            pairwise(edges_s), np.hsplit(series.segments, split_indices), strict=True
        )
    ]


def _find_split_indices(starts_s: Array) -> list[int]:
    """Return indices that give every block the minimum duration and segment count."""
    split_indices = [0]
    while split_indices[-1] < len(starts_s):
        min_index = int(
            np.searchsorted(starts_s, starts_s[split_indices[-1]] + MIN_BLOCK_DURATION_S)
        )
        split_indices.append(max(min_index, split_indices[-1] + MIN_BLOCK_SEGMENTS))
    return split_indices[1:-2]


def save_change(session: Session, row: BuildingRow, change: ForecastChange, now: datetime) -> None:
    """Increment the building's revisions, and store `change`, built for its `forecast_stamp`."""
    connection, owner = session.connection(), {"building_pk": row.pk}
    for batch in batched(change.stale_block_pks, _MAX_IDS_PER_QUERY, strict=False):
        connection.execute(delete(BlockRow).where(BlockRow.pk.in_(batch)))
    if change.blocks:
        connection.execute(insert(BlockRow), [owner | block for block in change.blocks])
    row.revision += 1
    row.forecast_revision += 1
    row.forecast_stamp = uuid4().hex
    identity = owner | {"revision": row.forecast_revision, "posted_at": now}
    connection.execute(insert(ChangeRow), identity | change.log_entry)


def load_change(
    session: Session, building_pk: int, revision: int
) -> tuple[list[SeriesKey], tuple[float, float]]:
    """Return the series and the time range that the change with `revision` affects."""
    change = session.get_one(ChangeRow, (building_pk, revision))
    keys = [(name, zone) for name, zone, _ in unpack_arrays(change.packed)[1]]
    return keys, (change.start_s, change.end_s)


def iter_changes(
    session: Session, building_pk: int, span_s: tuple[float, float], revisions: range
) -> Iterator[ChangeRow]:
    """Yield the changes among `revisions` that overlap `span_s`, in order."""
    overlapping = select(ChangeRow.revision).where(
        ChangeRow.building_pk == building_pk,
        ChangeRow.end_s > span_s[0],
        ChangeRow.start_s < span_s[1],
    )
    # Sort in Python, since ORDER BY would make the database scan the whole log.
    for revision in sorted(
        number for number in session.scalars(overlapping) if number in revisions
    ):
        if change := session.get(ChangeRow, (building_pk, revision)):
            yield change


def replay_changes(
    session: Session,
    building_pk: int,
    span_s: tuple[float, float],
    revision: int,
    skipped: Container[int] = (),
    first_revision: int = 0,
) -> ForecastSeries:
    """Rebuild the series as of `revision`, without the changes whose revisions are `skipped`.

    Changes before `first_revision` are skipped too. The series may be incomplete outside `span_s`.
    """
    series_by_key: dict[SeriesKey, Series] = {}
    for change in iter_changes(session, building_pk, span_s, range(first_revision, revision + 1)):
        if change.revision in skipped:
            continue
        arrays, listing = unpack_arrays(change.packed)
        split_indices = np.cumsum([length for _, _, length in listing])[:-1]
        for (name, zone, _), part in zip(
            listing, np.hsplit(arrays["segments"], split_indices), strict=True
        ):
            old, new = series_by_key.get((name, zone), Series.create_empty()), Series(part)
            series_by_key[name, zone] = (
                old.remove_span(new.start_s, new.end_s)
                if change.withdrawn
                else old.merge_newer(new)
            )
    return series_by_key


def round_to_days_s(start: datetime, end: datetime) -> tuple[float, float]:
    """Widen a span to whole days, so that one load serves the runs and polls between two posts."""
    return math.floor(start.timestamp() / DAY_S) * DAY_S, math.ceil(end.timestamp() / DAY_S) * DAY_S


def load_forecasts(
    session: Session, row: BuildingRow, start: datetime, end: datetime, revision: int | None = None
) -> ForecastSeries:
    """Return every series from `start` to `end`, as of `revision` (default: the latest)."""
    span_s = round_to_days_s(start, end)
    if revision is not None and revision != row.forecast_revision:
        return clip_forecasts(replay_changes(session, row.pk, span_s, revision), span_s)

    def load_current() -> ForecastSeries:
        blocks = find_blocks(session, row.pk, span_s)
        return clip_forecasts(
            {key: join_blocks(series_blocks) for key, series_blocks in blocks.items()}, span_s
        )

    return _forecast_cache.get(row.pk, (row.forecast_stamp, span_s), load_current)


def load_site_series(
    session: Session, row: BuildingRow, name: str, start: datetime, end: datetime
) -> ForecastSeries:
    """A faster `load_forecasts`, for one series that has no zone."""
    span_s = round_to_days_s(start, end)

    def load_current() -> ForecastSeries:
        values = {"building_pk": row.pk, "name": name, "start_s": span_s[0], "end_s": span_s[1]}
        blocks = _SELECT_SITE_BLOCKS.fetch_all(session.connection(), values)
        return clip_forecasts({(name, None): join_blocks(blocks)}, span_s)

    return _forecast_cache.get((row.pk, name), (row.forecast_stamp, span_s), load_current)


def clip_forecasts(posted: ForecastSeries, span_s: tuple[float, float]) -> ForecastSeries:
    def clip_series(series: Series) -> Series:
        inside = not len(series) or (span_s[0] <= series.start_s and series.end_s <= span_s[1])
        return series if inside else series.select_span(*span_s)

    clipped = {key: clip_series(series) for key, series in posted.items()}
    return MappingProxyType({key: series for key, series in clipped.items() if len(series)})


def build_post(session: Session, row: BuildingRow, posted: ForecastSeries) -> ForecastChange | None:
    """Overlay the non-empty `posted` series on the stored ones. New values take precedence."""
    if not posted:
        return None
    span_s = (
        min(series.start_s for series in posted.values()),
        max(series.end_s for series in posted.values()),
    )
    old = find_blocks(session, row.pk, span_s, posted)
    new = {key: join_blocks(old.get(key, [])).merge_newer(series) for key, series in posted.items()}
    return _build_change(old, new, posted, withdrawn=False)


def build_withdrawal(
    session: Session,
    row: BuildingRow,
    keys: Collection[SeriesKey],
    span: tuple[datetime | None, datetime | None],
) -> ForecastChange | None:
    """Remove the series over `span`, whose ends may be None. Replaced values are not restored."""
    start_s = span[0].timestamp() if span[0] else 0.0
    end_s = span[1].timestamp() if span[1] else FOREVER_S
    old = find_blocks(session, row.pk, (start_s, end_s), keys)
    stored = {key: join_blocks(blocks) for key, blocks in old.items()}
    removed = {key: series.select_span(start_s, end_s) for key, series in stored.items()}
    gaps = {key: _build_gap_series(series) for key, series in removed.items() if len(series)}
    if start_s >= end_s or not gaps:
        return None
    new = {key: stored[key].remove_span(start_s, end_s) for key in gaps}
    return _build_change(old, new, gaps, withdrawn=True)


def _build_gap_series(removed: Series) -> Series:
    return Series(np.array([[removed.start_s], [removed.end_s], [np.nan], [np.nan]]))
