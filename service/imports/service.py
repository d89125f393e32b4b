"""Runs an import: selects and validates all columns, then stores them."""

import asyncio
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing
from dataclasses import dataclass
from datetime import datetime
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from isal.isal_zlib import crc32
from numpy.typing import NDArray
from pydantic import ValidationError
from sqlalchemy.orm import Session

from building_models.arrays import Array
from building_models.documents import Forecasts
from building_models.documents.measurement import READING_FIELDS
from building_models.forecasts.posted import (
    SeriesKey,
    list_band_warnings,
    list_unit_warnings,
)
from building_models.messages import Message
from building_models.site.site import Site
from building_models.times import HOUR_S, from_seconds
from building_models.timeseries import Series
from service.admin.service import summarize_series
from service.auth.audit_log import Actor, record_audit_entry
from service.buildings.repository import find_building, get_building_time, load_site
from service.buildings.service import ingest_forecasts, ingest_packed_readings
from service.buildings.tables import BuildingRow
from service.context import Context
from service.core.errors import InvalidError, ServiceError
from service.imports import limits
from service.imports.columns.column import Column, compute_forecast_ends
from service.imports.columns.fields import (
    FIELDS,
    RAW,
    Target,
    detect_value_column,
    resolve_equipment,
    resolve_kind,
)
from service.imports.columns.held_values import resample_held_values, split_long_means
from service.imports.columns.long_tables import pivot_by_names
from service.imports.columns.scan import Spool
from service.imports.columns.table import add_column_warnings, read_columns
from service.imports.detect_format import open_time_series
from service.imports.errors import (
    format_choices,
    format_list,
    make_file_error,
    make_option_error,
    quote_text,
)
from service.imports.formats.sheet import Sheet
from service.imports.formats.upload import Upload
from service.imports.mappings import (
    ColumnMapping,
    expand_mapping,
    find_mapping,
    infer_mapping,
    resolve_targets,
)
from service.imports.preview import ImportResponse, ImportSummary
from service.imports.schemas import ImportOptions, ReadOptions
from service.imports.storage import (
    StagedImport,
    find_changed_forecasts,
    find_undoable_forecasts,
    is_repeated_import,
    list_day_edges,
)
from service.imports.tables import ImportRow
from service.imports.timestamps.time_columns import (
    TimeColumns,
    find_time_candidates,
    find_time_columns,
)
from service.imports.timestamps.utc_times import compute_median_step_s
from service.measurements.dense_rows import DECIMALS, Encoding, Sensor, encode_values
from service.measurements.packing import EncodedColumn, ReadingBlock, pack_block
from service.measurements.service import validate_import_times

_BLOCK_CELLS, _BLOCK_ROWS = 1_000_000, 5_000  # in one transaction
_SINGLE_SERIES_OPTIONS = ("series", "zone", "air_handler", "column", "unit")


class StoreResult(NamedTuple):
    import_id: int | None
    changed_reading_count: int
    changed_forecast_count: int


class _SpooledColumn(NamedTuple):
    sensor: Sensor
    encoding: Encoding
    offset: int


class _ColumnGroup(NamedTuple):
    """The measured columns that have the same times."""

    columns: list[_SpooledColumn]
    value_counts: NDArray[np.int16]  # at each time, without missing values
    times_checksum: int


