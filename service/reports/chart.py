"""Downsamples the measurements and setpoints of a time range for a chart."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from datetime import datetime, timedelta
from itertools import pairwise
from typing import Any

import numpy as np
from pydantic import BaseModel, Field
from sqlalchemy import Select, bindparam, select
from sqlalchemy.orm import Session

from building_models.documents.measurement import READING_FIELDS
from building_models.measurements.readings import MAX_AVERAGING_INTERVAL
from building_models.site.site import Site
from building_models.times import Grid, floor_time
from building_models.timeseries import aggregate_by_step
from service.db.array_codec import unpack_arrays
from service.measurements.packing import Values, unpack_values
from service.measurements.repository import load_stored_times, select_times
from service.setpoints.tables import SetpointsRow

MAX_POINTS = 400
# A table is read whole up to these limits, and sampled beyond them.
MAX_ROWS, MAX_ZONE_RECORDS = 2400, 200_000
_POINT_MINUTES = (5, 15, 30, 60, 120, 180, 360, 720, 1440)
_MIN_UNALIGNED_STEP = timedelta(hours=2)  # Such steps start with the range, as at local midnight.
_SUMMED_UNITS = ("kg/s", "kW", "people")  # Other units are averaged over the zones.
_SENT_SETPOINTS = ("heating_setpoint_c", "cooling_setpoint_c", "occupied")
_EXTREMES: dict[str, np.ufunc] = {"lowest_temp_c": np.fmin, "highest_temp_c": np.fmax}


class ChartResponse(BaseModel):
    start: datetime
    step_minutes: int = Field(description="Each value is the mean of the records of one step.")
    sampled: bool = Field(description="Only evenly spaced records were read, so peaks may be lost.")
    series: dict[str, list[float | None]] = Field(
        description="By field, with null where nothing was recorded. Without `zone`, temperatures "
        "and setpoints are means over the zones, and flows, reheat and people are sums. "
        "`lowest_temp_c` and `highest_temp_c` are extremes. `active`, `run`, `running` and "
        "`occupied` are shares from 0 to 1. A reading that has a setpoint's name starts with "
        "`measured_`."
    )


def build_chart(
    session: Session,
    building_pk: int,
    site: Site,
    span: tuple[datetime, datetime],
    zone: str | None,
) -> ChartResponse:
    max_rows = min(MAX_ROWS, MAX_ZONE_RECORDS // len(site.zone_ids))
    queries = [
        select_times(building_pk),
        select(SetpointsRow.time).filter_by(building_pk=building_pk),
    ]
    complete_times = [_load_all_times(session, query, span, max_rows) for query in queries]
    # With more points than rows, the points between two rows would look like gaps.
    min_step = (span[1] - span[0]) / min(MAX_POINTS, max_rows)
    step = _select_step(max(min_step, site.step, _compute_median_spacing(complete_times[0] or [])))
    start = floor_time(span[0], step) if step < _MIN_UNALIGNED_STEP else span[0]
    point_count = math.ceil((span[1] - start) / step)
    handler = None
    if zone in site.zone_index:
        handler = site.handler_ids[site.boxes.handler[site.zone_index[zone]]]
    records: dict[str, list[tuple[float, float]]] = defaultdict(list)
    spacing = step / max(max_rows // point_count, 1)
    measured_times, sent_times = (
        _sample_times(session, query, (start, span[1]), spacing) if times is None else times
        for query, times in zip(queries, complete_times, strict=True)
    )
    for time, layers in load_stored_times(session, building_pk, measured_times):
        for name, value in _iter_measured_values(unpack_values(*layers), zone, handler):
            records[name].append((time.timestamp(), value))
    sent = select(*SetpointsRow.__table__.columns).filter_by(building_pk=building_pk)
    for row in session.execute(sent.where(SetpointsRow.time.in_(sent_times)).order_by("time")):
        for name, value in _iter_sent_values(row, zone, handler):
            records[name].append((row.time.timestamp(), value))
    sampled = None in complete_times
    grid = Grid(start.timestamp(), step.total_seconds(), point_count)
    series: dict[str, list[float | None]] = {}
    for name, pairs in records.items():
        times_s, values = np.transpose(pairs)
        by_step = aggregate_by_step(times_s, values, grid, _EXTREMES.get(name)).round(4)
        series[name] = [None if math.isnan(value) else value for value in by_step.tolist()]
    minutes = step // timedelta(minutes=1)
    return ChartResponse(start=start, step_minutes=minutes, sampled=sampled, series=series)


def _compute_median_spacing(times: Sequence[datetime]) -> timedelta:
    """Return the median interval, capped, in whole minutes because senders' clocks jitter."""
    gaps = sorted(later - earlier for earlier, later in pairwise(times))
    median = min(gaps[len(gaps) // 2], MAX_AVERAGING_INTERVAL) if gaps else timedelta()
    return timedelta(minutes=round(median / timedelta(minutes=1)))


def _select_step(min_step: timedelta) -> timedelta:
    steps = (timedelta(minutes=minutes) for minutes in _POINT_MINUTES)
    whole_days = timedelta(days=math.ceil(min_step / timedelta(days=1)))
    return next((step for step in steps if step >= min_step), whole_days)


def _load_all_times(
    session: Session, query: Select[datetime], span: tuple[datetime, datetime], max_count: int
) -> Sequence[datetime] | None:
    """Return the times of `query` in `span`, or None if there are more than `max_count`."""
    time = query.selected_columns.time
    in_span = query.where(time >= span[0], time < span[1]).order_by(time)
    times = session.scalars(in_span.limit(max_count + 1)).all()
    return times if len(times) <= max_count else None


def _sample_times(
    session: Session, query: Select[datetime], span: tuple[datetime, datetime], spacing: timedelta
) -> Sequence[datetime]:
    """Return the first time of each non-empty `spacing` interval, with one index lookup each."""
    column = query.selected_columns.time
    next_query = (
        query.where(column >= bindparam("since"), column < span[1]).order_by(column).limit(1)
    )
    times, since, connection = [], span[0], session.connection()
    while time := connection.scalar(next_query, {"since": since}):
        times.append(time)
        since = span[0] + ((time - span[0]) // spacing + 1) * spacing
    return times


def _iter_measured_values(
    values: Values, zone: str | None, handler: str | None
) -> Iterator[tuple[str, float]]:
    zones, handlers = values.get("zones", {}), values.get("air_handlers", {})
    sensors = {
        "building": [values],
        "zone": zones.values() if zone is None else [zones.get(zone, {})],
        "air_handler": handlers.values() if handler is None else [handlers.get(handler, {})],
    }
    for name, field in READING_FIELDS.items():
        if field.charted and (
            sensor_values := [sensor[name] for sensor in sensors[field.owner] if name in sensor]
        ):
            value = sum(sensor_values) / (1 if field.unit in _SUMMED_UNITS else len(sensor_values))
            is_sent = name in (*_SENT_SETPOINTS, "flow_setpoint_kg_s")
            yield f"measured_{name}" if is_sent else name, value
            if name == "temp_c":
                yield from (
                    ("lowest_temp_c", min(sensor_values)),
                    ("highest_temp_c", max(sensor_values)),
                )


def _iter_sent_values(
    row: Any, zone: str | None, handler: str | None
) -> Iterator[tuple[str, float]]:
    arrays, ids = unpack_arrays(row.packed)
    yield "active", float(row.active)
    if "run" in ids:  # Older rows have neither flag.
        arrays["occupied"] = np.array(ids["occupied"])
        run_requests = zip(ids["air_handlers"], ids["run"], strict=True)
        if runs := [run for name, run in run_requests if handler in (None, name)]:
            yield "run", sum(runs) / len(runs)
    if zone is None or zone in ids["zones"]:
        zone_indices = slice(None) if zone is None else [ids["zones"].index(zone)]
        yield "flow_setpoint_kg_s", float(arrays["flow_kg_s"][zone_indices].sum())
        for name in (field for field in _SENT_SETPOINTS if field in arrays):
            yield name, float(arrays[name][zone_indices].mean())
