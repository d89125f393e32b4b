"""Updates each sensor's record with new readings, and finds the suspect values.

The kernels apply the readings in order. NaN is a missing value, or an event that never happened.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from building_models.arrays import Array, Mask
from building_models.compiled import exact_kernel, make_empty
from building_models.documents.measurement import READING_FIELDS
from building_models.estimation.state import (
    OCCUPANCY_RISE_PPM,
    SENSOR_TIMEOUT_S,
    Fault,
    FieldRecord,
    Sensors,
    State,
)
from building_models.forecasts.filling import get_occupancy_forecast, interpolate_outdoor_forecast_c
from building_models.forecasts.posted import MAX_FORECAST_ERROR_K, ForecastSeries
from building_models.measurements import power_limits
from building_models.measurements.measured_series import MAX_UNCONFIRMED_OUTDOOR_C
from building_models.measurements.readings import (
    OCCUPANCY_MAX_AGE,
    Reading,
    ReadingTable,
    get_valid_range,
    merge_occupancy,
    select_latest,
)
from building_models.site.site import Site
from building_models.times import DAY_S, HOUR_S, Grid
from solver.compiled import larger, smaller, step

_BOX_FIELDS = ("flow_kg_s", "reheat_kw", "reheat_percent", "damper_percent", "discharge_temp_c")
_STEADY_PPM, _CO2_DECAY_S = 100.0, 3 * HOUR_S  # Real CO2 in an empty room falls further by then.
# The fields of `Sensors` that `_check_temps` updates, in its order.
_TEMP_FIELDS = (
    *("sent_c", "sent_at_s", "rejected", "unchanged_s", "unexplained_s"),
    *("valid_c", "valid_at_s", "first_valid_at_s", "mean_innovation_k"),
)
_NONE, _ABSURD, _SPIKE, _STUCK, _OFF_FORECAST, _HIGH_WHEN_EMPTY, _ = map(float, Fault)
_OTHER, _METER, _CO2, _OUTDOOR = range(4)
_KINDS = {"co2_ppm": _CO2, "outdoor_temp_c": _OUTDOOR} | dict.fromkeys(power_limits.METERS, _METER)


class _Limits(NamedTuple):
    """A field's thresholds. They are arguments, since a kernel would keep stale constants."""

    max_jump: float = 0.0
    stuck_s: float = 0.0
    unexplained_stuck_s: float = 0.0
    max_deviation: float = 0.0
    max_forecast_error_k: float = float(MAX_FORECAST_ERROR_K)
    max_unconfirmed_c: float = float(MAX_UNCONFIRMED_OUTDOOR_C)
    spike_ratio: float = float(power_limits.SPIKE_RATIO)
    confirmation_s: float = float(power_limits.JUMP_CONFIRMATION_S)
    large_confirmation_s: float = float(power_limits.LARGE_JUMP_CONFIRMATION_S)


def _build_limits(name: str) -> _Limits:
    limits = READING_FIELDS[name].valid_range
    stuck_s = HOUR_S * limits.stuck_after_h, HOUR_S * limits.unexplained_stuck_after_h
    return _Limits(float(limits.max_jump), *stuck_s, float(limits.max_deviation))


_LIMITS = {name: _build_limits(name) for name in READING_FIELDS}


