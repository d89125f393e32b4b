"""Check that the logs suffice for a fit, cover each box's behaviour, and share one clock."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from datetime import datetime

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from building_models.arrays import Array, Mask, fill_nan
from building_models.calibration.fit import calibrated
from building_models.calibration.prediction import compute_mean, compute_rms, predict_day_ahead
from building_models.calibration.trend_logs import Logs, TooLittleData
from building_models.calibration.verdicts import Finding, FitVerdict
from building_models.calibration.zone_fit import EnvelopeFitter, HeatSupply
from building_models.forecasts.posted import ForecastSeries
from building_models.measurements.box_output import STEADY_FLOW_SHARE
from building_models.site.calendar import compute_schedule_fractions
from building_models.site.site import Site
from building_models.times import HOUR_S
from building_models.timeseries import Resampled
from solver.planning.problem import AIR_HEAT_CAPACITY_KJ_KG_K as CP

MIN_DAYS = 5
_HELD_OUT_SHARE, _MAX_HELD_OUT_DAYS = 0.25, 7
_MAX_UNKNOWN_REHEAT = 0.1  # steps with unknown reheat, per fitted step
_MIN_TEMP_SD_K = 0.25
_REHEAT_REMEDY = "Log reheat_percent or discharge_temp_c; with no coil, set reheat_max_kw to 0."

_MIN_SHIFT_H, _MAX_SHIFT_H = 1.0, 14  # daylight saving time; the largest UTC offset
_MIN_PATTERN_SHIFT_H = 3.0  # An early start, or sun on a sensor, shifts a daily pattern by less.
# A shift must raise R^2 by this much, and by this factor. _CERTAIN_R2_GAIN needs no refit.
_MIN_R2_GAIN, _MIN_R2_RATIO, _CERTAIN_R2_GAIN = 0.07, 1.5, 0.4
_MAX_REFITTED_ZONES, _MAX_REFIT_ERROR_RATIO = 3, 0.85
_MIN_PATTERN_R2 = 0.5
_CLOCK_REMEDY = "the logger's clock or the import's time zone, and import the trends again."


def exclude_faulty_spans(
    site: Site, logs: Logs, spans: Mapping[str, Sequence[tuple[datetime, datetime]]]
) -> tuple[Logs, list[Finding]]:
    """Mark `spans`, by zone id, as faulty. A zone left with too little is fitted whole, as poor."""
    is_faulty, starts_s = np.zeros(logs.temp_c.shape, np.bool_), logs.grid.starts_s
    for zone_id in spans.keys() & site.zone_index.keys():
        for start, end in spans[zone_id]:
            overlaps = (starts_s + logs.grid.step_s > start.timestamp()) & (
                starts_s < end.timestamp()
            )
            is_faulty[site.zone_index[zone_id]] |= overlaps
    is_affected = (is_faulty & logs.is_complete).any(axis=1)
    is_short = (logs.is_complete & ~is_faulty).sum(axis=1) < MIN_DAYS * logs.steps_per_day
    remedy = "Calibrate again two weeks after its repair."
    findings = [
        Finding(
            is_affected & is_short,
            FitVerdict.POOR,
            "An equipment fault distorts nearly all the logs of {}.",
            remedy,
        ),
        Finding(
            is_affected & ~is_short,
            FitVerdict.USABLE,
            "The hours of an equipment fault are left out for {}.",
            remedy,
        ),
    ]
    logs = replace(logs, is_faulty=is_faulty & ~is_short[:, None])
    return logs, [finding for finding in findings if finding.zones.any()]


def select_fittable_zones(site: Site, logs: Logs) -> tuple[Mask, list[Finding]]:
    """Return the zones with enough data, and what the others lack. Raises TooLittleData if none."""
    min_steps = MIN_DAYS * logs.steps_per_day - 2
    fittable: Mask = logs.is_complete.sum(axis=1) >= min_steps
    # A point that was dropped for its unit explains the missing data, and has the better remedy.
    findings = [
        finding._replace(zones=finding.zones & ~fittable, max_verdict=FitVerdict.NOT_FITTED)
        for finding in logs.findings
        if (finding.zones & ~fittable).any()
    ]
    unexplained = ~fittable & ~np.any([finding.zones for finding in findings], axis=0)
    weather_remedy = "Log it, or post past weather as a forecast."
    signals = [
        ("outdoor_temp_c", logs.exposure.outdoor_temp_c, weather_remedy),
        ("temp_c", logs.temp_c, "Log it at least hourly, or repair the sensor."),
        ("flow_kg_s", logs.flow_kg_s, "Log it at least hourly, or damper_percent and running."),
        ("Reheat", logs.reheat_kw, _REHEAT_REMEDY),
    ]
    candidates = unexplained.copy()
    for name, values, remedy in signals:
        counts = np.broadcast_to((~np.isnan(values)).sum(axis=-1), fittable.shape)
        # Imputed reheat depends on temperature and airflow, so it is blamed only if they are not.
        is_short = (counts < min_steps) & (unexplained if name == "Reheat" else candidates)
        if is_short.any():
            days = np.floor(10 * counts[is_short].max() / logs.steps_per_day) / 10
            problem = f"{name} covers only {days:g} days for {{}}; {MIN_DAYS} are needed."
            findings.append(Finding(is_short, FitVerdict.NOT_FITTED, problem, remedy))
            unexplained &= ~is_short
    if unexplained.any():
        problem = f"The signals of {{}} are logged together for under {MIN_DAYS} days."
        remedy = "Export them all for the same days."
        findings.append(Finding(unexplained, FitVerdict.NOT_FITTED, problem, remedy))
    if not fittable.any():
        raise TooLittleData([finding.format_message(site.zone_ids) for finding in findings])
    return fittable, findings


def select_held_out_steps(logs: Logs) -> Mask:
    """Hold out the latest days with data, so that the test is a forecast."""
    days, day_index = np.unique(logs.day, return_inverse=True)
    counts = np.bincount(day_index, logs.is_complete.sum(axis=0))
    full_days = days[counts >= counts.max() / 2]
    day_count = int(np.clip(round(_HELD_OUT_SHARE * len(full_days)), 1, _MAX_HELD_OUT_DAYS))
    return np.asarray(logs.day >= full_days[-day_count])


def find_coverage_gaps(site: Site, logs: Logs, fitted: Mask) -> list[Finding]:
    """Return the zones whose logs never show how they respond to their box."""
    complete = logs.is_complete
    with_air = complete & _has_airflow(site, logs)
    air_steps = with_air.sum(axis=1)
    temp_sd_k = compute_rms(logs.temp_c - compute_mean(logs.temp_c, complete)[:, None], complete)
    unknown_reheat = (np.isnan(logs.reheat_kw) & ~np.isnan(logs.temp_c + logs.flow_kg_s)).sum(1)
    findings = [
        Finding(
            (air_steps < logs.steps_per_day / 2) & (unknown_reheat > air_steps),
            FitVerdict.POOR,
            "Whenever air flows in {}, the coil may be heating, and nothing tells how much.",
            _REHEAT_REMEDY,
        ),
        Finding(
            air_steps < logs.steps_per_day / 2,
            FitVerdict.POOR,
            "The logs show next to no airflow in {}, so the box's effect is unknown.",
            "Check the flow sensor, or calibrate again once the box has run.",
        ),
        Finding(
            unknown_reheat > _MAX_UNKNOWN_REHEAT * np.maximum(complete.sum(axis=1), 1),
            FitVerdict.USABLE,
            "Reheat is often unknown in {}, so the fit is untested in heating.",
            _REHEAT_REMEDY,
        ),
        Finding(
            (with_air & np.isnan(logs.signals["flow_kg_s"])).sum(axis=1) > air_steps / 2,
            FitVerdict.USABLE,
            "The airflow of {} is only estimated from the box's rating.",
            "Log flow_kg_s if the box measures it.",
        ),
        Finding(
            temp_sd_k < _MIN_TEMP_SD_K,
            FitVerdict.USABLE,
            "The temperature hardly moves in {}, so the heat capacities are mostly assumed.",
            "Let it float for a few nights or a weekend, and calibrate again.",
        ),
    ]
    return [finding._replace(zones=finding.zones & fitted) for finding in findings]


def find_clock_shifts(site: Site, logs: Logs, posted: ForecastSeries, zones: Mask) -> list[Finding]:
    """Cross-correlate series of the selected `zones` that should agree in time."""
    return [
        *_check_temperature_clocks(site, logs, zones),
        *_check_weather_clock(logs, posted, zones),
        *_check_schedule_clock(site, logs, zones),
    ]


def _has_airflow(site: Site, logs: Logs) -> Mask:
    return logs.flow_kg_s >= STEADY_FLOW_SHARE * site.boxes.max_flow_kg_s[:, None]


def _check_temperature_clocks(site: Site, logs: Logs, zones: Mask) -> list[Finding]:
    """A regression finds candidates, and a refit confirms those that are not certain."""
    # With no airflow, the timing of other gains would look like a shift.
    if not (
        zones := zones & (_has_airflow(site, logs).sum(axis=1) >= logs.steps_per_day / 2)
    ).any():
        return []
    shifts_h = _list_shifts_h(logs)
    r2 = np.zeros((len(zones), len(shifts_h)))
    r2[zones] = [_regress_temp_changes(site, logs, zone) for zone in np.flatnonzero(zones).tolist()]

    def compute_r2_gain(hours: float) -> Array:
        shifted_r2 = r2[:, np.abs(shifts_h - hours) <= 0.5].max(axis=1, initial=0)
        return np.asarray(shifted_r2 - r2[:, _is_within_sampling_lag(logs)].max(axis=1))

    lag_h = np.array([_select_shift_h(logs, row) for row in r2])
    # Zones usually share a logger, and their mean shows a shift that one zone alone does not.
    if shared_h := _select_shift_h(logs, r2[zones].mean(axis=0)):
        lag_h[zones & (compute_r2_gain(shared_h) > -_MIN_R2_GAIN)] = shared_h
    findings = []
    for hours in np.unique(lag_h[lag_h != 0]).tolist():
        shifted = lag_h == hours
        is_certain = compute_r2_gain(hours)[shifted].mean() > _CERTAIN_R2_GAIN
        if is_certain or _confirm_by_refit(site, logs, shifted, hours):
            problem = (
                f"The temperatures of {{}} are stamped about {_format_shift(hours)} than the "
                "airflow and weather that explain them."
            )
            findings.append(Finding(shifted, FitVerdict.POOR, problem, f"Correct {_CLOCK_REMEDY}"))
    return findings


def _confirm_by_refit(site: Site, logs: Logs, zones: Mask, lag_h: float) -> bool:
    """Return whether a sample of `zones` fits clearly better with `lag_h` removed."""
    steps = np.arange(logs.grid.steps) + round(lag_h * HOUR_S / logs.grid.step_s)
    clipped = steps.clip(0, logs.grid.steps - 1)
    corrected_c = np.where(steps == clipped, logs.temp_c[:, clipped], np.nan)
    corrected = replace(logs, temp_c=np.where(zones[:, None], corrected_c, logs.temp_c))
    sample = zones & (np.cumsum(zones) <= _MAX_REFITTED_ZONES)
    errors_k = [_compute_refit_error_k(site, variant, sample) for variant in (corrected, logs)]
    return errors_k[0] < _MAX_REFIT_ERROR_RATIO * errors_k[1]


def _compute_refit_error_k(site: Site, logs: Logs, zones: Mask) -> float:
    """Return the in-sample day-ahead error of `zones`, while the others follow their logs."""
    fitter = EnvelopeFitter(site, site, logs, zones, np.zeros(logs.temp_c.shape, np.bool_))
    fit = fitter.fit_zones(np.ones(logs.grid.steps, np.bool_), HeatSupply())
    isolated = replace(logs, flow_kg_s=np.where(zones[:, None], logs.flow_kg_s, np.nan))
    predicted_c = predict_day_ahead(calibrated(site, fit), isolated, logs.day > logs.day[0])
    return float(compute_rms((predicted_c - logs.temp_c).ravel()))


def _regress_temp_changes(site: Site, logs: Logs, zone: int) -> Array:
    """Return R^2 of the temperature's changes on heat, weather and people, for each shift."""
    temp_c, exposure = logs.temp_c[zone], logs.exposure
    supply_k = logs.supply_temp_c[site.boxes.handler[zone]] - np.nanmean(temp_c)
    heat_kw = CP * logs.flow_kg_s[zone] * supply_k + logs.reheat_kw[zone]
    # The air settles within a few steps, so lagged heat is needed to represent its changes.
    regressors = [heat_kw, np.roll(heat_kw, 1), np.roll(heat_kw, 2), exposure.outdoor_temp_c]
    regressors += [exposure.solar_w_m2, exposure.people[zone], np.roll(exposure.people[zone], 1)]
    design = np.array([_normalize(series) for series in regressors])
    products = design @ _stack_shifts(logs, np.diff(temp_c, prepend=np.nan)).T
    weights = np.linalg.solve(design @ design.T + 1e-3 * np.eye(len(design)), products)
    # Heat must warm the room at once. A thermostat's response to the room has the opposite sign.
    is_causal = weights[0] > weights[1:3].max(axis=0, initial=0)
    return np.where(is_causal, (weights * products).sum(axis=0), 0.0)


