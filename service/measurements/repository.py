"""Loads readings, with each timestamp's visible layers merged.

Every query of readings is a range scan of the primary key.
"""

from bisect import bisect_left
from collections.abc import Iterable, Iterator, Sequence
from datetime import UTC, datetime, timedelta
from functools import cache
from itertools import batched, groupby, pairwise
from operator import itemgetter
from typing import Any

import numpy as np
from sqlalchemy import Select, bindparam, exists, func, select
from sqlalchemy.orm import Session, aliased

from building_models.measurements.readings import (
    INDOOR_AIR_MAX_AGE,
    OCCUPANCY_MAX_AGE,
    Reading,
    ReadingTable,
)
from building_models.site.site import Site
from building_models.thermal.presence import IndoorAir
from service.buildings.repository import load_site
from service.buildings.tables import BuildingRow
from service.db.database import Database
from service.db.prepared import Prepared
from service.measurements.packing import (
    has_any_field,
    unpack_readings,
    unpack_values,
)
from service.measurements.tables import HiddenLayerRow, MeasurementRow

_BATCH_SIZE = 500
_MAX_ZONE_RECORDS_PER_PAGE, _ZONE_RECORDS_PER_BATCH = 100_000, 2000
_LONG_GAP = timedelta(days=7)
# Zone fields that affect polls long after they were read, and for how long.
_MEMORY_BY_FIELD = {
    **dict.fromkeys(IndoorAir._fields, INDOOR_AIR_MAX_AGE),
    **dict.fromkeys(("occupancy", "occupied"), OCCUPANCY_MAX_AGE),
}
_IS_VISIBLE = MeasurementRow.layer.not_in(select(HiddenLayerRow.layer))

type StoredReading = tuple[datetime, list[bytes]]  # a time, and its layers from the lowest


def select_visible(building_pk: Any, *columns: Any) -> Select[*tuple[Any, ...]]:
    """Select `columns` of the building's visible rows. A timestamp may have several."""
    return select(*columns).where(MeasurementRow.building_pk == building_pk, _IS_VISIBLE)


def select_times(building_pk: int) -> Select[datetime]:
    return select_visible(building_pk, MeasurementRow.time).distinct()


@cache
def _select_power(meter: str) -> Select[datetime, float]:
    higher = aliased(MeasurementRow)
    is_replaced = exists().where(
        higher.building_pk == MeasurementRow.building_pk,
        higher.time == MeasurementRow.time,
        higher.layer > MeasurementRow.layer,
        higher.layer.not_in(select(HiddenLayerRow.layer)),
        getattr(higher, meter).is_not(None),
    )
    power = getattr(MeasurementRow, meter)
    return select(MeasurementRow.time, power).where(power.is_not(None), _IS_VISIBLE, ~is_replaced)


def select_power(building_pk: Any, meter: str) -> Select[datetime, float]:
    """Select the time and kW of each valid reading of `meter`."""
    return _select_power(meter).where(MeasurementRow.building_pk == building_pk)


_SELECT_LAYERS = select_visible(
    bindparam("building_pk"), MeasurementRow.time, MeasurementRow.packed
).order_by(MeasurementRow.time, MeasurementRow.layer)
_SELECT_SPAN = Prepared(
    _SELECT_LAYERS.where(MeasurementRow.time.between(bindparam("since"), bindparam("until")))
)
_PAGE_TIMES = (
    select_visible(bindparam("building_pk"), MeasurementRow.time)
    .where(MeasurementRow.time.between(bindparam("since"), bindparam("until")))
    .distinct()
    .order_by(MeasurementRow.time)
    .limit(bindparam("count"))
    .subquery()
)
_SELECT_PAGE_END = Prepared(select(func.max(_PAGE_TIMES.c.time)))
_MIN_TIME = datetime.min.replace(tzinfo=UTC)
_SELECT_FIRST_TIME = Prepared(
    select_visible(bindparam("building_pk"), func.min(MeasurementRow.time)).where(
        MeasurementRow.time >= bindparam("since")
    )
)


def load_stored_span(
    session: Session, building_pk: int, since: datetime, until: datetime
) -> list[StoredReading]:
    span = {"building_pk": building_pk, "since": since, "until": until}
    return _group_layers(_SELECT_SPAN.fetch_all(session.connection(), span))


def load_stored_times(
    session: Session, building_pk: int, times: Sequence[datetime]
) -> list[StoredReading]:
    query = _SELECT_LAYERS.where(MeasurementRow.time.in_(times))
    return _group_layers(session.connection().execute(query, {"building_pk": building_pk}))


