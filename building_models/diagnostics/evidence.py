"""Runs the checks on each local day of readings, and keeps only their totals."""

import json
from bisect import bisect_left
from collections.abc import Iterable, Iterator, Mapping, Sequence
from compression import zlib
from dataclasses import dataclass, replace
from datetime import date, datetime, time, timedelta
from itertools import groupby
from typing import Any

import numpy as np

from building_models.arrays import fill_nan
from building_models.diagnostics.box_checks import BoxChecks
from building_models.diagnostics.costs import price_unoccupied_run
from building_models.diagnostics.handler_checks import HandlerChecks
from building_models.diagnostics.kinds import KINDS
from building_models.diagnostics.trends import Symptom, Trends, build_trends, compute_quantile
from building_models.forecasts.posted import ForecastSeries
from building_models.measurements.readings import Reading, get_sensor_ids
from building_models.measurements.setpoint_tracking import SentSetpoints
from building_models.site.site import Site
from building_models.stored_keys import dump_fields, load_fields, store_as
from building_models.times import HOUR_S

LEAD_IN = timedelta(days=2)  # for the temperature of the zones' mass to converge
_BATCH_DAYS = 32  # limits memory, and skips long gaps
_FIRST_DAY = date(1970, 1, 1)


@store_as(
    "observed_hours hours value cost discomfort_kh symptom_demand clear_demand hour_bits zones "
    "conditions"
)
@dataclass(frozen=True)
class Totals:
    """One check's result for one zone or air handler on one day."""

    observed_hours: float  # in which the symptom could show
    hours: float = 0.0  # in which it did
    value: float = 0.0  # its median
    cost: float = 0.0
    discomfort_kh: float = 0.0
    symptom_demand: float = 0.0  # these two: typical with the symptom, and high without it
    clear_demand: float = 0.0
    hour_bits: int = 0  # Bit n is set if the symptom showed in hour n from the day's start.
    zones: Sequence[str] = ()  # those that an air handler's symptom affects
    conditions: Sequence[int] = ()


@store_as("day start_s hours logged totals")
@dataclass(frozen=True)
class DayEvidence:
    day: date  # local
    start_s: float
    hours: float  # that have readings
    logged: Mapping[str, Sequence[str]]  # sensor ids by reading field
    totals: Mapping[str, Mapping[str, Totals]]  # by kind and id; absent if never observable

    def to_bytes(self) -> bytes:
        totals = {
            kind: {
                name: {key: value for key, value in dump_fields(row).items() if value}
                for name, row in rows.items()
            }
            for kind, rows in self.totals.items()
        }
        document = dump_fields(self) | {"day": self.day.isoformat(), "totals": totals}
        return zlib.compress(json.dumps(document).encode())

    @classmethod
    def from_bytes(cls, blob: bytes) -> DayEvidence:
        document = json.loads(zlib.decompress(blob))
        totals = {
            kind: {name: load_fields(Totals, row) for name, row in rows.items()}
            for kind, rows in document["totals"].items()
        }
        day = date.fromisoformat(document["day"])
        return load_fields(cls, document | {"day": day, "totals": totals})


