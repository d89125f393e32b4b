"""Stores posted readings, all or none, without holding the write lock for long."""

from collections.abc import Iterator, Mapping, Sequence
from datetime import datetime, timedelta
from zlib import crc32

import numpy as np

from building_models.arrays import Array
from building_models.measurements.power_limits import METERS
from building_models.site.site import Site
from service.buildings.repository import edit_building
from service.buildings.service import ingest_packed_readings
from service.context import Context
from service.core.roles import ApiKey
from service.imports.storage import TIMES_PER_TRANSACTION, StagedImport, is_repeated_import
from service.imports.tables import ImportRow
from service.measurements.dense_rows import Sensor
from service.measurements.packing import PackedReading, ReadingBlock, Values, pack_posted_reading
from service.measurements.warnings import iter_values

# A list beyond any of these is stored as an import.
MAX_TRANSACTION_TIMES = 5000
MAX_TRANSACTION_BYTES = 2**20
MAX_TRANSACTION_SPAN = timedelta(days=366)
FILE_NAME = "POST /measurements"


def store_posted_readings(
    context: Context,
    caller: ApiKey,
    building_id: str,
    site: Site,
    readings: Mapping[datetime, Values],
) -> int:
    """Return the number of timestamps with new or changed values."""
    packed = [pack_posted_reading(site, time, readings[time]) for time in sorted(readings)]
    if packed[1:] and (
        len(packed) > MAX_TRANSACTION_TIMES
        or sum(len(reading.packed) for reading in packed) > MAX_TRANSACTION_BYTES
        or packed[-1].time - packed[0].time > MAX_TRANSACTION_SPAN
    ):
        pairs = {item[:2] for values in readings.values() for item in iter_values(values)}
        record = ImportRow.create("series", caller, FILE_NAME, context.clock())
        record.start, record.end = packed[0].time, packed[-1].time
        record.series = sorted({field for field, _ in pairs})
        record.equipment = sorted({part_id for _, part_id in pairs})
        sensors = [(field, part_id or None) for field, part_id in pairs]
        if sensors:
            return _store_as_import(context, building_id, record, sensors, packed)
    with context.database.write() as session, edit_building(session, building_id) as row:
        return ingest_packed_readings(session, row, packed, bool(packed))


def _store_as_import(
    context: Context,
    building_id: str,
    record: ImportRow,
    sensors: Sequence[Sensor],
    readings: Sequence[PackedReading],
) -> int:
    times_s = np.array([reading.time.timestamp() for reading in readings])
    checksum = crc32(b"".join([times_s.tobytes(), *(reading.packed for reading in readings)]))
    with StagedImport(context, building_id, record, times_s, lambda _: None) as staged:
        for block in _iter_blocks(sensors, times_s, readings):
            staged.add_readings(block)
        with context.database.write_in_turn() as session:
            row, record = staged.lock(session)
            row.reads_live, record.stored = True, staged.changed_count
            if staged.changed_count or (
                staged.has_unposted_readings and not is_repeated_import(session, record, checksum)
            ):
                staged.commit(session, row, record, {}, checksum)
    return staged.changed_count


def _iter_blocks(
    sensors: Sequence[Sensor], times_s: Array, readings: Sequence[PackedReading]
) -> Iterator[ReadingBlock]:
    rows = [reading.packed for reading in readings]
    powers_kw = {
        meter: np.array([reading.powers_kw.get(meter, np.nan) for reading in readings])
        for meter in METERS
    }
    size = max(min(TIMES_PER_TRANSACTION, MAX_TRANSACTION_BYTES // max(map(len, rows))), 1)
    for part in (slice(first, first + size) for first in range(0, len(rows), size)):
        block_kw = {meter: power_kw[part] for meter, power_kw in powers_kw.items()}
        yield ReadingBlock(sensors, times_s[part], rows[part], block_kw)
