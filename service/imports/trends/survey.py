"""Samples every point of a trend export, and checks its values against fields and units."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from math import nan
from zoneinfo import ZoneInfo

import numpy as np

from building_models.arrays import Array
from building_models.documents.measurement import READING_FIELDS
from building_models.units import CELSIUS, FAHRENHEIT, KELVIN, UNITS, Unit
from service.imports.columns.fields import FIELDS
from service.imports.columns.long_tables import (
    find_long_columns,
    find_value_candidates,
    is_text_column,
    pivot_by_names,
)
from service.imports.columns.row_filter import RowFilter
from service.imports.columns.scan import (
    ValueReader,
    find_decimal_mark,
    find_sentinels,
    scan_columns,
)
from service.imports.columns.units import MAX_SIGNAL_VOLTS, find_pressure_units, get_typical_range_c
from service.imports.detect_format import open_time_series
from service.imports.errors import (
    make_choice_error,
    make_file_error,
)
from service.imports.formats.headers import BRACKETED, fold_text
from service.imports.formats.number_formats import is_number, read_number, read_state
from service.imports.formats.sheet import Sheet
from service.imports.formats.unit_spellings import is_unit, read_unit
from service.imports.formats.upload import Upload
from service.imports.schemas import TrendOptions
from service.imports.timestamps.time_columns import TimeColumns, find_time_columns
from service.imports.timestamps.utc_times import TimeLog
from service.points.names import is_full_name

_SAMPLED_VALUES = 4_000_000
_GOLDEN_RATIO = (5**0.5 - 1) / 2
_MAX_TEXTS, _MAX_AGE_S = 25, 300
_BOX_PEAK_KG_S = (0.01, 6.0)  # from a closet's box to a hall's
_INTAKE_PEAK_KG_S = (0.05, 100.0)
_RUNNING_SHARE, _MIN_AGREEMENT = 0.1, 0.9
_FULL_FRACTION = 1.05


@dataclass
class LoggedPoint:
    index: int
    key: str  # as a mapping names it
    name: str  # without its unit
    units: str | None
    times_s: Array  # a sample of its times
    raw_values: Array  # at `times_s`, in the file's unit
    cell_units: set[str]  # the units written in its cells
    has_states: bool  # words such as On and Off
    texts: Counter[str]  # cells that are neither numbers nor states

    def get_values_at(self, times_s: Array) -> Array:
        """The sampled value that was logged at each time, or shortly before it."""
        order = self.times_s.argsort()
        index = order[np.searchsorted(self.times_s[order], times_s, "right") - 1]
        age_s = times_s - self.times_s[index]
        return np.where((age_s >= 0) & (age_s < _MAX_AGE_S), self.raw_values[index], nan)

    @cached_property
    def values(self) -> Array:
        return self.raw_values[np.isfinite(self.raw_values)]


@dataclass
class Survey:
    sheet: Sheet
    time_columns: TimeColumns
    selection: RowFilter
    points: list[LoggedPoint]
    layout: dict[str, str]  # `names_in` and `values_in`, for a row a value
    span_s: tuple[float, float]  # the first and last times


class _TolerantReader(ValueReader):
    """Counts invalid cells instead of raising, since most columns are never imported."""

    def __init__(
        self, sheet: Sheet, columns: Sequence[int], mark: str, missing: Sequence[str]
    ) -> None:
        super().__init__(sheet, columns, mark, missing, set(columns))
        self.with_states: set[int] = set()
        self.texts: dict[int, Counter[str]] = defaultdict(Counter)

    def _read_cell(self, row: int, cell: str, index: int) -> float:
        if not (self._missing and fold_text(cell) in self._missing):
            if read_state(cell) is not None:
                self.with_states.add(index)
            elif read_number(cell, self._mark) is None and not is_number(cell):
                if len(texts := self.texts[index]) < _MAX_TEXTS or cell.strip() in texts:
                    texts[cell.strip()] += 1
                return nan
        return super()._read_cell(row, cell, index)


def survey_points(upload: Upload, options: TrendOptions, timezone: ZoneInfo) -> Survey:
    """Sample every point. Ambiguous times raise the same errors as an import."""
    sheet = open_time_series(upload, options, [])
    columns = find_time_columns(sheet, options.time_column)
    if layout := {} if sheet.entries else _detect_long_layout(sheet, columns, options):
        time_column = sheet.header[columns.date] if options.time_column else None
        sheet = pivot_by_names(
            sheet, columns, layout["names_in"], layout["values_in"], options.where
        )
        columns = find_time_columns(sheet, time_column)
    candidates = find_value_candidates(sheet, columns)
    indices = [index for index in candidates if sheet.entries or not is_text_column(sheet, index)]
    if not indices:
        raise make_file_error("No column has numbers.", "Export the trends with their values.")
    row_filter = RowFilter(sheet, [] if sheet.entries else options.where, {*columns.used, *indices})
    log = TimeLog(upload, sheet, columns, options, timezone)
    mark = find_decimal_mark(upload, sheet, indices, options.decimal)
    reader = _TolerantReader(sheet, indices, mark, options.missing)
    samples, max_samples = [], _SAMPLED_VALUES // len(indices)
    first_s, last_s = np.inf, -np.inf
    for time_indices, values in scan_columns(upload, sheet, columns, row_filter, (log, reader)):
        times = log.get_times(time_indices)
        first_s, last_s = times.exact_s.min(initial=first_s), times.exact_s.max(initial=last_s)
        values = np.where(np.isin(values, find_sentinels(values)), nan, values)
        # Hash the times: points share a sample, and it does not alias with the time of day.
        draw = times.exact_s * _GOLDEN_RATIO % 1
        is_sampled = draw <= max_samples / len(values) if len(values) else slice(None)
        samples.append((times.exact_s[is_sampled], values[is_sampled]))
    legends = {index: name for name, index in reversed(sheet.aliases.items())}
    points = []
    for index, (times_s, values) in zip(indices, samples, strict=True):
        key = " ".join(legends.get(index, sheet.header[index]).split())
        stated = [text for text in BRACKETED.findall(sheet.header[index]) if is_unit(text)]
        units = stated[-1] if stated else min(reader.units[index], default=None)
        name = BRACKETED.sub(lambda match: "" if is_unit(match[1]) else match[0], key).strip()
        if index in sheet.files and not is_full_name(name):
            name = f"{sheet.files[index]} {name}"
        cell_info = (reader.units[index], index in reader.with_states, reader.texts[index])
        points.append(LoggedPoint(index, key, name or key, units, times_s, values, *cell_info))
    return Survey(sheet, columns, row_filter, points, layout, (first_s, last_s))


def _detect_long_layout(
    sheet: Sheet, columns: TimeColumns, options: TrendOptions
) -> dict[str, str]:
    names, values = find_long_columns(sheet, columns)
    if not (options.names_in or options.values_in or (names and values)):
        return {}
    layout = {}
    for option, indices, content in (("names_in", names, "names"), ("values_in", values, "values")):
        if not getattr(options, option) and len(indices) != 1:
            headers = sheet.get_column_names(
                dict.fromkeys([*indices, *find_value_candidates(sheet, columns)])
            )
            detail = f"It is not clear which column has the points' {content}."
            raise make_choice_error(option, detail, headers)
        layout[option] = getattr(options, option) or sheet.header[indices[0]]
    return layout


def to_si(values: Array, unit: Unit | None) -> Array:
    return unit.scale_to_si(values) if unit else values


def _compute_median(values: Array) -> float:
    """Return `np.median(values)`, without its overhead of 20 microseconds for each point."""
    middle = [(len(values) - 1) // 2, len(values) // 2]
    low, high = np.partition(values, middle)[middle].tolist()
    return float(low + high) / 2


def compute_peak(values: Array) -> float:
    """Return the 99.5th percentile, which ignores spikes."""
    index = int(0.995 * (len(values) - 1))  # np.percentile has a large overhead per call.
    return float(np.partition(values, index)[index])


def find_plausible_units(
    field: str, points: Sequence[LoggedPoint], scale: Unit | None, ratings_kg_s: Sequence[float]
) -> list[Unit]:
    """Return the units that fit one pattern's `points`. `scale` is the temperature unit."""
    quantity = FIELDS[field].quantity
    logged = [point.values for point in points if len(point.values)]
    if not logged:
        return []
    typical = float(np.median([*map(_compute_median, logged)]))
    peaks = [compute_peak(values) for values in logged]

    def parse_units(*names: str) -> list[Unit]:
        return [unit for name in names if (unit := read_unit(name, quantity))]

    if quantity == "temperature":
        low_c, high_c = get_typical_range_c(field)
        scales = (CELSIUS, FAHRENHEIT, KELVIN)
        plausible = [unit for unit in scales if low_c <= unit.scale_to_si(typical) <= high_c]
        return [scale] if scale in plausible else plausible
    if quantity == "flow":
        median_peak, (low, high) = float(np.median(peaks)), _BOX_PEAK_KG_S
        units = parse_units("cfm", "L/s", "m3/h", "kg/s", "m3/s")
        if scale:
            units = units[:1] if scale == FAHRENHEIT else units[1:]
        if READING_FIELDS[field].owner == "air_handler":
            low, high = _INTAKE_PEAK_KG_S
        elif ratings_kg_s:
            low, high = np.median(ratings_kg_s) * np.array([0.15, 1.5])
        return [unit for unit in units if low <= median_peak * unit.scale <= high]
    if quantity == "percent":  # What lies between may be volts.
        if max(peaks) > MAX_SIGNAL_VOLTS * _FULL_FRACTION:
            return parse_units("%")
        return parse_units("fraction") if 0 < max(peaks) <= _FULL_FRACTION else []
    if quantity == "pressure":
        units = find_pressure_units(float(np.median(peaks)))
        return [
            unit for unit in units if not scale or (unit.name == "inwc") == (scale == FAHRENHEIT)
        ] or units
    if quantity == "sun":
        is_metric = max(peaks) > 400 or (max(peaks) > 20 and scale == CELSIUS)
        return parse_units("W/m2") if is_metric else []
    return parse_units("people", "ppm")