class TempChecker:
    """Checks the zone temperatures of `table` one reading at a time, against each prediction."""

    def __init__(
        self, sensors: Sensors, table: ReadingTable, setpoints_c: tuple[Array, Array]
    ) -> None:
        """`setpoints_c` are those for heating and cooling at each reading, with zones last."""
        sent_c = table.get_raw_values("temp_c")
        # A thermostat can hold a coarse sensor at one value all day, but only at a setpoint.
        deviation_k = np.minimum(*(np.abs(sent_c - setpoint_c) for setpoint_c in setpoints_c))
        # A room with no heating can settle at one value too.
        is_held = deviation_k <= _LIMITS["temp_c"].max_deviation
        is_held |= table.site.envelope.is_dangerous(sent_c)
        in_range_c, flow_kg_s = table.get_valid_values("temp_c"), table.get_raw_values("flow_kg_s")
        self._inputs = np.array([sent_c, in_range_c, is_held, flow_kg_s])
        self._sensors, self._times_s = sensors, table.times_s
        self._record = np.empty((len(_TEMP_FIELDS), sent_c.shape[1]))  # A kernel checks no shapes.
        self._record[:] = [getattr(sensors, name) for name in _TEMP_FIELDS]
        self.first_valid_at_s = self._record[_TEMP_FIELDS.index("first_valid_at_s")]

    def check_reading(self, index: int, predicted_c: Array) -> tuple[Array, Array, bool]:
        """Return the valid temperatures, those not applied before, and if any is a zone's first."""
        temps_c = np.empty((2, self._record.shape[1]))
        temps_c[0] = predicted_c
        has_first = _check_temps(
            self._record, temps_c, self._inputs, self._times_s, index, _LIMITS["temp_c"]
        )
        return temps_c[0], temps_c[1], has_first

    def get_sensors(self) -> Sensors:
        return replace(self._sensors, **dict(zip(_TEMP_FIELDS, self._record, strict=True)))


def check_temps(
    site: Site, state: State, reading: Reading, setpoints_c: tuple[Array, Array]
) -> tuple[Array, Sensors]:
    """Return the valid zone temperatures, with NaN for the rest, and the updated `Sensors`.

    `state` is the model's prediction for the time of `reading`.
    """
    checker = TempChecker(state.sensors, ReadingTable(site, [reading]), setpoints_c)
    return checker.check_reading(0, state.temp_c)[0], checker.get_sensors()


@step
def _compute_gap_s(elapsed_s: float) -> float:
    """Return the time since a sensor's last value, capped at the timeout; 0 if it has none."""
    return smaller(elapsed_s, SENSOR_TIMEOUT_S) if elapsed_s > 0 else 0.0


@exact_kernel(*make_empty(2, 2, 3), np.zeros(1), 0, _Limits())
def _check_temps(record: Array, temps_c: Array, inputs: Array, times_s: Array, index: int,
                 limits: _Limits) -> bool:  # fmt: skip
    """Update `record` with reading `index`. The first row of `temps_c` starts as the prediction.

    A jump is from both the prediction and the last valid value, until another value confirms it.
    The prediction alone is not enough: it assumes working equipment, so a failure departs from it.
    """
    time_s, has_first = times_s[index], False
    for zone in range(record.shape[1]):
        sent_c, in_range_c = inputs[0, index, zone], inputs[1, index, zone]
        last_c, last_s, since_s = record[0, zone], record[1, zone], time_s - record[6, zone]
        if record[6, zone] == last_s:  # as in `Sensors.last_valid_c`
            record[5, zone] = last_c
        error_k, valid_c = abs(sent_c - temps_c[0, zone]), math.nan
        if not math.isnan(sent_c):
            was_rejected, change_k = record[2, zone] == 1, abs(sent_c - last_c)
            is_suspect = 0 < since_s <= SENSOR_TIMEOUT_S or (was_rejected and change_k == 0)
            is_confirmed = was_rejected and 0 < change_k <= limits.max_jump
            has_jumped = smaller(abs(sent_c - record[5, zone]), error_k) > limits.max_jump
            is_rejected = math.isnan(in_range_c) or (has_jumped and is_suspect and not is_confirmed)
            unchanged_s = unexplained_s = 0.0
            if sent_c == last_c:
                gap_s = _compute_gap_s(time_s - last_s)
                unchanged_s = record[3, zone] + gap_s
                unexplained_s = record[4, zone] + gap_s * (1 - inputs[2, index, zone])
            record[0, zone], record[1, zone], record[2, zone] = sent_c, time_s, is_rejected
            record[3, zone], record[4, zone] = unchanged_s, unexplained_s
            is_stuck = unexplained_s >= limits.unexplained_stuck_s or unchanged_s >= limits.stuck_s
            if not (is_rejected or is_stuck):
                record[5, zone] = valid_c = in_range_c
                record[6, zone] = time_s
                if since_s <= HOUR_S and not math.isnan(inputs[3, index, zone]):
                    decay = math.exp(-larger(since_s, 0.0) / DAY_S)
                    record[8, zone] = decay * larger(record[8, zone], 0.0) + (1 - decay) * error_k
        if math.isnan(record[7, zone]):
            record[7, zone] = record[6, zone]
        has_first |= record[7, zone] == time_s
        temps_c[0, zone] = valid_c
        temps_c[1, zone] = math.nan if last_s == time_s and last_c == valid_c else valid_c
    return has_first