def summarize_days(
    site: Site,
    readings: Iterable[Reading],
    posted: ForecastSeries | None = None,
    first_day: date | None = None,
    served_setpoints: Iterable[SentSetpoints] = (),
) -> list[DayEvidence]:
    """Run every fault check, and return the evidence of each local day that has readings.

    Args:
        site: The building, calibrated or not. Only the checks on model residuals need a fit.
        readings: Oldest first, starting `LEAD_IN` before `first_day` if there are such readings.
        posted: Prices, weather and occupancy for the same days.
        first_day: Earlier days are not returned.
        served_setpoints: What zoneflow sent, oldest first, so that its control is not a fault.
    """
    readings, served, summaries = list(readings), list(served_setpoints), []
    times = [reading.time for reading in readings]
    days = sorted({when.astimezone(site.timezone).date() for when in times})
    days = [day for day in days if day >= (first_day or day)]
    for _, group in groupby(days, lambda day: (day - days[0]).days // _BATCH_DAYS):
        batch = list(group)
        start = _get_midnight(site, batch[0]) - LEAD_IN
        # The next day's first reading closes the last step.
        end = _get_midnight(site, batch[-1] + timedelta(days=1)) + timedelta(hours=1)
        selected = readings[bisect_left(times, start) : bisect_left(times, end)]
        trends = build_trends(site, selected, posted or {}, served)
        trends = replace(trends, unoccupied_cost_per_h=price_unoccupied_run(trends))
        for day in batch:
            number = (day - _FIRST_DAY).days
            if len(steps := np.flatnonzero(trends.day == number)):
                summaries.append(
                    _summarize_day(trends.select_steps(slice(steps[0], steps[-1] + 1)), day)
                )
    return summaries


def _get_midnight(site: Site, day: date) -> datetime:
    return datetime.combine(day, time(), site.timezone)


def _summarize_day(trends: Trends, day: date) -> DayEvidence:
    site, start_s = trends.site, _get_midnight(trends.site, day).timestamp()
    boxes = BoxChecks(trends)
    handlers = HandlerChecks(trends, boxes)
    totals = {
        kind: dict(_sum_symptom(handlers, kind, symptom, start_s))
        for kind, symptom in (boxes.symptoms | handlers.symptoms).items()
    }
    is_known = {name: ~np.isnan(values) for name, values in trends.signals.items()}
    logged = {
        name: [*map(get_sensor_ids(site, name).__getitem__, np.flatnonzero(mask.any(axis=1)))]
        for name, mask in is_known.items()
        if mask.any()
    }
    has_readings = np.any([mask.any(axis=0) for mask in is_known.values()], axis=0)
    return DayEvidence(day, start_s, trends.count_hours(has_readings).item(), logged, totals)


def _sum_symptom(
    handlers: HandlerChecks, kind: str, symptom: Symptom, start_s: float
) -> Iterator[tuple[str, Totals]]:
    trends, site, row = handlers.trends, handlers.trends.site, KINDS[kind]
    step_h, is_zone = trends.step_s / HOUR_S, row.owner == "zone"
    ids = site.zone_ids if is_zone else site.handler_ids
    observable, present = symptom.observable | symptom.present, symptom.present
    value, cost_per_h, demand = (
        np.broadcast_to(values, present.shape)
        for values in (symptom.value, symptom.cost_per_h, symptom.demand)
    )
    is_affected = np.ones(len(site.zone_ids), np.bool_) if symptom.zones is None else symptom.zones
    discomfort_k = trends.discomfort_k * is_affected[:, None] * row.affects_comfort
    hour = ((trends.starts_s - start_s) // HOUR_S).astype(np.int64).clip(0)
    columns = [
        trends.count_hours(observable),
        trends.count_hours(present),
        compute_quantile(value, mask=present),
        step_h * np.nansum(cost_per_h, axis=1),
        step_h
        * np.sum((discomfort_k if is_zone else site.sum_by_handler(discomfort_k)) * present, 1),
        compute_quantile(demand, mask=present),
        compute_quantile(demand, 0.95, observable & ~present),
    ]
    figures = fill_nan(np.column_stack(columns), 0.0).round(4).tolist()
    hour_bits = np.bitwise_or.reduce(present << hour, axis=1).tolist()
    for index in np.flatnonzero(observable.any(axis=1)):
        zones, conditions = [], []
        if not is_zone and hour_bits[index]:
            is_served = (site.boxes.handler == index) | (kind == "outdoor_sensor_offset")
            zones = [site.zone_ids[zone] for zone in np.flatnonzero(is_affected & is_served)]
            conditions = [
                n for n in row.conditions if (handlers.conditions[n] & present)[index].any()
            ]
        values: list[Any] = [*figures[index], hour_bits[index], zones, conditions]
        yield ids[index], Totals(*values)
