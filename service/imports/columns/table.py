"""Reads and validates columns: sorted by time, deduplicated, and in their fields' units."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from building_models.arrays import Array, Mask
from building_models.messages import Message, encode_message
from building_models.site.site import Site
from building_models.times import HOUR_S, format_iso, from_seconds
from building_models.timeseries import FOREVER_S
from service.imports.columns.column import Column, compute_differences, is_running_total
from service.imports.columns.fields import Target
from service.imports.columns.held_values import (
    MAX_HOLD_H,
    MAX_IDLE_HOLD_H,
    hold_values,
    is_change_of_value_log,
)
from service.imports.columns.row_filter import RowFilter
from service.imports.columns.scan import (
    ValueReader,
    find_decimal_mark,
    find_sentinels,
    scan_columns,
)
from service.imports.columns.units import resolve_unit
from service.imports.errors import make_file_error, make_option_error, quote_text
from service.imports.formats.sheet import Sheet
from service.imports.formats.unit_spellings import is_same_currency, read_unit
from service.imports.formats.upload import Upload
from service.imports.schemas import ReadOptions
from service.imports.timestamps.time_columns import TimeColumns
from service.imports.timestamps.timezones import TIMEZONE_HINT
from service.imports.timestamps.utc_times import TimeLog, Times, infer_lengths_s
from service.measurements.dense_rows import DECIMALS

_MAX_MAGNITUDE = 1e12
_INTERVAL_SERIES = ("price_per_kwh", "other_load_kw")


def read_columns(
    upload: Upload,
    sheet: Sheet,
    columns: TimeColumns,
    targets: Sequence[Target],
    options: ReadOptions,
    site: Site,
) -> Iterator[Column]:
    """Yield a column for each of `targets`, lazily, so that only one is in memory."""
    indices = [target.index for target in targets]
    row_filter = RowFilter(sheet, [] if sheet.entries else options.where, {*columns.used, *indices})
    for_intervals = any(target.series in _INTERVAL_SERIES for target in targets)
    log = TimeLog(upload, sheet, columns, options, site.timezone, for_intervals)
    mark = find_decimal_mark(upload, sheet, indices, options.decimal)
    flags = {target.index for target in targets if target.is_flag}
    reader = ValueReader(sheet, indices, mark, options.missing, flags)
    scanned = scan_columns(upload, sheet, columns, row_filter, (log, reader))
    for target, (time_indices, raw_values) in zip(targets, scanned, strict=True):
        header, times = sheet.header[target.index], log.get_times(time_indices)
        raw_values = _validate_values(upload, header, target, times, raw_values)
        values = _deduplicate_times(upload, header, times, raw_values, row_filter)
        is_missing = np.isnan(values)
        known = values[~is_missing] if is_missing.any() else values
        unit = resolve_unit(upload, sheet, target, reader.units[target.index], row_filter, known)
        column = Column(header, target, unit, times.start_s, times.length_s, values, times.marks)
        if unit.per_interval:
            in_slots = sheet.value_index is not None
            labels = " ".join(row_filter.get_labels()) if in_slots else ""
            column = _convert_to_energies(
                upload, column, options, in_slots, times.fill_days, labels
            )
        if target.series == "price_per_kwh" and log.is_open_ended(times):
            length_s = np.append(column.length_s[:-1], FOREVER_S - column.start_s[-1])
            column = replace(column, length_s=length_s)
            upload.warn(Message("last_price_open_ended"))
        elif unit.per_interval or target.series in _INTERVAL_SERIES or times.marks == "end":
            log.require_length(times)
        column = _convert_to_field_unit(column)
        if target.kind == "measurement" and not unit.per_interval:
            is_alone = len(sheet.header) - len(columns.used) == 1 or len(row_filter.statuses) == 1
            column = _apply_change_of_value(
                upload, column, options, is_alone or time_indices is not None
            )
        yield column


def _validate_values(
    upload: Upload, header: str, target: Target, times: Times, raw_values: Array
) -> Array:
    """Return `raw_values` with sentinels replaced by NaN, or raise for an invalid value."""
    for mark in find_sentinels(raw_values):
        if target.field.quantity == "price":  # Markets do reach such prices.
            upload.warn_column(header, Message("sentinel_as_price", value=mark))
        else:
            upload.warn_column(header, Message("sentinel_as_missing", value=mark))
            raw_values = np.where(raw_values == mark, np.nan, raw_values)

    def reject_first(is_invalid: Mask, reason: str, remedy: str, option: str = "file") -> None:
        for index in np.flatnonzero(is_invalid)[:1]:
            row, value = times.rows[index], raw_values[index]
            detail = f"Row {row:.0f} has {value:g} under {quote_text(header)}{reason}."
            if option == "file":
                raise make_file_error(detail, remedy)
            raise make_option_error(option, detail, remedy)

    # A table with a slot for every hour has a zero in the hour that the clock skips.
    reason = ", at a time that the local clock never showed"
    hint = "if the file ignores summer time"
    if times.impossible.any():
        is_invalid = times.impossible & (np.abs(raw_values) > 0)
        reject_first(is_invalid, reason, f"{TIMEZONE_HINT}, {hint}", "timezone")
    is_huge = (raw_values > _MAX_MAGNITUDE) | (raw_values < -_MAX_MAGNITUDE)
    reject_first(is_huge, "", "that number, if it marks a missing one", "missing")
    if target.is_flag:
        unit = read_unit(target.unit or "", "state")
        states = unit.scale_to_si(raw_values) if unit else raw_values
        reject_first(
            (states < 0) | (states > 1),
            ", which is neither true nor false",
            "Export its states as words, or as 0 and 1, or give `unit` as '1 off 2 on' or "
            "'1 on 2 off'. Import a head count as `occupancy`.",
        )
    return raw_values


def _deduplicate_times(
    upload: Upload, header: str, times: Times, raw_values: Array, row_filter: RowFilter
) -> Array:
    """Return one value per time, in time order, or raise if duplicate times conflict.

    Two values within one second are a fast change, unless the log's resolution is a minute.
    """
    values = raw_values if times.is_ordered else raw_values[times.order]
    firsts = times.first_indices
    if not (repeats := len(values) - len(firsts)):
        return values
    high, low = np.fmax.reduceat(values, firsts), np.fmin.reduceat(values, firsts)
    exact_s = times.exact_s[times.order]
    is_subsecond = np.maximum.reduceat(exact_s, firsts) > np.minimum.reduceat(exact_s, firsts)
    # Two series in one column clash at nearly every time.
    is_subsecond |= (times.start_s % 60 > 0).mean() >= 0.5 >= (high > low).mean()
    for index in np.flatnonzero((high > low) & ~is_subsecond)[:1]:
        raise row_filter.make_duplicate_error(
            f"{quote_text(header)} is both {low[index]:g} and {high[index]:g} at "
            f"{format_iso(from_seconds(times.start_s[index]))}, the time of row "
            f"{times.rows[times.order[firsts[index]]]:.0f}.",
            may_be_clock_change=times.are_local and bool(repeats * times.length_s.min() <= HOUR_S),
        )
    upload.warn_column(header, Message("duplicate_times"))
    latest = np.maximum.reduceat(np.where(np.isnan(values), -1, np.arange(len(values))), firsts)
    return np.where(latest >= 0, values[latest], np.nan)


def _convert_to_energies(
    upload: Upload,
    column: Column,
    options: ReadOptions,
    in_slots: bool,
    fills_days: bool,
    labels: str,
) -> Column:
    """Return `column` with each value as the energy of its own interval."""
    is_total = options.energy == "total"
    if not options.energy and column.target.field.quantity == "power":
        is_total = is_running_total(column, in_slots or column.marks == "range", labels)
    if is_total and column.count:
        column, falls = compute_differences(column)
        upload.warn_column(column.header, Message("total_with_resets" if falls else "total_read"))
    elif column.marks is None and column.target.kind == "measurement" and column.count > 1:
        if fills_days:
            upload.warn(Message("times_fill_days"))
            return replace(column, marks="start")
        if not options.interval_minutes:
            column = replace(column, length_s=infer_lengths_s(column.start_s, are_ends=True))
        upload.warn(Message("times_as_ends"))
        if np.median(column.length_s) > HOUR_S:  # `split_long_means` needs the intervals.
            return replace(column, start_s=column.start_s - column.length_s, marks="end")
    return column


def _convert_to_field_unit(column: Column) -> Column:
    unit = column.unit
    if (unit.scale, unit.zero, unit.per_interval) == (1, 0, False):
        return column
    values = unit.scale_to_si(column.values)
    if unit.per_interval:
        values /= column.length_s / HOUR_S
    return replace(column, values=values.round(DECIMALS, out=values))


def _apply_change_of_value(
    upload: Upload, column: Column, options: ReadOptions, is_alone: bool
) -> Column:
    is_possible = column.marks in (None, "start") and not options.interval_minutes
    is_detected = not options.logged and is_possible and is_change_of_value_log(column)
    if not (is_detected or options.logged == "changes") or not column.count:
        return column
    column, outage_count = hold_values(column, is_alone)
    upload.warn_column(
        column.header,
        Message("change_of_value_log"),
    )
    if outage_count:
        upload.warn_column(
            column.header,
            Message("logger_outage", max_hold_h=MAX_HOLD_H, max_idle_hold_h=MAX_IDLE_HOLD_H),
        )
    return column


def _warn_of_gaps(upload: Upload, column: Column) -> None:
    ends_s = column.start_s + column.length_s
    gaps = np.flatnonzero(column.start_s[1:] - ends_s[:-1] >= column.length_s[:-1])
    is_reported = any(encode_message(text)["code"] == "time_gaps" for text in upload.warnings)
    if len(gaps) and not column.holds and not is_reported:
        first = format_iso(from_seconds(ends_s[gaps[0]]))
        upload.warn(Message("time_gaps", count=len(gaps), start=first))


def add_column_warnings(
    upload: Upload, site: Site, column: Column, previous: Column | None
) -> None:
    header, target, unit = column.header, column.target, column.unit
    values = column.values[column.known_indices]
    # Most columns of a file share their arrays of times.
    if not (
        previous and previous.start_s is column.start_s and previous.length_s is column.length_s
    ):
        _warn_of_gaps(upload, column)
    currency = site.building.tariff.currency
    if unit.currency and currency and not is_same_currency(unit.currency, currency):
        upload.warn(
            Message("currency_differs", file_currency=unit.currency, tariff_currency=currency)
        )
    if unit.per_interval and target.field.quantity == "power":
        upload.warn(Message("energy_to_power", unit=unit.name))
    if target.is_flag and (values % 1).any():
        upload.warn_column(header, Message("fractions_as_true"))
    if not target.equipment or not (values > 0).any():
        return
    boxes, zone = site.boxes, site.zone_index.get(target.equipment, 0)
    ratings = {"flow_kg_s": boxes.max_flow_kg_s, "reheat_kw": boxes.reheat_max_kw}
    if target.series in ratings and 2 * np.count_nonzero(
        values > 2 * ratings[target.series][zone]
    ) > np.count_nonzero(values > 0):
        is_valve = target.series == "reheat_kw" and values.max() <= 100
        code = "valve_as_power" if is_valve else "above_box_maximum"
        upload.warn_column(header, Message(code, unit=unit.name))
    is_binary = target.series == "occupancy" and np.isin(values, (0, 1)).all()
    if is_binary and not target.unit and (people := site.use.design_occupancy[zone]) > 1:
        upload.warn_column(
            header,
            Message("binary_occupancy", design_occupancy=people),
        )
