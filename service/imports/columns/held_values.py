"""Detects change-of-value logs, and resamples held values and long means to reading times."""

from dataclasses import replace

import numpy as np

from building_models.arrays import Array, Indices
from building_models.documents.measurement import READING_FIELDS
from building_models.measurements.readings import MAX_AVERAGING_INTERVAL
from building_models.times import HOUR_S
from service.imports import limits
from service.imports.columns.column import Column
from service.imports.timestamps.utc_times import find_regular_gaps

_MIN_GAPS = 3
# An idle point can stay unchanged for a long weekend, and an active one for a day.
MAX_IDLE_HOLD_H, MAX_HOLD_H = 96, 24


def is_change_of_value_log(column: Column) -> bool:
    """Return whether gaps are irregular. An interval log has even gaps and repeats values."""
    known = column.known_indices
    gaps_s = np.diff(column.start_s[known])
    if (
        len(gaps_s) < _MIN_GAPS
        or gaps_s.min() == gaps_s.max()
        or find_regular_gaps(gaps_s).mean() >= 0.5
    ):
        return False
    repeats = np.diff(column.values[known]) == 0
    return bool(repeats.mean() <= 0.5 or (gaps_s % 60).any())


def hold_values(column: Column, is_alone: bool) -> tuple[Column, int]:
    """Return `column` with each value held until the next, and the number of logger outages.

    If `is_alone`, a blank row ends a hold. Otherwise that row belongs to another column.
    """
    selected = slice(None) if is_alone else ~np.isnan(column.values)
    start_s, values = column.start_s[selected], column.values[selected]
    gaps_s = np.diff(start_s)
    row = READING_FIELDS[column.target.series]
    is_idle = (values == 0) | (row.averaging == "held") | ((row.unit == "%") & (values == 100))
    limit_s = HOUR_S * np.where(is_idle[:-1], MAX_IDLE_HOLD_H, MAX_HOLD_H)
    # If the logger repeats unchanged values at a fixed interval, a longer gap is an outage.
    heartbeats_s = gaps_s[np.diff(values) == 0]
    if len(heartbeats_s) >= _MIN_GAPS and (gaps_s <= 1.1 * np.median(heartbeats_s)).mean() > 0.95:
        limit_s = np.minimum(limit_s, max(2 * np.median(heartbeats_s), HOUR_S))
    is_outage = gaps_s > limit_s
    length_s = np.append(np.where(is_outage, 0, gaps_s), 0)
    changed = replace(column, start_s=start_s, length_s=length_s, values=values, marks="start")
    return replace(changed, holds=True), int((is_outage & ~np.isnan(values[:-1])).sum())


def resample_held_values(column: Column, step_s: float) -> tuple[Array, Array]:
    """Return the times and values of the readings that represent held values.

    A mean is stored for each step that is at least half covered. Any other value is stored at its
    own time, and again at each step of a long hold.
    """
    known = ~np.isnan(column.values)
    start_s, length_s, values = (a[known] for a in (column.start_s, column.length_s, column.values))
    is_split = length_s > (0 if column.is_mean else MAX_AVERAGING_INTERVAL.total_seconds())
    first = start_s // step_s
    counts = ((np.ceil((start_s + length_s) / step_s) - first) * is_split).astype(np.int64)
    row, step_number = _index_steps(counts)
    ends_s = step_s * (first[row] + step_number)
    until_s = (start_s + length_s)[row]
    if not column.is_mean:
        times_s = np.append(start_s, ends_s[ends_s < until_s])
        order = times_s.argsort()
        return times_s[order], np.append(values, values[row][ends_s < until_s])[order]
    overlaps_s = np.minimum(ends_s, until_s) - np.maximum(ends_s - step_s, start_s[row])
    times_s, step = np.unique(ends_s, return_inverse=True)
    covered_s, totals = (
        np.bincount(step, weights) for weights in (overlaps_s, overlaps_s * values[row])
    )
    return times_s[covered_s >= step_s / 2], (totals / covered_s)[covered_s >= step_s / 2]


def split_long_means(column: Column) -> tuple[Array, Array]:
    """Return the times and values of readings that each cover at most `MAX_AVERAGING_INTERVAL`.

    The parts are no shorter than necessary, so that a bill can tell that the data is coarse.
    """
    max_s, start_s = MAX_AVERAGING_INTERVAL.total_seconds(), column.start_s
    is_long = column.length_s > max_s if column.is_mean and column.marks else None
    if is_long is None or not (is_long := is_long & ~np.isnan(column.values)).any():
        return column.reading_times_s, column.values
    length_s = np.minimum(column.length_s, np.diff(start_s, append=np.inf))
    counts = np.where(is_long, np.ceil(length_s / max_s), 1).astype(np.int64)
    row, part_number = _index_steps(counts)
    times_s = start_s[row] + (length_s / counts)[row] * part_number
    times_s, order = np.unique(times_s.round(), return_index=True)
    return times_s, column.values[row[order]]


def _index_steps(counts: Indices) -> tuple[Indices, Indices]:
    """Return each step's row index and its number from 1, where row i has `counts[i]` steps."""
    limits.HELD_STEPS.check_count(int(counts.sum() - np.count_nonzero(counts)))
    row = np.repeat(np.arange(len(counts)), counts)
    return row, 1 + np.arange(len(row)) - (counts.cumsum() - counts)[row]
