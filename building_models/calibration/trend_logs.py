"""Resample readings onto one time grid, drop faulty samples and impute missing signals."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from functools import cached_property

import numpy as np

from building_models.arrays import Array, Indices, Mask, fill_nan
from building_models.calibration import imputation, occupancy, sensor_checks
from building_models.calibration.sensor_checks import MIN_CHANGE_COUNT
from building_models.calibration.verdicts import Finding
from building_models.documents.measurement import READING_FIELDS
from building_models.forecasts.filling import (
    find_scheduled_use,
    forecast_occupancy,
    resample_zone_series,
)
from building_models.forecasts.posted import ForecastSeries
from building_models.measurements import box_output
from building_models.measurements.measured_series import FILTERED_FIELDS, mask_suspect_values
from building_models.measurements.power_limits import METERS
from building_models.measurements.readings import Reading, count_sensors, mask_invalid_values
from building_models.messages import Message, describe_parts
from building_models.site.site import CalibratedParameters, Site
from building_models.thermal.heat_balance import (
    NOMINAL_INDOOR_C,
    GainInputs,
    compute_sun_knots,
    compute_week_hours,
)
from building_models.thermal.hvac_power import compute_dew_point_c
from building_models.times import DAY_S, HOUR_S, Averaging, Grid, from_seconds, get_utc_offsets_s
from building_models.timeseries import (
    MAX_GAP_S,
    Resampled,
    build_series,
    compute_step_means,
    sample_step_ends,
)

_MIN_STEP = timedelta(minutes=15)
_RAW_FLOW = "raw flow"  # includes out-of-range values, which reveal a wrong unit
_MAX_HOLD_S = 96 * HOUR_S  # for change-of-value logs
_MAX_REPEAT_SHARE = 0.1
# Actuators rest at these values for hours, during which a change-of-value log has no samples.
_REST_VALUES = {
    "flow_kg_s": [0],
    "reheat_kw": [0],
    "reheat_percent": [0, 100],
    "damper_percent": [0, 100],
}


class TooLittleData(Exception):
    """The logs cannot support a fit. `missing` says what to supply."""

    def __init__(self, missing: list[str]) -> None:
        super().__init__(" ".join(missing))
        self.missing = missing


@dataclass(frozen=True, kw_only=True)
class Logs:
    """Trend logs on one grid. Series are (zones, steps) unless noted, and NaN is missing."""

    grid: Grid
    day: Array  # (steps,): local days since the epoch
    exposure: GainInputs
    dew_point_c: Array  # (steps,)
    temp_c: Array  # at each step's end
    flow_kg_s: Array
    reheat_kw: Array  # by the document's valve curves; see `compute_reheat_kw`
    supply_temp_c: Array  # (handlers, steps)
    in_use: Mask  # occupied, or scheduled to be
    is_ventilated: Mask  # in use, or with its fan on a steady schedule: the outdoor damper is open
    signals: Mapping[str, Array]  # every reading field as (sensors, steps), with no imputation
    valve_only: Mask  # (zones,): reheat is known only from the valve position
    found_radiator: Mask  # (zones,): radiators that the document does not give
    idle_hours: Array  # these two: see `imputation.infer_idle_hours`
    idle_duty: Array
    day_type: Indices  # for Monday to Sunday
    learned: CalibratedParameters  # sensor corrections and occupancy by hour
    sample_interval_s: float  # of the sparser of temperature and airflow
    warnings: list[str]
    findings: Sequence[Finding]
    is_faulty: Mask | bool = False  # where an equipment fault makes the inputs untrue

    @property
    def steps_per_day(self) -> int:
        return round(DAY_S / self.grid.step_s)

    @cached_property
    def has_inputs(self) -> Mask:
        """Where airflow, reheat and outdoor temperature are all known and true."""
        is_missing = np.isnan(self.flow_kg_s + self.reheat_kw + self.exposure.outdoor_temp_c)
        return ~(is_missing | self.is_faulty)

    @cached_property
    def is_complete(self) -> Mask:
        """Where the inputs and the zone temperature are all known."""
        return self.has_inputs & ~np.isnan(self.temp_c)

    @cached_property
    def filled_c(self) -> Array:
        """`temp_c`, with gaps set to the zone's mean at that hour, or else the building's mean."""
        hour = self.exposure.week_hour % 24
        mean_c = fill_nan(
            imputation.average_by_hour(self.temp_c, hour, 24), np.nanmean(self.temp_c)
        )
        return fill_nan(self.temp_c, mean_c[:, hour])

    @cached_property
    def filled_exposure(self) -> GainInputs:
        """`exposure` with no NaN, for recursions that must run across gaps in the weather."""
        outdoor_c = fill_nan(self.exposure.outdoor_temp_c, NOMINAL_INDOOR_C)
        return replace(self.exposure, outdoor_temp_c=outdoor_c)

    @cached_property
    def duct_pressure_pa(self) -> Array:
        """(handlers, steps): as measured, or else the BMS's setpoint."""
        return fill_nan(self.signals["duct_pressure_pa"], self.signals["duct_pressure_setpoint_pa"])

    def get_meter_kw(self, name: str) -> Array:
        """Return one of METERS, shaped (steps,)."""
        return np.asarray(self.signals[name][0])