def _is_within_sampling_lag(logs: Logs) -> Mask:
    """Return the shifts that sampling and sensor lag can account for."""
    lag_h = 1.5 * max(logs.sample_interval_s, logs.grid.step_s) / HOUR_S
    return np.abs(_list_shifts_h(logs)) < max(_MIN_SHIFT_H, lag_h)


def _select_shift_h(logs: Logs, r2: Array) -> float:
    """Return the best shift in whole hours, or 0 if it is not clearly better than none."""
    unshifted, best = r2[_is_within_sampling_lag(logs)].max(), r2.argmax()
    is_clear = r2[best] > max(unshifted + _MIN_R2_GAIN, unshifted * _MIN_R2_RATIO)
    return float(np.round(_list_shifts_h(logs)[best])) if is_clear else 0.0


def _check_weather_clock(logs: Logs, posted: ForecastSeries, zones: Mask) -> list[Finding]:
    lag = max(logs.steps_per_day // 8, 1)  # Differencing removes the weather's slow trend.
    for name in ("solar_w_m2", "outdoor_temp_c"):
        pair = (
            logs.signals[name][0],
            Resampled([posted.get((name, None))], logs.grid).compute_mean()[0],
        )
        if hours := _find_pattern_shift_h(logs, *(series[lag:] - series[:-lag] for series in pair)):
            shift = _format_shift(hours)
            problem = f"For {{}}, the logged {name} is about {shift} than the posted one."
            return [Finding(zones, FitVerdict.USABLE, problem, f"Correct {_CLOCK_REMEDY}")]
    return []


def _check_schedule_clock(site: Site, logs: Logs, zones: Mask) -> list[Finding]:
    """Only schedules that the document gives are evidence, not the default office hours."""
    use, zones = site.use, zones & site.use.has_own_schedule
    shares = compute_schedule_fractions(
        use.schedules, logs.grid, site.timezone, site.building.holidays
    )
    with_air = compute_mean(
        _has_airflow(site, logs)[zones].T.astype(np.float64), ~np.isnan(logs.flow_kg_s[zones].T)
    )
    in_use = (shares[use.schedule[zones]] > 0).sum(axis=0).astype(np.float64)
    if not (hours := _find_pattern_shift_h(logs, with_air, in_use)):
        return []
    shift = _format_shift(hours)
    problem = f"Air flows about {shift} than the occupancy schedule has people in {{}}."
    remedy = "Check the schedule and the building's timezone. If they are right, correct "
    return [Finding(zones, FitVerdict.USABLE, problem, remedy + _CLOCK_REMEDY)]


def _find_pattern_shift_h(logs: Logs, series: Array, reference: Array) -> float:
    """Return by how many hours `series` clearly lags `reference`, or 0."""
    both = ~np.isnan(series + reference)
    if both.sum() < 3 * logs.steps_per_day:
        return 0.0
    series, reference = np.where(both, series, np.nan), np.where(both, reference, np.nan)
    r2 = np.maximum(_stack_shifts(logs, series) @ _normalize(reference), 0) ** 2
    hours = _select_shift_h(logs, r2)
    return hours if abs(hours) >= _MIN_PATTERN_SHIFT_H and r2.max() > _MIN_PATTERN_R2 else 0.0


def _list_shifts_h(logs: Logs) -> Array:
    max_steps = int(_MAX_SHIFT_H * HOUR_S // logs.grid.step_s)
    return np.arange(-max_steps, max_steps + 1, dtype=np.float64) * logs.grid.step_s / HOUR_S


def _stack_shifts(logs: Logs, series: Array) -> Array:
    """Return (shifts, steps): the normalized series with each candidate lag removed."""
    padded = np.pad(_normalize(series), len(_list_shifts_h(logs)) // 2)
    return sliding_window_view(padded, len(series))


def _normalize(series: Array) -> Array:
    """Return the series with zero mean and unit norm, and 0 in place of NaN."""
    centred = fill_nan(series - compute_mean(series), 0.0)
    return centred / max(float(np.linalg.norm(centred)), 1e-6)


def _format_shift(lag_h: float) -> str:
    return f"{abs(lag_h):g} hour{'s' * (abs(lag_h) > 1)} {'later' if lag_h > 0 else 'earlier'}"
