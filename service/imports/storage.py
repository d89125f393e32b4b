"""Stores an import in short transactions that take effect together, and undoes one.

Its readings go into a hidden layer, which one transaction then reveals. Demand and reports are
updated afterwards, newest first. `pending` holds the times that remain, so a job can finish them.
"""

from collections.abc import Callable, Iterable
from datetime import datetime, timedelta

import numpy as np
from sqlalchemy import delete, func, select
from sqlalchemy.orm import Session

from building_models.arrays import Array
from building_models.forecasts.posted import ForecastSeries
from building_models.measurements.power_limits import METERS
from building_models.times import DAY_S, from_seconds
from building_models.timeseries import Series
from service.auth.audit_log import Actor, record_audit_entry
from service.buildings.repository import find_building, get_building_time, request_replan
from service.buildings.service import (
    ingest_forecasts,
    ingest_withdrawal,
    record_new_readings,
    refresh_for_readings,
)
from service.buildings.tables import BuildingRow
from service.context import Context
from service.core.errors import ConflictError, NotFoundError, UnavailableError
from service.db.array_codec import pack_arrays, unpack_arrays
from service.forecasts.repository import find_blocks, join_blocks, load_change, replay_changes
from service.imports.documents import revert_document
from service.imports.tables import ImportRow, ImportStatus
from service.measurements import layers
from service.measurements.packing import ReadingBlock
from service.measurements.repository import select_visible
from service.measurements.tables import HiddenLayerRow, MeasurementRow

# An import with no transaction for this long has lost its process.
ABANDONED_AFTER = timedelta(minutes=5)
TIMES_PER_TRANSACTION = 5000
_MAX_TRANSACTION_SPAN_S = 366 * DAY_S  # Work on derived data grows with the span, too.
_EQUIPMENT_READINGS_PER_TRANSACTION = 500_000


class StagedImport:
    """A context manager for one import of time series. Unless committed, it is discarded."""

    def __init__(
        self,
        context: Context,
        building_id: str,
        record: ImportRow,
        times_s: Array,
        before_store: Callable[[Session], None],
    ) -> None:
        """`times_s` are those of all its readings. `before_store` may create the building."""
        self._context, self._times_s = context, times_s
        self._changed_s: list[float] = []
        self._duplicates: list[list[float]] = []  # pairs of a time and a layer
        self.has_unposted_readings = False  # Whether some would otherwise depend on another import.
        with context.database.write() as session:
            before_store(session)
            self._building = find_building(session, building_id, lock=True)
            record.building_pk, record.status = self._building.pk, ImportStatus.STAGING
            _set_pending(record, times_s, context.clock())
            session.add(record)
            session.flush()
            session.add(HiddenLayerRow(layer=record.layer, building_pk=record.building_pk))
            self._disjoint_layers = _find_disjoint_layers(session, record)
        self.record = record

    def __enter__(self) -> StagedImport:
        return self

    def __exit__(self, *_: object) -> None:
        finish_import(self._context, self.record.id)

    @property
    def changed_count(self) -> int:
        return len(self._changed_s)

    def add_readings(self, block: ReadingBlock) -> None:
        with self._context.database.read() as session:
            is_change, covering_layers = layers.compare_block(
                session, self._building.pk, block, self._disjoint_layers
            )
        needs_row = covering_layers == layers.NO_LAYER
        is_duplicate = ~needs_row & layers.is_import_layer(covering_layers)
        self._changed_s += block.times_s[is_change].tolist()
        self._duplicates += np.column_stack([block.times_s, covering_layers])[is_duplicate].tolist()
        self.has_unposted_readings |= bool((needs_row | is_duplicate).any())
        # The commit that reveals the rows also syncs them.
        with self._context.database.write_in_turn(durable=False) as session:
            self.lock(session)
            layers.insert_block(session, self._building, self.record.layer, block, needs_row)

    def lock(self, session: Session) -> tuple[BuildingRow, ImportRow]:
        building, record = _lock_import(session, self.record.id)
        if building is None or record is None or record.status != ImportStatus.STAGING:
            raise UnavailableError(
                "The import stalled, or its building was deleted. Nothing was stored.",
                remedy="Send the file again.",
            )
        record.updated_at = self._context.clock()
        return building, record

    def commit(
        self,
        session: Session,
        building: BuildingRow,
        record: ImportRow,
        forecasts: ForecastSeries,
        checksum: int,
    ) -> None:
        """Reveal the readings and store `forecasts`, in the transaction that called `lock`."""
        now = self._context.clock()
        record.status = ImportStatus.STORED
        duplicate_s, duplicate_layers = np.reshape(self._duplicates, (-1, 2)).T
        record.packed = _pack_times(self._times_s, duplicate_s, duplicate_layers, checksum)
        session.execute(delete(HiddenLayerRow).filter_by(layer=record.layer))
        building.post_layer = max(building.post_layer, record.layer + 1)
        if self._changed_s:
            record_new_readings(session, building, from_seconds(self._changed_s[-1]))
        _set_pending(record, np.array(self._changed_s), now)
        _process_pending(session, building, record, now)
        if forecasts:
            ingest_forecasts(session, building, forecasts, get_building_time(building, now))
            record.forecast_revisions = [building.forecast_revision]


