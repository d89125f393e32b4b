"""Warnings returned to the sender about readings that are stored but suspect."""

import logging
from collections.abc import Iterator, Mapping
from datetime import datetime
from functools import cache, partial
from itertools import repeat

import numpy as np
from sqlalchemy.exc import SQLAlchemyError
from sqlalchemy.orm import Session

from building_models.documents.measurement import GROUPS
from building_models.estimation.sensor_faults import format_fault, iter_repeated_fault_warnings
from building_models.estimation.state import Fault
from building_models.forecasts.filling import interpolate_outdoor_forecast_c
from building_models.forecasts.posted import get_forecast_window, list_forecast_mismatch_warnings
from building_models.measurements.power_limits import METERS, compute_startup_kw
from building_models.measurements.readings import get_sensor_ids, get_valid_range
from building_models.site.site import Site, cache_on_site
from building_models.times import format_iso
from service.buildings.tables import BuildingRow
from service.forecasts.repository import load_site_series
from service.measurements.demand import iter_spikes
from service.measurements.packing import Values, build_reading
from service.measurements.repository import split_at_long_gaps
from service.plans.repository import load_state_if_faulty

type Readings = Mapping[datetime, Values]

logger = logging.getLogger(__name__)


@cache_on_site
def _get_ranges(site: Site, name: str) -> dict[str, tuple[float, float]]:
    """Return each sensor's valid range of the field `name`."""
    ids = get_sensor_ids(site, name)
    lows, highs = (
        np.broadcast_to(limit, len(ids)).tolist() for limit in get_valid_range(site, name)
    )
    return dict(zip(ids, zip(lows, highs, strict=True), strict=True))


def iter_range_warnings(site: Site, readings: Readings) -> Iterator[str]:
    """Yield one warning for each field that is out of range, quoting its first such value."""
    get_ranges = cache(partial(_get_ranges, site))
    invalid_values: dict[str, dict[str, tuple[datetime, float]]] = {}
    for time, values in readings.items():
        for name, sensor, value in iter_values(values):
            low, high = get_ranges(name)[sensor]
            if not low <= value <= high:
                invalid_values.setdefault(name, {}).setdefault(sensor, (time, value))
    for name, sensors in invalid_values.items():
        sensor, (time, value) = next(iter(sensors.items()))
        low, high = get_ranges(name)[sensor]
        remedy = "Check the sensor, its unit and the building's document."
        yield (
            f"{format_fault(name, Fault.ABSURD, sensors)}: {value:g} at "
            f"{format_iso(time)} is outside "
            f"{low + 0:g} to {high:g}, so it is stored but not used. "
            + ("If it is in watts, divide by 1,000." if name in METERS else remedy)
        )


def list_sensor_warnings(
    session: Session, building: BuildingRow, site: Site, readings: Readings
) -> list[str]:
    """Check `readings` against the forecast and the last plan's sensor faults."""
    if not readings:
        return []
    try:
        warnings = _list_outdoor_warnings(session, building, site, readings)
        if state := load_state_if_faulty(session, building):
            latest = max(readings)
            warnings += iter_repeated_fault_warnings(
                site, state.remap_to_site(site), build_reading(site, latest, readings[latest])
            )
    except SQLAlchemyError:
        raise
    except Exception:
        # A damaged plan or forecast must not prevent storing the readings.
        logger.exception("The readings of %r could not be checked", building.id)
        return []
    return warnings


def list_spike_warnings(
    session: Session, building: BuildingRow, site: Site, readings: Readings
) -> list[str]:
    """Call after storing `readings`, since spikes are detected from neighbouring values."""
    min_spike_kw = compute_startup_kw(site.building)  # This spares most posts a query.
    times = sorted(
        time
        for time, values in readings.items()
        if any(abs(values.get(meter, 0)) > min_spike_kw for meter in METERS)
    )
    warning_by_meter: dict[str, str] = {}
    for span in split_at_long_gaps(times) if times else ():
        for meter, time, kw in iter_spikes(session, building.pk, site.building, *span):
            if meter not in warning_by_meter and meter in readings.get(time, {}):
                warning_by_meter[meter] = (
                    f"{meter} has spiked to {kw:g} at {format_iso(time)}, so it is stored "
                    "but sets no "
                    "peak unless the leap lasts. Check the meter."
                )
    return list(warning_by_meter.values())


def _list_outdoor_warnings(
    session: Session, building: BuildingRow, site: Site, readings: Readings
) -> list[str]:
    measured_by_time = {
        t: values["outdoor_temp_c"] for t, values in readings.items() if "outdoor_temp_c" in values
    }
    if not measured_by_time:
        return []
    window = get_forecast_window(site, max(measured_by_time))
    posted = load_site_series(session, building, "outdoor_temp_c", *window)
    forecast_c = interpolate_outdoor_forecast_c(
        posted, np.array([time.timestamp() for time in measured_by_time])
    )
    for (time, measured_c), expected_c in zip(
        measured_by_time.items(), forecast_c.tolist(), strict=True
    ):
        for warning in list_forecast_mismatch_warnings(expected_c, measured_c):
            return [f"{warning} The reading at {format_iso(time)} is stored but not used."]
    return []


def iter_values(values: Values) -> Iterator[tuple[str, str, float]]:
    """Yield (field, zone or air handler id, value)."""
    for key, entry in values.items():
        if key in GROUPS.values():
            for part, sensors in entry.items():
                yield from zip(sensors, repeat(part), sensors.values())
        else:
            yield key, "", entry