def compute_reheat_kw(site: Site, logs: Logs) -> Array:
    """Return the logged reheat, using the valve curves of `site` for valve-only zones."""
    if not logs.valve_only.any():
        return logs.reheat_kw
    percent, outdoor_c = logs.signals["reheat_percent"], logs.filled_exposure.outdoor_temp_c
    valve_kw = box_output.compute_valve_heat_kw(site, percent.T, outdoor_c).T
    return np.where(logs.valve_only[:, None] & (logs.reheat_kw > 0), valve_kw, logs.reheat_kw)


def resample_trend_logs(
    site: Site,
    readings: Iterable[Reading],
    posted: ForecastSeries,
    span: tuple[datetime, datetime],
    known_radiator: Mask | bool = False,
) -> Logs:
    """Return the readings within `span` as Logs. Raises TooLittleData if there are none.

    `known_radiator` marks the radiators that earlier logs revealed, since summer logs cannot.
    """
    in_span = (reading for reading in readings if span[0] <= reading.time <= span[1])
    times_s, samples = _stack_samples(site, in_span)
    step = max(site.step, _MIN_STEP)
    step_count = int((times_s[-1] - times_s[0]) // step.total_seconds()) + 1
    grid = Grid.from_time(from_seconds(times_s[0]), step, step_count)

    def resample(name: str, averaging: Averaging) -> Array:
        if name not in samples:
            return np.broadcast_to(np.nan, (count_sensors(site, name), grid.steps))
        return np.array(
            [resample_field(name, averaging, times_s, row, grid) for row in samples[name]]
        )

    def fill_from_forecast(name: str, measured: Array) -> Array:
        return fill_nan(
            measured, Resampled([posted.get((name, None))], grid).compute_mean()
        ).ravel()

    findings = _drop_wrong_units(site, samples)
    warnings = _drop_meter_and_weather_faults(site, times_s, samples, posted)
    warnings += _drop_temperature_faults(site, times_s, samples)
    signals = {name: resample(name, row.averaging) for name, row in READING_FIELDS.items()}
    expected, week_hour = forecast_occupancy(site, posted, grid)[0], compute_week_hours(site, grid)
    # A step's heat balance needs step means of these fields, whatever their averaging rule.
    supply_c = resample("supply_temp_c", "mean")
    means = {name: resample(name, "mean") for name in ("occupancy", "occupied")}
    people, people_by_hour, presence_by_hour = occupancy.learn_occupancy(
        site, signals | means, posted, grid
    )
    solar = fill_from_forecast("solar_w_m2", signals["solar_w_m2"])
    mean_solar = imputation.average_by_hour(solar, week_hour, 24)[week_hour % 24]
    outdoor_c = fill_from_forecast("outdoor_temp_c", signals["outdoor_temp_c"])
    exposure = GainInputs(
        outdoor_temp_c=imputation.interpolate_weather_gaps(outdoor_c, grid.step_s),
        solar_w_m2=np.maximum(fill_nan(solar, fill_nan(mean_solar, 0.0)), 0.0),
        people=fill_nan(people, expected),
        extra_kw=resample_zone_series(site, posted, "extra_gain_kw", grid).compute_mean(0.0),
        week_hour=week_hour,
        sun_knots=compute_sun_knots(grid),
    )
    in_use = (exposure.people > 0) | find_scheduled_use(site, posted, grid)
    is_cold = supply_c[site.boxes.handler] < signals["temp_c"] - imputation.COLD_SUPPLY_K
    is_supplied = (exposure.people > 0) & is_cold
    metered, flow_warnings = _drop_dead_flows(site, signals["flow_kg_s"], is_supplied, grid.step_s)
    # The fan status must cover the same interval as the mean airflows and dampers.
    running = box_output.fill_fan_status(resample("running", "mean"), signals["fan_percent"])
    imputed = _impute_handler_signals(
        site, signals | {"flow_kg_s": metered, "running": running}, in_use
    )
    supply_c = fill_nan(supply_c, imputation.impute_supply_temp(site, imputed))
    learned = replace(
        site.learned,
        fan_off_flow_kg_s=imputation.estimate_fan_off_flows(site, metered, running),
        people_by_hour=people_by_hour,
        presence_by_hour=presence_by_hour,
    )
    site = imputation.fit_box_sensors(replace(site, learned=learned), imputed)

    def get_signal(name: str) -> Array:
        return imputed[name].T

    flow_kg_s = box_output.estimate_airflow_kg_s(site, get_signal).T.copy()
    # Zero airflow imputed from a stopped fan is not enough to fit a zone.
    flow_kg_s[~_has_samples(metered) & ~(flow_kg_s > 0).any(axis=1)] = np.nan
    has = {name: _has_samples(values) for name, values in imputed.items()}
    boxes, design_c = site.boxes, site.plant.design_supply_c
    has_rise = has["discharge_temp_c"] & has["supply_temp_c"][boxes.handler] & ~boxes.has_radiator
    valve_only = has["reheat_percent"] & ~has["reheat_kw"] & ~has_rise & (boxes.reheat_max_kw > 0)
    found_radiator = imputation.detect_radiators(imputed, flow_kg_s, valve_only, grid.step_s)
    found_radiator = (
        found_radiator | valve_only & known_radiator
    ) & ~boxes.heats_without_supply_air
    site = replace(site, boxes=boxes.add_radiators(found_radiator))
    reheat_kw = box_output.estimate_reheat_kw(site, get_signal, design_c, exposure.outdoor_temp_c).T
    is_unheated = imputation.find_unheated_steps(site, imputed, flow_kg_s, in_use, grid.step_s)
    idle_hours, idle_duty = imputation.infer_idle_hours(site, flow_kg_s, week_hour, grid.step_s)
    measured_dew_c = compute_dew_point_c(
        exposure.outdoor_temp_c, signals["outdoor_humidity_percent"]
    )
    return Logs(
        grid=grid,
        day=(grid.starts_s + get_utc_offsets_s(grid.starts_s, site.timezone)) // DAY_S,
        exposure=exposure,
        dew_point_c=fill_from_forecast("dew_point_c", measured_dew_c),
        temp_c=signals["temp_c"].copy(),
        flow_kg_s=flow_kg_s,
        reheat_kw=fill_nan(reheat_kw, np.where(is_unheated, 0.0, np.nan)),
        supply_temp_c=fill_nan(supply_c, design_c[:, None]),
        in_use=in_use,
        is_ventilated=in_use | (idle_hours[boxes.handler][:, week_hour] == 0),
        signals=signals,
        valve_only=valve_only,
        found_radiator=found_radiator,
        idle_hours=idle_hours,
        idle_duty=idle_duty,
        day_type=imputation.cluster_day_types(exposure.people, idle_hours, week_hour),
        learned=site.learned,
        sample_interval_s=max(
            _compute_sample_interval(times_s, samples.get(name)) for name in ("temp_c", "flow_kg_s")
        ),
        warnings=warnings + flow_warnings + _list_assumptions(site, solar, reheat_kw, supply_c),
        findings=findings,
    )


def _has_samples(values: Array) -> Mask:
    return np.asarray(~np.isnan(values).all(axis=1))


def _compute_sample_interval(times_s: Array, values: Array | None) -> float:
    if values is None or not len(gaps_s := np.diff(times_s[~np.isnan(values).all(axis=0)])):
        return 0.0
    return float(np.median(gaps_s))


def resample_sensor(
    times_s: Array, values: Array, grid: Grid, averaging: Averaging, max_gap_s: float = MAX_GAP_S
) -> Array:
    """Return the value at each step's end, or each step's mean if at least half is logged."""
    if averaging == "instant":
        return sample_step_ends(times_s, values, grid, averaging)
    mean, share = compute_step_means([build_series(times_s, values, averaging, max_gap_s)], grid)
    return np.where(share[0] >= 0.5, mean[0], np.nan)


def resample_field(
    name: str, averaging: Averaging, times_s: Array, row: Array, grid: Grid
) -> Array:
    """A change-of-value log has gaps while at rest, where an interval log repeats the value."""
    values = row.astype(np.float64)
    known = ~np.isnan(values)
    is_state = READING_FIELDS[name].averaging == "held"
    at_rest = is_state | np.isin(values[known][:-1], _REST_VALUES.get(name, []))
    gap_count = (at_rest & (np.diff(times_s[known]) > MAX_GAP_S)).sum()
    repeat_count = (at_rest & (np.diff(values[known]) == 0)).sum()
    if gap_count >= MIN_CHANGE_COUNT and repeat_count <= _MAX_REPEAT_SHARE * at_rest.sum():
        return resample_sensor(times_s, values, grid, "held", _MAX_HOLD_S)
    return resample_sensor(times_s, values, grid, averaging)


def _impute_handler_signals(
    site: Site, signals: dict[str, Array], in_use: Mask
) -> dict[str, Array]:
    """Return `signals` with fan status and supply temperature filled in."""
    running = imputation.impute_fan_status(site, signals, in_use)
    # An imputed status serves boxes with no flow sensor. It must not fill gaps in metered airflow.
    unmetered = ~_has_samples(signals["flow_kg_s"]) | _has_samples(signals["damper_percent"])
    needs_status = site.sum_by_handler(unmetered)[:, None] > 0
    # A damper often stays open with the fan off, so it is unusable while the status is unknown.
    status_unknown = np.isnan(running)[site.boxes.handler]
    supply_c = imputation.impute_supply_temp(site, signals)
    return signals | {
        "running": np.where(needs_status, running, signals["running"]),
        "damper_percent": np.where(status_unknown, np.nan, signals["damper_percent"]),
        "supply_temp_c": fill_nan(signals["supply_temp_c"], supply_c),
    }


def _stack_samples(site: Site, readings: Iterable[Reading]) -> tuple[Array, dict[str, Array]]:
    """Return reading times, and each field's in-range values as float32 (sensors, times)."""
    times_s: list[float] = []
    rows: dict[str, dict[int, Array]] = {}
    for index, reading in enumerate(readings):
        times_s.append(reading.time.timestamp())
        for name in filter(reading.has_field, READING_FIELDS):
            rows.setdefault(name, {})[index] = reading.get_raw_values(name)
    if not times_s:
        raise TooLittleData(["There are no measurements. Post or import trend logs."])
    samples: dict[str, Array] = {}
    for name in list(rows):
        by_index = rows.pop(name)
        raw_values = np.array(list(by_index.values()))
        variants = {name: mask_invalid_values(site, name, raw_values)}
        if name == "flow_kg_s":
            variants[_RAW_FLOW] = raw_values.clip(-1e9, 1e9)
        for key, values in variants.items():
            samples[key] = np.full((raw_values.shape[1], len(times_s)), np.nan, np.float32)
            samples[key][:, list(by_index)] = values.T
    return np.array(times_s), samples


def _drop_meter_and_weather_faults(
    site: Site, times_s: Array, samples: dict[str, Array], posted: ForecastSeries
) -> list[str]:
    warnings: list[str] = []
    for name in filter(samples.__contains__, FILTERED_FIELDS):
        valid = mask_suspect_values(site, name, times_s, samples[name][0], posted)
        if count := np.isnan(valid).sum() - np.isnan(samples[name]).sum():
            source = "meter" if name in METERS else "sensor and the forecast"
            warnings.append(Message("readings_dropped", field=name, count=count, source=source))
        samples[name] = valid[None]
    return warnings


def _drop_temperature_faults(site: Site, times_s: Array, samples: dict[str, Array]) -> list[str]:
    raw_c = samples.get("temp_c")
    for name in samples.keys() & {"outdoor_temp_c", "temp_c"}:
        samples[name] = np.array(
            [sensor_checks.mask_temperature_faults(name, times_s, row) for row in samples[name]]
        )
    if raw_c is None:
        return []
    if not (faulty := (np.isnan(samples["temp_c"]) & ~np.isnan(raw_c)).any(axis=1)).any():
        return []
    zones = describe_parts("zone", site.zone_ids, faulty)
    return [f"Temperatures that spiked or were stuck are left out in {zones}. Check the sensor."]


def _drop_wrong_units(site: Site, samples: dict[str, Array]) -> list[Finding]:
    """Drop the whole point, since its in-range zeros alone would bias the fit."""
    findings = list(sensor_checks.find_fractional_percents(samples).items())
    if _RAW_FLOW in samples:
        flow_findings = sensor_checks.find_wrong_flow_units(site, samples.pop(_RAW_FLOW))
        findings += [("flow_kg_s", finding) for finding in flow_findings]
    for name, finding in findings:
        samples[name][finding.zones] = np.nan
    return [finding for _, finding in findings]


def _drop_dead_flows(
    site: Site, flow_kg_s: Array, is_supplied: Mask, step_s: float
) -> tuple[Array, list[str]]:
    rows = zip(flow_kg_s, is_supplied, strict=True)
    is_dead = np.array([sensor_checks.find_dead_flow(*row, step_s) for row in rows])
    if not is_dead.any():
        return flow_kg_s, []
    zones = describe_parts("zone", site.zone_ids, is_dead.sum(axis=1) > 0)
    warning = f"Days of no flow at all, with people in, are left out in {zones}. Check the sensor."
    return np.where(is_dead, np.nan, flow_kg_s), [warning]


def _list_assumptions(site: Site, solar: Array, reheat_kw: Array, supply_c: Array) -> list[str]:
    warnings: list[str] = []
    if np.isnan(solar).all():
        warnings.append(Message("no_solar_log"))
    if (missing := ~_has_samples(reheat_kw) & (site.boxes.reheat_max_kw > 0)).any():
        warnings.append(
            Message("no_reheat_log", zones=describe_parts("zone", site.zone_ids, missing))
        )
    if (missing := ~_has_samples(supply_c)).any():
        handlers = describe_parts("air handler", site.handler_ids, missing)
        warnings.append(Message("no_supply_log", air_handlers=handlers))
    return warnings