def _find_disjoint_layers(session: Session, record: ImportRow) -> list[int]:
    """Return the layers of the overlapping imports that have none of `record`'s sensors."""
    series, equipment = set(record.series), set(record.equipment)
    return [
        other.layer
        for other in _list_overlapping(session, record)
        if series.isdisjoint(other.series) or equipment.isdisjoint(other.equipment)
    ]


def is_repeated_import(session: Session, record: ImportRow, checksum: int) -> bool:
    """Return whether a stored import has the sensors of `record`, and the content `checksum`."""
    return any(
        (other.series, other.equipment) == (record.series, record.equipment)
        and other.packed
        and unpack_arrays(other.packed)[1] == checksum
        for other in _list_overlapping(session, record)
    )


def find_changed_forecasts(
    session: Session, building: BuildingRow, posted: ForecastSeries
) -> ForecastSeries:
    """Return the series of `posted` that differ from the stored ones."""
    blocks = find_blocks(session, building.pk, _get_span_s(posted), posted) if posted else {}
    return _subtract_forecasts(posted, {key: join_blocks(old) for key, old in blocks.items()})


def find_undoable_forecasts(
    session: Session, building: BuildingRow, unchanged: ForecastSeries
) -> ForecastSeries:
    """Return the series of `unchanged` that undoing an import could remove or alter."""
    if not (names := {name for name, _ in unchanged}):
        return {}
    query = select(ImportRow.series, ImportRow.forecast_revisions)
    stored = session.execute(query.filter_by(building_pk=building.pk, status=ImportStatus.STORED))
    revisions = [numbers[0] for series, numbers in stored if numbers and names & set(series)]
    if not revisions:
        return {}
    later_posts = replay_changes(
        session,
        building.pk,
        _get_span_s(unchanged),
        building.forecast_revision,
        _load_undone_revisions(session, building),
        first_revision=max(revisions) + 1,
    )
    return _subtract_forecasts(unchanged, later_posts)


def _get_span_s(posted: ForecastSeries) -> tuple[float, float]:
    return min(s.start_s for s in posted.values()), max(s.end_s for s in posted.values())


def _subtract_forecasts(posted: ForecastSeries, stored: ForecastSeries) -> ForecastSeries:
    return {
        key: series
        for key, series in posted.items()
        if key not in stored or not _contains_series(stored[key], series)
    }


def _contains_series(stored: Series, series: Series) -> bool:
    old = stored.select_spans(*series.segments[:2]).segments
    new = series.select_spans(*stored.segments[:2]).segments
    covered = (new[1] - new[0]).sum() == (series.segments[1] - series.segments[0]).sum()
    return bool(covered and old.shape == new.shape and np.allclose(old, new, rtol=0, atol=1e-9))