def check_other_fields(
    site: Site, state: State, readings: Sequence[Reading], posted: ForecastSeries
) -> tuple[State, list[Reading]]:
    """Check all fields but `temp_c`. Return the new state, and `readings` without suspects."""
    table, records, suspects = ReadingTable(site, readings), dict(state.records), {}
    for name in filter(table.fields.__contains__, READING_FIELDS):
        if name == "temp_c":
            continue
        sent, (low, high) = table.get_raw_values(name), get_valid_range(site, name)
        flags = np.less(sent, low) | (sent > high)  # The kernel adds the other suspects.
        if not (is_tracked(name) or name in records or flags.any()):
            continue
        record = np.empty((len(FieldRecord._fields), sent.shape[1]))
        record[:] = records.pop(name, np.nan)
        expected, kind = np.zeros(sent.shape), _KINDS.get(name, _OTHER)
        if kind == _OUTDOOR:
            expected[:, 0] = interpolate_outdoor_forecast_c(posted, table.times_s)
        elif kind == _METER:
            expected[:] = power_limits.compute_startup_kw(site.building)
        elif kind == _CO2 and (is_high := sent > site.use.co2_limit_ppm).any():
            expected[:] = is_high * (2 - _find_used_zones(state.sensors, table, posted))
        _check_field(record, sent, expected, table.times_s, flags, kind, _LIMITS[name])
        if is_tracked(name) or (FieldRecord(*record).fault > 0).any():
            records[name] = FieldRecord(*record)
        if flags.any():
            suspects[name] = flags
    sent_at_s = dict(state.box_sent_at_s)
    for name in filter(table.fields.__contains__, _BOX_FIELDS):
        sent = table.get_raw_values(name)
        sent_at_s[name] = select_latest(sent, table.times_s, np.nan, sent_at_s.get(name, np.nan))[1]
    valid_readings = [
        reading.drop_values(
            {name: flags[row] for name, flags in suspects.items() if flags[row].any()}
        )
        for row, reading in enumerate(readings)
    ]
    return replace(state, records=records, box_sent_at_s=sent_at_s), valid_readings


def is_tracked(name: str) -> bool:
    """Return whether a field has a record even with no fault. Box fields are too numerous."""
    limits = _LIMITS[name]
    return READING_FIELDS[name].owner != "zone" or min(limits.stuck_s, limits.max_jump) < np.inf


def _find_used_zones(sensors: Sensors, table: ReadingTable, posted: ForecastSeries) -> Mask:
    """Return (readings, zones): where people are forecast, or were recently measured."""
    site, times_s = table.site, table.times_s
    grid = Grid.from_span(table.readings[0].time, table.readings[-1].time, site.step)
    is_forecast = get_occupancy_forecast(site, posted, grid).is_used.T[grid.find_steps(times_s)]
    people = np.vstack([sensors.people, merge_occupancy(site, table.get_valid_values)])
    rows = np.maximum.accumulate(np.arange(len(people))[:, None] * ~np.isnan(people))[1:]
    age_s = times_s[:, None] - np.where(rows > 0, times_s[rows - 1], sensors.counted_at_s)
    is_measured = np.take_along_axis(people, rows, 0) > 0
    return np.asarray(is_forecast | is_measured & (age_s <= OCCUPANCY_MAX_AGE.total_seconds()))