def infer_state_unit(status: LoggedPoint, output: LoggedPoint) -> Unit | None:
    """Return the numbering of a `status` logged as 1 and 2, from a fan's speed or pressure."""
    if not len(output.values) or not np.isin(status.values, (1, 2)).all() or 2 not in status.values:
        return None
    outputs = output.get_values_at(status.times_s)
    is_known = np.isfinite(outputs) & np.isfinite(status.raw_values)
    is_running = outputs[is_known] > _RUNNING_SHARE * compute_peak(output.values)
    for unit in UNITS["state"].values() if is_known.any() else ():
        if np.mean(unit.scale_to_si(status.raw_values[is_known]) == is_running) >= _MIN_AGREEMENT:
            return unit
    return None


def find_contradiction(
    field: str, point: LoggedPoint, unit: Unit | None, is_guess: bool
) -> str | None:
    """Return why the values do not fit `field`, or None. `is_guess` narrows the range."""
    row, values = READING_FIELDS[field], to_si(point.values, unit)
    if point.texts and not len(values):
        return "The values are words that zoneflow does not know."
    if row.is_flag:
        if is_guess and len(values) and not values.any() and not point.has_states:
            return "The values are all 0, which some controllers use for occupied or running."
        is_state = ((values >= 0) & (values <= 1)).all()
        return None if is_state else "The values are not all true or false."
    if point.has_states:
        return "The values are states, such as On and Off."
    if not len(values) or unit is None:
        return None
    if is_guess and field == "occupancy" and values.any() and np.isin(values, (0, 1)).all():
        return "The values are only 0 and 1, which is no head count."
    low, high = row.valid_range.low, row.valid_range.high
    if row.valid_range.rating:
        low, high = low, _BOX_PEAK_KG_S[1] * 3 if is_guess and row.unit == "kg/s" else np.inf
    elif row.unit == "degC" and is_guess:
        low, high = get_typical_range_c(field)
    elif row.unit == "degC" and row.owner != "building":
        low = max(low, 0)  # An import rejects lower values as a wrong unit.
    if low <= _compute_median(values) <= high:
        return None
    return f"The values do not fit this field in {unit.name}."