def _load_undone_revisions(session: Session, building: BuildingRow) -> set[int]:
    undone = select(ImportRow.forecast_revisions).filter_by(
        building_pk=building.pk, status=ImportStatus.UNDONE
    )
    return {revision for revisions in session.scalars(undone) for revision in revisions}


def _list_overlapping(session: Session, record: ImportRow) -> Iterable[ImportRow]:
    query = select(ImportRow).filter_by(building_pk=record.building_pk, status=ImportStatus.STORED)
    return session.scalars(
        query.where(ImportRow.end >= record.start, ImportRow.start <= record.end)
    )


def _lock_import(session: Session, import_id: int) -> tuple[BuildingRow | None, ImportRow | None]:
    """The building's lock also guards its imports."""
    building_pk = select(ImportRow.building_pk).filter_by(id=import_id).scalar_subquery()
    building = session.scalar(select(BuildingRow).filter_by(pk=building_pk).with_for_update())
    return building, session.get(ImportRow, import_id)


def _pack_times(
    times_s: Array, duplicate_s: Array, duplicate_layers: Array, checksum: int | None
) -> bytes:
    arrays = {"times_s": times_s, "duplicate_s": duplicate_s, "duplicate_layers": duplicate_layers}
    return pack_arrays(arrays, checksum)


def _set_pending(record: ImportRow, times_s: Array, now: datetime) -> None:
    record.pending, record.updated_at = pack_arrays({"times_s": times_s}), now
    record.is_pending = True


def finish_import(context: Context, import_id: int) -> None:
    """Do what remains of a stored or undone import, or discard one that was never committed."""
    while True:
        with context.database.write_in_turn() as session:
            building, record = _lock_import(session, import_id)
            if building is None or record is None or not record.is_pending:
                return
            if record.status == ImportStatus.STAGING:
                record.status = ImportStatus.DISCARDED
            _process_pending(session, building, record, context.clock())
            if not record.is_pending:
                return