@exact_kernel(*make_empty(2, 2, 2, 1), np.empty((0, 0), np.bool_), 0, _Limits())
def _check_field(record: Array, sent: Array, expected: Array, times_s: Array, flags: Mask,
                 kind: int, limits: _Limits) -> None:  # fmt: skip
    """Update `record`, whose rows are a `FieldRecord`, with the (readings, sensors) values `sent`.

    `flags` marks the values that are out of range, and then every suspect one. `expected` is the
    outdoor forecast, or a meter's largest step, or for CO2 1 over its limit and 2 if also vacant.
    """
    for row in range(len(sent)):
        for sensor in range(sent.shape[1]):
            value, reference, time_s = sent[row, sensor], expected[row, sensor], times_s[row]
            if math.isnan(value):
                continue
            last, last_s, level = record[0, sensor], record[1, sensor], record[2, sensor]
            last_unexplained_s, last_fault = record[4, sensor], record[5, sensor]
            is_same, gap_s = value == last, _compute_gap_s(time_s - last_s)
            is_recent = is_same or time_s - last_s <= SENSOR_TIMEOUT_S
            held_s, unexplained_s, fault, next_level = record[3, sensor] + gap_s, 0.0, _NONE, value
            if kind == _CO2:
                # It is suspect if constant above its limit in an empty zone, until it falls below.
                is_steady = reference == 2 and abs(value - level) <= _STEADY_PPM
                if is_steady or (reference > 0 and last_unexplained_s >= _CO2_DECAY_S):
                    unexplained_s, next_level = last_unexplained_s + gap_s, level
                fault = _HIGH_WHEN_EMPTY if unexplained_s >= _CO2_DECAY_S else _NONE
            elif kind == _METER:
                # An outlier is a spike until it persists: see `power_limits.is_jump_confirmed`.
                ratio = limits.spike_ratio
                if abs(value) > ratio * abs(level) + reference:
                    lasted_s = last_unexplained_s + (0.0 if is_same else smaller(held_s, HOUR_S))
                    lasted_s = lasted_s if last_fault == _SPIKE else 0.0
                    is_large = abs(value / ratio) > ratio * abs(ratio * level) + reference
                    needed_s = limits.large_confirmation_s if is_large else limits.confirmation_s
                    if is_recent and lasted_s < needed_s:
                        fault, unexplained_s = _SPIKE, lasted_s
                elif _ABSURD <= last_fault <= _SPIKE:
                    record[7, sensor] = last_s
                # The level decays slowly, so that recovery from a dropout is not a jump.
                decayed = level * math.exp(smaller(last_s - time_s, 0.0) / HOUR_S)
                next_level = larger(decayed, abs(value))
            elif abs(value - level) > limits.max_jump and is_recent:
                # A jump is a spike until a second, different value confirms it.
                is_near = not is_same and abs(value - last) <= limits.max_jump
                fault = _NONE if last_fault == _SPIKE and is_near else _SPIKE
            if kind == _OUTDOOR:
                error_k, is_unforecast = abs(value - reference), math.isnan(reference)
                if is_same:
                    unexplained_s = last_unexplained_s + gap_s * (error_k > limits.max_deviation)
                is_still_off = is_unforecast and is_same and last_fault == _OFF_FORECAST
                if error_k > limits.max_forecast_error_k or is_still_off:
                    fault = _OFF_FORECAST
                elif unexplained_s >= limits.unexplained_stuck_s:
                    fault = _STUCK
                elif not is_unforecast:
                    fault = _NONE
                elif fault == _NONE and abs(value) > limits.max_unconfirmed_c:
                    fault = _ABSURD
            unchanged_s = held_s if is_same else 0.0
            if flags[row, sensor]:
                fault = _ABSURD
            elif fault == _NONE and unchanged_s >= limits.stuck_s:
                fault = _STUCK
            if fault == _NONE:
                record[6, sensor] = math.nan
            elif math.isnan(record[6, sensor]):
                record[6, sensor] = time_s - larger(unchanged_s, unexplained_s)
            record[0, sensor], record[1, sensor] = value, time_s
            record[2, sensor] = next_level if fault == _NONE or kind == _CO2 else level
            record[3, sensor], record[4, sensor] = unchanged_s, unexplained_s
            record[5, sensor] = fault
            # As in `FieldRecord.matches_fault`, a further CO2 rise indicates people.
            has_risen = fault == _HIGH_WHEN_EMPTY and value > next_level + OCCUPANCY_RISE_PPM
            flags[row, sensor] = fault != _NONE and not has_risen
