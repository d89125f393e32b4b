"""A parsed column, and the conversion of a meter's running total to interval energies."""

import re
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from building_models.arrays import Array, Indices, Mask, fill_nan
from building_models.documents.measurement import READING_FIELDS
from building_models.times import DAY_S, HOUR_S
from building_models.units import Unit
from service.imports.columns.fields import Target
from service.imports.errors import make_option_error, quote_text
from service.imports.formats.headers import normalize_header
from service.imports.timestamps.utc_times import Marks

_WEATHER = ("outdoor_temp_c", "solar_w_m2", "dew_point_c")
_MAX_INTERPOLATION_S, _MAX_HOLD_S = 6 * HOUR_S, DAY_S
_TOTAL_HEADER = re.compile(r"cumul|accum|register|totali[sz]er|odometer|counter|lifetime|stand\b")
_INTERVAL_HEADER = re.compile(r"usage|consum|interval|delta|verbrauch")
_CERTAIN_RISES, _AMBIGUOUS_RISES, _RISES_PER_FALL = 12, 3, 5
_MAX_RESET_STEPS = 5  # The most energy across a reset or rollover, in typical rises.


@dataclass(frozen=True)
class Column:
    header: str
    target: Target
    unit: Unit  # in the file
    start_s: Array
    length_s: Array
    values: Array  # NaN is missing
    marks: Marks
    holds: bool = False  # irregular intervals, so a reading is stored at each step

    @cached_property
    def known_indices(self) -> Indices | slice:
        """An index of the values that are not missing. A slice needs no copy."""
        is_missing = np.isnan(self.values)
        return np.flatnonzero(~is_missing) if is_missing.any() else slice(None)

    @cached_property
    def count(self) -> int:
        return len(self.values[self.known_indices])

    @property
    def is_mean(self) -> bool:
        row = READING_FIELDS.get(self.target.series)
        return row is not None and row.averaging == "mean"

    @property
    def reading_times_s(self) -> Array:
        """The storage times. A mean is stored at the end of its interval."""
        at_end = self.marks == "end" or (self.is_mean and self.marks is not None)
        return self.start_s + self.length_s if at_end else self.start_s


def compute_forecast_ends(column: Column) -> tuple[Array, Array]:
    """Return each value's end time (s) and its value then. Long gaps are not filled."""
    start_s, values = column.start_s, column.values
    next_s = np.append(start_s[1:], np.inf)
    end_s = np.minimum(start_s + column.length_s, next_s)
    if column.marks in ("end", "range"):
        return end_s, values
    interpolated = column.target.series in _WEATHER and not column.unit.per_interval
    max_gap_s = _MAX_INTERPOLATION_S if interpolated else _MAX_HOLD_S
    bridged = next_s - start_s <= np.maximum(max_gap_s, 1.5 * column.length_s)
    following = np.where(bridged & interpolated, np.append(values[1:], np.nan), np.nan)
    return np.where(bridged, next_s, end_s), fill_nan(following, values)


def is_running_total(column: Column, has_intervals: bool, labels: str) -> bool:
    """Return whether `column` is a cumulative register, or raise if that is ambiguous.

    `labels` are the rows' labels, such as a channel name.
    """
    name = normalize_header(f"{column.header} {labels}")
    values = column.values[~np.isnan(column.values)]
    is_named_total = bool(_TOTAL_HEADER.search(name))
    if len(values) < 2 or (has_intervals and not is_named_total):
        return False
    steps = np.diff(values)
    rises, falls = int((steps > 0).sum()), int((steps < 0).sum())
    is_rising = rises >= _RISES_PER_FALL * falls
    valid = values[~_find_glitches(values)]
    is_explained = not np.isnan(
        _compute_energies(valid)[(np.diff(valid) < 0) & (valid[1:] > 0)]
    ).any()
    has_large_offset = rises > 0 and np.median(values) > 1000 * np.median(steps[steps > 0])
    if has_large_offset and is_explained and len(valid) > 2 and np.diff(valid).min() >= 0:
        return True
    if is_rising and is_explained and (is_named_total or rises >= _CERTAIN_RISES or falls):
        return True
    is_short = rises < (_CERTAIN_RISES if _INTERVAL_HEADER.search(name) else _AMBIGUOUS_RISES)
    if is_named_total or (is_rising and not is_short) or (has_large_offset and not falls):
        header = quote_text(column.header)
        detail = f"{header} may be a meter's running total, or each interval's energy."
        raise make_option_error("energy", detail, "total or interval")
    return False


def compute_differences(column: Column) -> tuple[Column, int]:
    """Return the energies between consecutive totals, and the number of decreases."""
    known = ~np.isnan(column.values)
    times_s = (column.start_s + column.length_s * (column.marks in ("end", "range")))[known]
    falls = int((np.diff(values := column.values[known]) < 0).sum())
    valid = ~_find_glitches(values)
    times_s, length_s = times_s[valid], np.diff(times_s[valid])
    energies = _compute_energies(values[valid])
    changed = replace(column, start_s=times_s[:-1], length_s=length_s, values=energies)
    return replace(changed, marks="range"), falls


def _find_glitches(totals: Array) -> Mask:
    """Return a mask of the zeros and single outliers after which the total resumes."""
    indices = np.arange(len(totals))
    before = totals[np.maximum.accumulate(np.where(totals != 0, indices, 0))]
    after = totals[np.minimum.accumulate(np.where(totals != 0, indices, indices[-1])[::-1])[::-1]]
    is_glitch: Mask = (totals == 0) & (after >= before) & (before > 0)
    rises = np.diff(totals[totals != 0])
    # A leading zero is a glitch if the total then starts far beyond its usual rise.
    is_glitch |= (
        (totals == 0) & (before == 0) & (after > 100 * rises.max(initial=0)) & (len(rises) > 0)
    )
    valid_indices = np.flatnonzero(~is_glitch)
    earlier, current, later = (totals[valid_indices[part]] for part in np.s_[:-2, 1:-1, 2:])
    is_outlier = (earlier <= later) & (
        np.maximum(earlier - current, current - later) > later - earlier
    )
    is_glitch[valid_indices[1:-1]] = is_outlier
    return is_glitch


def _compute_energies(totals: Array) -> Array:
    """Return the differences of `totals`: NaN at a decrease whose energy is unknown."""
    steps, before, after = np.diff(totals), totals[:-1], totals[1:]
    max_step = _MAX_RESET_STEPS * (np.percentile(steps[steps > 0], 90) if (steps > 0).any() else 0)
    level = np.maximum(before, 1)
    reset_energy = np.where((after > 0) & (after <= max_step), after, np.nan)
    for modulus in (2 ** (8 * np.ceil(np.log2(level) / 8)), 10 ** np.ceil(np.log10(level))):
        rolled = modulus - before + after
        reset_energy = np.where(
            (rolled <= max_step) & (modulus > 100 * max_step), rolled, reset_energy
        )
    return np.where(steps >= 0, steps, reset_energy)