def list_day_edges(times_s: Array) -> list[datetime]:
    """Return each day's first and last of the sorted `times_s`, which show the span and gaps."""
    is_new_day = np.diff(times_s // DAY_S, prepend=-np.inf, append=np.inf) > 0
    return [*map(from_seconds, times_s[is_new_day[:-1] | is_new_day[1:]].tolist())]


def _count_times_per_transaction(record: ImportRow) -> int:
    equipment_count = max(len(record.equipment), 1)
    return min(TIMES_PER_TRANSACTION, _EQUIPMENT_READINGS_PER_TRANSACTION // equipment_count)


def _process_pending(
    session: Session, building: BuildingRow, record: ImportRow, now: datetime
) -> None:
    """Process the latest of the pending times."""
    pending_s = unpack_arrays(record.pending or b"")[0]["times_s"]
    recent_count = np.count_nonzero(pending_s > pending_s.max(initial=0) - _MAX_TRANSACTION_SPAN_S)
    count = min(_count_times_per_transaction(record), int(recent_count))
    times = list_day_edges(pending_s[-count:])
    if times and record.status != ImportStatus.STORED:
        layers.delete_rows(session, building.pk, record.layer, times[0], times[-1])
    if times and record.status != ImportStatus.DISCARDED:
        has_power = not set(METERS).isdisjoint(record.series)
        refresh_for_readings(session, building, times, has_power)
    _set_pending(record, pending_s[:-count], now)
    if len(pending_s) <= count:
        record.pending, record.is_pending = None, False
        session.execute(delete(HiddenLayerRow).filter_by(layer=record.layer))
        if record.status == ImportStatus.DISCARDED:
            session.delete(record)


def undo_import(context: Context, actor: Actor, building_id: str, import_id: int) -> None:
    """Remove an import's values, so that those it replaced apply again. Later changes stay."""
    while True:
        with context.database.write_in_turn() as session:
            building, now = find_building(session, building_id, lock=True), context.clock()
            record = _find_stored_import(session, building, import_id, now)
            if _copy_shared_rows(session, record):
                continue
            record.status = ImportStatus.UNDONE
            if record.version is not None:
                revert_document(session, building, record, now)
            if record.packed:
                _hide_readings(session, building, record, now)
            if record.forecast_revisions:
                _revert_forecasts(session, building, record, get_building_time(building, now))
            request_replan(building)
            detail = {"import_id": import_id, "series": record.series, "file": record.file_name}
            if record.version is not None:
                detail["version"] = building.version
            record_audit_entry(session, actor, "import.undo", building_id, detail, now)
        return finish_import(context, import_id)


def _find_stored_import(
    session: Session, building: BuildingRow, import_id: int, now: datetime
) -> ImportRow:
    imports = select(ImportRow).filter_by(building_pk=building.pk)
    record = session.scalar(imports.filter_by(id=import_id, status=ImportStatus.STORED))
    if record is None:
        raise NotFoundError(
            f"The building has no import {import_id}, or it is undone already.",
            remedy="List the imports to see their ids.",
            field="import_id",
        )
    staging = imports.filter_by(is_pending=True, status=ImportStatus.STAGING)
    for other in session.scalars(staging).all():  # It may have omitted this import's readings.
        if now - other.updated_at < ABANDONED_AFTER:
            raise ConflictError("Another import is being stored.", remedy="Try again after it.")
        other.status = ImportStatus.DISCARDED
    return record


def _copy_shared_rows(session: Session, record: ImportRow) -> bool:
    """Give a later import some of the rows that it omitted as duplicates. False if none is left."""
    for other in _list_overlapping(session, record) if record.packed else ():
        arrays, checksum = unpack_arrays(other.packed) if other.packed else ({}, None)
        indices = np.flatnonzero(arrays.get("duplicate_layers", np.empty(0)) == record.layer)
        if len(indices := indices[: _count_times_per_transaction(record)]):
            times = [*map(from_seconds, arrays["duplicate_s"][indices].tolist())]
            layers.copy_rows(session, record.building_pk, record.layer, other.layer, times)
            other.packed = _pack_times(
                arrays["times_s"],
                np.delete(arrays["duplicate_s"], indices),
                np.delete(arrays["duplicate_layers"], indices),
                checksum,
            )
            return True
    return False


def _hide_readings(
    session: Session, building: BuildingRow, record: ImportRow, now: datetime
) -> None:
    session.add(HiddenLayerRow(layer=record.layer, building_pk=building.pk))
    session.flush()
    _set_pending(record, unpack_arrays(record.packed or b"")[0]["times_s"], now)
    record.packed = None
    _process_pending(session, building, record, now)
    if not building.simulated:  # A simulated clock never goes back.
        latest = select_visible(building.pk, func.max(MeasurementRow.time))
        building.measured_at = session.scalar(latest)


def _revert_forecasts(
    session: Session, building: BuildingRow, record: ImportRow, now: datetime
) -> None:
    """Log the restored values as new changes, so that earlier plans can still be reproduced."""
    keys, span_s = load_change(session, building.pk, record.forecast_revisions[0])
    skipped = _load_undone_revisions(session, building)
    previous_revision = building.forecast_revision
    replayed = replay_changes(session, building.pk, span_s, previous_revision, skipped)
    restored = {key: replayed[key].select_span(*span_s) for key in keys if key in replayed}
    span = from_seconds(span_s[0]), from_seconds(span_s[1])
    ingest_withdrawal(session, building, keys, span, now)
    ingest_forecasts(
        session, building, {key: series for key, series in restored.items() if len(series)}, now
    )
    new_revisions = range(previous_revision + 1, building.forecast_revision + 1)
    record.forecast_revisions = [*record.forecast_revisions, *new_revisions]
