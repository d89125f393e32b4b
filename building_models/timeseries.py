"""Piecewise linear series with gaps, and their resampling onto a grid.

Times are sorted epoch seconds, NaN is missing, and resampled arrays are (series, steps).
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from building_models.arrays import Array, Column, Mask, OutputTable, Table
from building_models.compiled import checked_kernel, exact_kernel, make_empty
from building_models.times import HOUR_S, Averaging, Grid
from solver.compiled import larger, smaller

FOREVER_S = 7_258_118_400.0  # 2200-01-01, later than any time that a document may hold

_FULL_COVERAGE = 1 - 1e-6  # allows for rounding in the segments' times
MAX_GAP_S = 1.1 * HOUR_S  # hourly readings with jitter; a longer interval is an outage


@dataclass(frozen=True, eq=False)
class Series:
    """`segments` has four rows: start and end in epoch seconds, and the value at each of them.

    Segments are sorted and do not overlap. Each includes its start but not its end.
    """

    segments: Array

    def __post_init__(self) -> None:
        vars(self)["segments"] = np.ascontiguousarray(self.segments, np.float64)  # for the kernel

    @classmethod
    def create_empty(cls) -> Series:
        return cls(np.empty((4, 0)))

    @classmethod
    def from_segments(cls, start_s: Array, end_s: Array, first: Array, last: Array) -> Series:
        """Build from sorted segments, dropping those with no value or no length."""
        return cls(np.array([start_s, end_s, first, last])[:, (end_s > start_s) & ~np.isnan(first)])

    def __len__(self) -> int:
        return int(self.segments.shape[1])

    @property
    def start_s(self) -> float:
        return float(self.segments[0, 0])

    @property
    def end_s(self) -> float:
        return float(self.segments[1, -1])

    def select_span(self, start_s: float, end_s: float) -> Series:
        return self.select_spans(np.array([start_s], float), np.array([end_s], float))

    def remove_span(self, start_s: float, end_s: float) -> Series:
        if end_s <= start_s:
            return self
        return self.select_spans(np.array([-np.inf, end_s]), np.array([start_s, np.inf]))

    def merge_newer(self, newer: Series) -> Series:
        """Return `newer` wherever it has a value, and this series elsewhere."""
        starts, ends = newer.segments[:2]
        older = self.select_spans(np.append(-np.inf, ends), np.append(starts, np.inf))
        both = np.concatenate([older.segments, newer.segments], axis=1)
        return Series(both[:, np.argsort(both[0], kind="stable")])

    def select_spans(self, starts_s: Array, ends_s: Array) -> Series:
        """Return the parts inside sorted, disjoint spans. Segments are cut at their edges."""
        pieces = np.empty((4, len(self) + len(starts_s)))
        return Series(pieces[:, : _cut_segments(pieces, self.segments, starts_s, ends_s)])


@checked_kernel
def _cut_segments(pieces: OutputTable, segments: Table, starts_s: Column, ends_s: Column) -> int:
    """Fill `pieces` with the intersections of the segments and the spans. Return their count."""
    count = index = span = 0
    while index < segments.shape[1] and span < len(starts_s):
        begin_s, end_s = segments[0, index], segments[1, index]
        from_s, to_s = max(begin_s, starts_s[span]), min(end_s, ends_s[span])
        if to_s > from_s:
            slope = (segments[3, index] - segments[2, index]) / (end_s - begin_s)
            pieces[0, count], pieces[1, count] = from_s, to_s
            pieces[2, count] = segments[2, index] + slope * (from_s - begin_s)
            pieces[3, count] = segments[3, index] - slope * (end_s - to_s)
            count += 1
        if end_s <= ends_s[span]:
            index += 1
        else:
            span += 1
    return count


class Resampled:
    """Each series' statistics in each step. None stands for an empty series."""

    def __init__(self, rows: Sequence[Series | None], grid: Grid) -> None:
        self._rows = [(row, series) for row, series in enumerate(rows) if series is not None]
        self._grid, self._shape = grid, (len(rows), grid.steps)
        # `coverage` is the share of each step that has a value.
        self.coverage, self._integral = self._reduce_steps(0.0, 0.0, find_extremes=False)
        self.covered = self.coverage >= _FULL_COVERAGE

    def compute_mean(self, fill: Array | float = np.nan) -> Array:
        """The time-weighted mean, with `fill` for whatever part of a step has no value."""
        if not self._rows:  # Most series that could be posted are not.
            return np.full(self._shape, fill, np.float64)
        whole = self._integral / np.maximum(self.coverage, _FULL_COVERAGE)
        return np.where(self.covered, whole, self._integral + (1 - self.coverage) * fill)

    def compute_max(self, fill: Array | float) -> Array:
        """The highest value in each step, counting `fill` where part of the step has none."""
        if not self._rows:
            return self.compute_mean(fill)
        return self._reduce_steps(0.0, np.where(self.covered, -np.inf, fill), find_extremes=True)[1]

    def compute_min(self, fill: Array | float) -> Array:
        if not self._rows:
            return self.compute_mean(fill)
        return self._reduce_steps(np.where(self.covered, np.inf, fill), 0.0, find_extremes=True)[0]

    @property
    def touched(self) -> Mask:
        """Steps of which any part has a value."""
        return self.coverage > 0

    def _reduce_steps(
        self, first: Array | float, second: Array | float, *, find_extremes: bool
    ) -> tuple[Array, Array]:
        """Run `_reduce_segments` for each series, from the initial values `first` and `second`."""
        outputs = np.empty((2, *self._shape))
        outputs[0], outputs[1] = first, second
        start_s, step_s = float(self._grid.start_s), float(self._grid.step_s)
        for row, series in self._rows:
            _reduce_segments(outputs, series.segments, row, start_s, step_s, find_extremes)
        return outputs[0], outputs[1]