def load_stored_page(
    session: Session, building_pk: int, times_query: Select[datetime]
) -> list[StoredReading]:
    """Return the readings at the consecutive times that `times_query` selects, oldest first."""
    times = session.scalars(times_query).all()
    return load_stored_span(session, building_pk, min(times), max(times)) if times else []


def _group_layers(rows: Iterable[Any]) -> list[StoredReading]:
    return [(time, [row[1] for row in group]) for time, group in groupby(rows, itemgetter(0))]


def load_readings(
    session: Session,
    row: BuildingRow,
    since: datetime,
    until: datetime,
    only_latest_before: datetime | None = None,
) -> list[Reading]:
    """Return the readings in [since, until], oldest first, for the current building version.

    Before `only_latest_before`, a reading may be omitted unless it has some zone's latest valid
    occupancy, CO2 or humidity.
    """
    site = load_site(session, row)
    rows = load_stored_span(session, row.pk, since, until)
    first = bisect_left(rows[:-1], only_latest_before or since, key=itemgetter(0))
    latest = unpack_readings(site, rows[first:])
    if first == 0:
        return latest
    table = ReadingTable(site, latest)
    oldest_times = {
        name: until - memory
        for name, memory in _MEMORY_BY_FIELD.items()
        if name not in table.fields or np.isnan(table.get_valid_values(name)[-1]).any()
    }

    def is_needed(stored: StoredReading) -> bool:
        fields = [name for name, oldest in oldest_times.items() if stored[0] >= oldest]
        return bool(fields) and any(has_any_field(packed, *fields) for packed in stored[1])

    return unpack_readings(site, filter(is_needed, rows[:first])) + latest


def stream_readings(
    database: Database, building_pk: int, site: Site, span: tuple[datetime, datetime]
) -> Iterator[Reading]:
    """Yield the readings of a long `span`, with no transaction open between pages."""
    since, until = span
    page = max(_MAX_ZONE_RECORDS_PER_PAGE // len(site.zone_ids), 1)
    batch_size = max(_ZONE_RECORDS_PER_BATCH // len(site.zone_ids), 1)
    while True:
        with database.read() as session:
            bounds = {"building_pk": building_pk, "since": since, "until": until, "count": page}
            end = _SELECT_PAGE_END.fetch_scalar(session.connection(), bounds)
            rows = load_stored_span(session, building_pk, since, end) if end else []
        for batch in batched(rows, batch_size, strict=False):
            yield from unpack_readings(site, batch)
        if len(rows) < page:
            return
        since = rows[-1][0] + timedelta.resolution


def find_first_reading_time(
    session: Session, building_pk: int, since: datetime | None = None
) -> datetime | None:
    bounds = {"building_pk": building_pk, "since": since or _MIN_TIME}
    first_time: datetime | None = _SELECT_FIRST_TIME.fetch_scalar(session.connection(), bounds)
    return first_time


def find_last_zone_reading_time(session: Session, building_pk: int, until: datetime) -> datetime:
    """Return the time of the last reading up to `until` with a zone temperature, or `until`."""
    query = select_times(building_pk).order_by(MeasurementRow.time.desc())
    page = query.where(MeasurementRow.time <= until).limit(1)
    while rows := load_stored_page(session, building_pk, page):
        for time, layers in reversed(rows):
            if any("temp_c" in zone for zone in unpack_values(*layers).get("zones", {}).values()):
                return time
        page = query.where(MeasurementRow.time < rows[0][0]).limit(_BATCH_SIZE)
    return until


def find_start_of_logged_days(
    session: Session, building_pk: int, days: int, span: tuple[datetime, datetime]
) -> datetime:
    """Return the start of the last `days` days in `span`, counting only days with readings."""
    oldest, start = span
    query = select_visible(building_pk, func.max(MeasurementRow.time))
    for _ in range(days):
        latest = session.scalar(query.where(MeasurementRow.time.between(oldest, start)))
        if latest is None:
            break
        start = max(latest - timedelta(days=1), oldest)
    return start


def split_at_long_gaps(times: Sequence[datetime]) -> Iterator[tuple[datetime, datetime]]:
    """Yield (first, last) of each cluster, so that one old reading causes no long recomputation."""
    first = times[0]
    for earlier, later in pairwise(times):
        if later - earlier > _LONG_GAP:
            yield first, earlier
            first = later
    yield first, times[-1]