class ImportBuffer(ExitStack):
    """Buffers a file's forecasts and readings. It writes nothing."""

    def __init__(self, site: Site) -> None:
        super().__init__()
        self._site = site
        self.forecasts: dict[SeriesKey, Series] = {}
        minutes = min(site.building.step_minutes, site.building.tariff.demand_interval_minutes)
        self._step_s, self._spool = 60.0 * minutes, self.enter_context(closing(Spool()))
        self._measured: dict[bytes, _ColumnGroup] = {}  # by their times, which most columns share
        self._keys: list[SeriesKey] = []
        self._equipment: set[str] = set()
        self._checksum = 0

    def add_column(self, column: Column) -> None:
        target = column.target
        self._keys.append(
            (target.series, target.equipment if target.field.group == "zones" else None)
        )
        self._equipment.add(target.equipment or "")
        if target.kind == "forecast" and column.count:
            _validate_forecast(column)
            self.forecasts[target.series, target.equipment] = series = _to_series(column)
            self._update_checksum(target, series.segments.tobytes())
        elif target.kind == "measurement" and column.count:
            times_s, values = split_long_means(column)
            values = np.ceil(values) if target.is_flag else values
            if column.holds:
                times_s, values = resample_held_values(column, self._step_s)
                values = values.round(DECIMALS)
            if (times_s[1:] <= times_s[:-1]).any():  # Overlapping intervals end in any order.
                times_s, indices = np.unique(times_s[::-1], return_index=True)
                values = values[::-1][indices]
            encoding, data = encode_values(values, column.unit)
            group = self._find_group(times_s)
            self._update_checksum(target, f"{group.times_checksum} {encoding}".encode(), data)
            sensor, offset = (target.series, target.equipment), self._spool.append_bytes(data)
            group.columns.append(_SpooledColumn(sensor, encoding, offset))
            group.value_counts[:] += ~np.isnan(values)
        limits.FORECAST_VALUES.check_count(sum(map(len, self.forecasts.values())))
        limits.READING_TIMES.check_count(sum(map(len, self._measured)) // 8)

    def _find_group(self, times_s: Array) -> _ColumnGroup:
        last = next(reversed(self._measured.items()), None)
        if last and np.array_equal(np.frombuffer(last[0]), times_s):  # This is faster than a hash.
            return last[1]
        times = times_s.tobytes()
        new = _ColumnGroup([], np.zeros(len(times_s), np.int16), crc32(times))
        return self._measured.setdefault(times, new)

    def _update_checksum(self, target: Target, *parts: bytes) -> None:
        """Add a column to `_checksum`, which does not depend on the order of the columns."""
        checksum = crc32(f"{target.series} {target.equipment}".encode())
        for part in parts:
            checksum = crc32(part, checksum)
        self._checksum += checksum

    def get_reading_times_s(self) -> Array:
        return np.unique(np.frombuffer(b"".join(self._measured)))

    def store_import(
        self,
        context: Context,
        actor: Actor,
        building_id: str,
        record: ImportRow,
        before_store: Callable[[Session], None],
        on_progress: Callable[[float], None],
    ) -> StoreResult:
        """Store everything atomically, with the unchanged values that an undo could remove."""
        times_s = self.get_reading_times_s()
        record.series = sorted({name for name, _ in self._keys})
        record.equipment = sorted(self._equipment)
        with StagedImport(context, building_id, record, times_s, before_store) as staged:
            for block in self._iter_blocks(on_progress):
                staged.add_readings(block)
            with context.database.write_in_turn() as session:
                row, record = staged.lock(session)
                changed = find_changed_forecasts(session, row, self.forecasts)
                counts = staged.changed_count, sum(map(len, changed.values()))
                row.reads_live = row.reads_live or self._is_live(context, row)
                if not any(counts) and (
                    is_repeated_import(session, record, self._checksum)
                    or not (
                        staged.has_unposted_readings
                        or find_undoable_forecasts(session, row, self.forecasts)
                    )
                ):
                    return StoreResult(None, *counts)
                record.stored = sum(counts)
                staged.commit(session, row, record, self.forecasts, self._checksum)
                self._record_audit_entry(context, session, actor, row, record, sum(counts))
        return StoreResult(record.id, *counts)

    def store_as_posts(
        self, context: Context, actor: Actor, building_id: str, record: ImportRow
    ) -> StoreResult:
        """Store a feed's download, which is not listed for undoing. A retry completes a failure."""
        measured_count, is_live = 0, None
        for block in self._iter_blocks(lambda _: None):
            with context.database.write_in_turn() as session:
                row = find_building(session, building_id, lock=True)
                is_live = self._is_live(context, row) if is_live is None else is_live
                measured_count += ingest_packed_readings(
                    session, row, block.iter_readings(), is_live
                )
        with context.database.write_in_turn() as session:
            row = find_building(session, building_id, lock=True)
            changed = find_changed_forecasts(session, row, self.forecasts)
            unchanged = {key: self.forecasts[key] for key in self.forecasts if key not in changed}
            forecasts = {**changed, **find_undoable_forecasts(session, row, unchanged)}
            ingest_forecasts(session, row, forecasts, get_building_time(row, context.clock()))
            if any(counts := (measured_count, sum(map(len, changed.values())))):
                self._record_audit_entry(context, session, actor, row, record, sum(counts))
        return StoreResult(None, *counts)

    def _is_live(self, context: Context, row: BuildingRow) -> bool:
        """Recent readings that follow earlier ones come from a job, so a gap raises an alert."""
        if not (len(times_s := self.get_reading_times_s()) and row.measured_at):
            return False
        age_s = context.clock().timestamp() - times_s[-1]
        return bool(age_s < HOUR_S + compute_median_step_s(times_s))

    def _record_audit_entry(
        self,
        context: Context,
        session: Session,
        actor: Actor,
        row: BuildingRow,
        record: ImportRow,
        stored_count: int,
    ) -> None:
        detail = summarize_series(self._keys)
        detail |= {"start": record.start, "end": record.end, "stored": stored_count}
        record_audit_entry(session, actor, "import.store", row.id, detail, context.clock())

    def _iter_blocks(self, on_progress: Callable[[float], None]) -> Iterator[ReadingBlock]:
        all_s = self.get_reading_times_s()
        groups = [(all_s.searchsorted(np.frombuffer(t)), g) for t, g in self._measured.items()]
        value_counts, cell_counts = np.zeros((2, len(all_s)), np.int64)
        for time_indices, group in groups:
            value_counts[time_indices] += group.value_counts
            cell_counts[time_indices] += len(group.columns)
        sensors = [column.sensor for _, group in groups for column in group.columns]
        ranks = {
            sensor: rank for rank, sensor in enumerate(sorted(sensors, key=self._get_sort_key))
        }
        block_numbers = np.maximum(cell_counts, _BLOCK_CELLS / _BLOCK_ROWS).cumsum() // _BLOCK_CELLS
        starts = np.unique(block_numbers, return_index=True)[1].tolist()
        for start, end in pairwise([*starts, len(all_s)]):
            columns = []
            for time_indices, group in groups:
                low, high = time_indices.searchsorted([start, end]).tolist()
                row_indices = time_indices[low:high] - start
                for sensor, encoding, offset in group.columns:
                    width = encoding.width
                    data = self._spool.read_bytes(offset + low * width, (high - low) * width)
                    columns.append(EncodedColumn(sensor, encoding, row_indices, data))
            columns.sort(key=lambda column: ranks[column.sensor])
            if value_counts[start:end].any():
                yield pack_block(all_s[start:end], value_counts[start:end], columns)
            on_progress(end / len(all_s))

    def _get_sort_key(self, sensor: Sensor) -> tuple[str, str, int]:
        owner = READING_FIELDS[sensor[0]].owner
        index = self._site.zone_index if owner == "zone" else self._site.handler_index
        return owner, sensor[0], index.get(sensor[1] or "", 0)


def _validate_forecast(column: Column) -> None:
    """Apply the limits of a posted forecast to `column`."""
    target, extremes = column.target, [float(f(column.values)) for f in (np.nanmin, np.nanmax)]
    document: dict[str, Any] = {
        target.series: {"start": "2000-01-01", "step_minutes": 1, "values": extremes}
    }
    try:
        Forecasts.model_validate(
            {"zones": {target.equipment: document}} if target.equipment else document
        )
    except ValidationError as error:
        remedy = "Check the option `unit`. If that value marks a missing one, give it as `missing`."
        detail = f"Under {quote_text(column.header)}, {error.errors()[0]['msg']}"
        raise InvalidError(detail, remedy=remedy, field="unit") from None


def _to_series(column: Column) -> Series:
    end_s, last = compute_forecast_ends(column)
    return Series.from_segments(column.start_s, end_s, column.values, last)


@dataclass(frozen=True)
class BuildingDraft:
    """A building as it will be once `save` has run, before the file is stored."""

    row: BuildingRow
    site: Site
    save: Callable[[Session], None]
    table: tuple[Sheet, TimeColumns]  # the file, as the proposal opened it


def run_import(
    context: Context,
    actor: Actor,
    building_id: str,
    upload: Upload,
    options: ImportOptions,
    mapping: ColumnMapping | None = None,
    on_storing: Callable[[float], None] = lambda share: None,
    draft: BuildingDraft | None = None,
    check_column: Callable[[Column], Column] = lambda column: column,
    is_feed: bool = False,
) -> ImportResponse:
    with context.database.read() as session:
        row = draft.row if draft else find_building(session, building_id)
        site = draft.site if draft else load_site(session, row)
        if options.mapping:
            mapping = ColumnMapping.model_validate(
                find_mapping(session, row, options.mapping).document
            )
    if mapping:
        saved = mapping.model_dump(include=set(ReadOptions.model_fields))
        options = options.model_copy(
            update={name: getattr(options, name) or value for name, value in saved.items()}
        )
    if is_mapped := bool(mapping or not options.series):
        sheet, columns = (
            draft.table if draft else _open_mapped_table(upload, site, options, mapping)
        )
        targets = _select_mapped_series(upload, site, options, mapping, sheet, columns)
    else:
        sheet, columns, targets = _select_single_series(upload, site, options)
    with ImportBuffer(site) as buffer:
        summary = ImportSummary(len(targets) == 1, site.timezone, is_preview=options.dry_run)
        now, previous = context.clock(), None
        try:
            for column in map(
                check_column, read_columns(upload, sheet, columns, targets, options, site)
            ):
                add_column_warnings(upload, site, column, previous)
                previous = column
                summary.add_column(column)
                buffer.add_column(column)
        except InvalidError as error:
            if is_mapped and error.field in _SINGLE_SERIES_OPTIONS:
                error.field = "mapping"  # With a mapping, that option is rejected.
                error.remedy = error.remedy.replace("the option", "that column, in a mapping, its")
            raise
        warnings = [
            *list_unit_warnings(site, buffer.forecasts),
            *list_band_warnings(site, buffer.forecasts),
        ]
        warnings += _check_times(row, buffer, options, now)
        response = summary.build_response([*upload.warnings, *warnings])
        if options.dry_run:
            return response
        record = ImportRow.create("series", actor, upload.name, now)
        # A reading of an interval is stored at its end, which may follow the file's last time.
        times = [*map(datetime.fromisoformat, (response.start, response.end))]
        times += map(from_seconds, buffer.get_reading_times_s()[-1:].tolist())
        record.start, record.end = min(times), max(times)
        if is_feed:
            result = buffer.store_as_posts(context, actor, building_id, record)
        else:
            before_store = draft.save if draft else lambda _: None
            result = buffer.store_import(
                context, actor, building_id, record, before_store, on_storing
            )
    response.import_id = result.import_id
    response.stored = result.changed_reading_count + result.changed_forecast_count
    response.needs_plan = bool(result.changed_forecast_count and options.plan)
    return response


async def add_plan(context: Context, building_id: str, response: ImportResponse | None) -> None:
    """Plan if the import stored new forecasts. It is a separate run, with the solver's timeout."""
    if response and response.needs_plan:
        from service.plans.tasks import replan, submit_replan  # The command loads it slowly.

        try:
            plan = await asyncio.wrap_future(submit_replan(context, building_id, replan))
            response.plan_id = plan.id
        except ServiceError as error:
            warning = Message("stored_without_plan", cause=error.detail)
            response.set_warnings([*response.warnings, warning])


def _select_single_series(
    upload: Upload, site: Site, options: ImportOptions
) -> tuple[Sheet, TimeColumns, list[Target]]:
    series, equipment, kind = options.series or "", None, None
    if series != RAW:
        equipment = resolve_equipment(site, series, options.zone, options.air_handler)
        kind = resolve_kind(series, options.kind, "forecast")
    elif not options.dry_run:
        raise make_option_error("series", f"'{RAW}' is only for a dry run.", format_choices(FIELDS))
    sheet = open_time_series(upload, options, [options.column or series])
    columns = find_time_columns(sheet, options.time_column)
    if options.column:
        index = sheet.find_column(options.column, "column")
    else:
        time_indices = [
            *columns.used,
            *(candidate.date for candidate in find_time_candidates(sheet)),
        ]
        index, had_alternatives = detect_value_column(sheet, series, time_indices)
        if had_alternatives:
            upload.warn(Message("column_inferred", column=quote_text(sheet.header[index])))
    if index in columns.used:
        raise make_option_error(
            "column",
            f"{quote_text(sheet.header[index])} holds the times.",
            "the header of the values",
        )
    return sheet, columns, [Target(index, series, kind, equipment, options.unit)]


def _make_no_series_error() -> InvalidError:
    return make_option_error(
        "series",
        "Nothing says what the file holds.",
        f"{format_choices(FIELDS)}. Or give `mapping`. For a trend export, `zoneflow "
        "import-trends` or the route `imports/trends` proposes one",
    )


def _open_mapped_table(
    upload: Upload, site: Site, options: ImportOptions, mapping: ColumnMapping | None
) -> tuple[Sheet, TimeColumns]:
    for name in _SINGLE_SERIES_OPTIONS:
        if getattr(options, name):
            conflict = InvalidError(
                f"A mapping sets `{name}` for each column.", remedy="Leave it out.", field=name
            )
            raise conflict if mapping else _make_no_series_error()
    headers = [header for _, header, _, _ in expand_mapping(site, mapping)] if mapping else []
    sheet = open_time_series(upload, options, headers, bool(mapping and mapping.names_in))
    columns = find_time_columns(sheet, options.time_column)
    if mapping and mapping.names_in and mapping.values_in:
        time_column = sheet.header[columns.date] if options.time_column else None
        sheet = pivot_by_names(sheet, columns, mapping.names_in, mapping.values_in, options.where)
        if not sheet.sample:
            raise make_file_error("No row names a point.", "Check `names_in` and `where`.")
        columns = find_time_columns(sheet, time_column)
    return sheet, columns


def _select_mapped_series(
    upload: Upload,
    site: Site,
    options: ImportOptions,
    mapping: ColumnMapping | None,
    sheet: Sheet,
    columns: TimeColumns,
) -> list[Target]:
    mapping = mapping or infer_mapping(sheet)
    if mapping is None:
        raise _make_no_series_error()
    targets = resolve_targets(upload, sheet, site, mapping, options.kind)
    used = {*columns.used, *(target.index for target in targets)}
    if unread := [
        header for index, header in enumerate(sheet.header) if header and index not in used
    ]:
        upload.warn(Message("columns_not_read", columns=format_list(unread)))
    covered = {target.equipment for target in targets if target.field.group == "zones"}
    uncovered = [zone for zone in site.zone_ids if zone not in covered]
    if options.dry_run and covered and uncovered:
        upload.warn(Message("zones_without_points", zones=format_list(uncovered)))
    return targets


def _check_times(
    row: BuildingRow, buffer: ImportBuffer, options: ImportOptions, now: datetime
) -> list[str]:
    if len(times_s := buffer.get_reading_times_s()):
        try:
            return validate_import_times(row, list_day_edges(times_s), now)
        except InvalidError as error:
            if not options.dry_run:
                raise
            return [Message("readings_would_be_refused", cause=error.detail, remedy=error.remedy)]
    return [
        Message("past_forecast", field=name)
        for (name, _), series in buffer.forecasts.items()
        if len(FIELDS[name].kinds) > 1
        and not options.kind
        and series.end_s < get_building_time(row, now).timestamp()
    ]