@exact_kernel(*make_empty(3, 2), 0, 0.0, 0.0, False)
def _reduce_segments(outputs: Array, segments: Array, row: int, start_s: float, step_s: float,
                     find_extremes: bool) -> None:  # fmt: skip
    """Cut `segments` at the steps, and accumulate the pieces in both tables of `outputs`.

    Those get the coverage and the integral, or with `find_extremes` the least and greatest mean.
    """
    index, stop = 0, segments.shape[1]
    while index < stop:  # Bisect for the first segment that ends after `start_s`.
        middle = (index + stop) // 2
        index, stop = (index, middle) if segments[1, middle] > start_s else (middle + 1, stop)
    step = 0
    while index < segments.shape[1] and step < outputs.shape[2]:
        begin_s, end_s, step_end_s = segments[0, index], segments[1, index], start_s + step_s
        from_s, to_s = larger(begin_s, start_s), smaller(end_s, step_end_s)
        if to_s > from_s:
            slope = (segments[3, index] - segments[2, index]) / (end_s - begin_s)
            mean = segments[2, index] + slope * ((from_s - begin_s) + (to_s - from_s) / 2)
            if find_extremes:
                outputs[0, row, step] = smaller(mean, outputs[0, row, step])
                outputs[1, row, step] = larger(mean, outputs[1, row, step])
            else:
                outputs[0, row, step] += (to_s - from_s) / step_s
                outputs[1, row, step] += (to_s - from_s) / step_s * mean
        if end_s <= step_end_s:
            index += 1
        else:
            step, start_s = step + 1, step_end_s


class StepMeans(NamedTuple):
    """Both arrays are (sensors, steps)."""

    mean: Array  # over the part of the step that has data; NaN if none has
    share: Array  # of the step that has data


def build_series(
    times_s: Array, values: Array, averaging: Averaging, max_gap_s: float = MAX_GAP_S
) -> Series:
    """Return a segment between each two readings that are at most `max_gap_s` apart.

    It has the later value for "mean", the earlier for "held", and is linear for "instant".
    """
    segments = np.empty((4, len(values)))
    count = _join_readings(
        segments, np.asarray(times_s, np.float64), np.asarray(values, np.float64),
        averaging == "mean", averaging == "held", float(max_gap_s),
    )  # fmt: skip
    return Series(segments[:, :count])


@checked_kernel
def _join_readings(segments: OutputTable, times_s: Column, values: Column, is_mean: bool,
                   is_held: bool, max_gap_s: float) -> int:  # fmt: skip
    """Fill `segments`, and return their count."""
    count, last_s, last = 0, -math.inf, math.nan
    for index in range(len(values)):
        time_s, value = times_s[index], values[index]
        if not math.isnan(value):
            if 0 < time_s - last_s <= max_gap_s and not math.isnan(last):
                segments[0, count], segments[1, count] = last_s, time_s
                segments[2, count] = value if is_mean else last
                segments[3, count] = last if is_held else value
                count += 1
            last_s, last = time_s, value
    return count


def compute_step_means(series: Sequence[Series | None], grid: Grid) -> StepMeans:
    resampled = Resampled(series, grid)
    share = np.where(resampled.covered, 1.0, resampled.coverage)
    return StepMeans(resampled.compute_mean(0.0) / np.where(share > 0, share, np.nan), share)


def sample_step_ends(
    times_s: Array, values: Array, grid: Grid, averaging: Averaging, max_age_s: float = 0.0
) -> Array:
    """Return one sensor's value at the end of each step: the last if "held", else interpolated.

    In an outage, it is the last reading if that is less than `max_age_s` old.
    """
    is_known = ~np.isnan(values)
    if not is_known.any():
        return np.full(grid.steps, np.nan)
    times_s, values, ends_s = times_s[is_known], values[is_known], grid.starts_s + grid.step_s
    padded_s, counts = np.r_[-np.inf, times_s, np.inf], times_s.searchsorted(ends_s, "right")
    before_s, after_s = padded_s[counts], padded_s[times_s.searchsorted(ends_s) + 1]
    last = values[counts - 1]
    sampled = last if averaging == "held" else np.interp(ends_s, times_s, values)
    recent = np.where(ends_s - before_s < max_age_s, last, np.nan)
    return np.where(after_s - before_s <= MAX_GAP_S, sampled, recent)


def aggregate_by_step(times_s: Array, values: Array, grid: Grid, extreme: np.ufunc | None) -> Array:
    """Return the unweighted mean of the records in each step, or their `np.fmin` or `np.fmax`.

    Nothing is filled in between records, which may be a sample. All must be within `grid`.
    """
    steps = ((times_s - grid.start_s) // grid.step_s).astype(np.int64)
    if extreme:
        extreme.at(result := np.full(grid.steps, np.nan), steps, values)
        return result
    counts = np.bincount(steps, minlength=grid.steps)
    return np.asarray(np.bincount(steps, values, grid.steps) / np.where(counts, counts, np.nan))
