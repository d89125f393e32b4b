"""The state estimator: the model predicts the state, and each valid reading corrects it."""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from datetime import datetime, timedelta
from itertools import count, filterfalse, pairwise

import numpy as np

from building_models.arrays import Array, Indices, fill_nan
from building_models.control.overrides import NO_CONTROLS, Controls
from building_models.control.plan import Plan
from building_models.documents.base import MAX_ZONE_STEPS
from building_models.estimation import meter_errors
from building_models.estimation.kalman import AIR, MASS, KalmanEstimate, KalmanFilter
from building_models.estimation.past_inputs import Interval, PastInputs
from building_models.estimation.sensor_checks import TempChecker, check_other_fields
from building_models.estimation.state import Sensors, State
from building_models.forecasts.posted import ForecastSeries
from building_models.measurements.readings import (
    MAX_AVERAGING_INTERVAL,
    Reading,
    ReadingTable,
    get_valid_values,
    get_valid_weather,
    merge_occupancy,
    select_latest,
)
from building_models.site.site import Site
from building_models.thermal.heat_balance import HeatBalance, find_week_hours, stack_zone_inputs
from building_models.thermal.hvac_power import (
    Operation,
    compute_dew_point_c,
    compute_electric_kw,
    compute_loads,
)
from building_models.thermal.presence import IndoorAir
from building_models.times import HOUR_S, Grid

_NEAR_PEAK = 0.95  # of the planned peak; an error at low load does not predict one at the peak
_RUN_TIME_CONSTANT_S = 4 * HOUR_S  # time constant of `State.follows_run`

_MAX_REPLAY = timedelta(hours=48)  # Older inputs have almost no effect on the mass temperature.
_MAX_FLOW_AVERAGING = timedelta(hours=2)
_MAX_BATCH_CELLS = 50_000  # zones times readings, which bounds the memory


def _update_follows_run(
    site: Site, before: float, since: datetime, reading: Reading, plan: Plan | None
) -> float:
    """Update the moving average of run requests that fans met. It starts at 1."""
    if not reading.has_field("running"):
        return before
    before = 1.0 if np.isnan(before) else before
    if plan is None or plan.handler_ids != site.handler_ids or not plan.covers(since):
        return before
    running = get_valid_values(site, reading, "running")
    is_observed = plan.get_early_starts(plan.get_step_index(since)) & ~np.isnan(running)
    if not is_observed.any():
        return before
    decay = np.exp(-(reading.time - since).total_seconds() / _RUN_TIME_CONSTANT_S)
    return float(decay * before + (1 - decay) * running[is_observed].mean())


def get_replay_start(state: State | None, now: datetime) -> datetime:
    """Return the time of the earliest reading that `estimate_state` can use."""
    oldest = now - _MAX_REPLAY
    if state is None or state.read_until is None or state.time > now:
        return oldest
    return max(state.read_until, oldest)


def estimate_state(
    site: Site,
    state: State | None,
    readings: Sequence[Reading],
    posted: ForecastSeries,
    now: datetime,
    plan: Plan | None = None,
    controls: Controls = NO_CONTROLS,
) -> State:
    """Return the state at `now`, from the last run's `state` and `plan` and sorted `readings`."""
    oldest = now - min(_MAX_REPLAY, MAX_ZONE_STEPS // len(site.zone_ids) * site.step)
    since = max(get_replay_start(state, now), oldest)
    readings = [reading for reading in readings if since <= reading.time <= now]
    if state is None or state.time > now:  # The state is discarded if the clock went back.
        state = State.create_initial(site, readings[0].time if readings else now)
    state = state.remap_to_site(site)
    readings = [reading for reading in readings if _has_new_data(state, reading)]
    kalman_estimate = _select_initial_estimate(state, readings, oldest)
    digest = readings[-1].digest if readings else state.read_digest  # as it was sent
    controls, _ = state.suspend_overrides(site, controls, state.time)
    state, readings = check_other_fields(site, state, readings, posted)
    state = state.update_excursions(site, readings)
    sensed_c = (get_valid_weather(reading, "outdoor_temp_c") for reading in reversed(readings))
    outdoor_c = next(filterfalse(math.isnan, sensed_c), state.outdoor_temp_c)
    span = kalman_estimate.time, now
    past = PastInputs(site, posted, span, plan, state.get_people(now), outdoor_c, controls)
    # The first reading's HVAC power is modelled from the stored estimate.
    kalman, prior = KalmanFilter(site, kalman_estimate), state.kalman_estimate.mean
    batch_size = max(_MAX_BATCH_CELLS // len(site.zone_ids), 1)
    for first in range(0, len(readings) or 1, batch_size):
        batch, is_last = readings[first : first + batch_size], first + batch_size >= len(readings)
        state = _apply_readings(site, past, state, kalman, batch, prior, now if is_last else None)
        prior = kalman.mean.copy()
    return replace(state, kalman_estimate=kalman.get_estimate(), read_digest=digest)


def _has_new_data(state: State, reading: Reading) -> bool:
    """Each run receives the last reading again, and values may have been added to it."""
    return reading.time != state.read_until or reading.digest != state.read_digest


def _select_initial_estimate(
    state: State, readings: Sequence[Reading], oldest: datetime
) -> KalmanEstimate:
    """Restart from the last reading if possible, since measured mean flows replace assumed ones."""
    kalman_estimate, at_last_reading = state.kalman_estimate, state.reading_estimate
    if (
        readings
        and at_last_reading
        and readings[0].time - at_last_reading.time <= _MAX_FLOW_AVERAGING
    ):
        kalman_estimate = at_last_reading
    time = max(kalman_estimate.time, oldest)
    return replace(kalman_estimate, time=min(time, readings[0].time) if readings else time)


def _apply_readings(
    site: Site,
    past: PastInputs,
    state: State,
    kalman: KalmanFilter,
    readings: Sequence[Reading],
    prior: Array,
    until: datetime | None,
) -> State:
    """Advance `kalman` through `readings`, and on to `until`. Return `state` after the last one."""
    table = ReadingTable(site, [*readings, Reading(until or readings[-1].time)])
    columns: defaultdict[Interval, int] = defaultdict(count().__next__)  # of `drive`
    parts = [
        [(columns[Interval(at_s, row)], seconds) for at_s, seconds in past.split_span(*span_s)]
        for row, span_s in enumerate(pairwise([kalman.time.timestamp(), *table.times_s.tolist()]))
    ]
    # A reading is judged by the setpoints just before it, and its power by those of its step.
    just_before_s = (table.times_s[:-1] - 1).tolist()
    check_columns, power_columns = (
        [columns[Interval(find_time_s(time_s), row)] for row, time_s in enumerate(just_before_s)]
        for find_time_s in (past.find_setpoint_time_s, past.get_step_start_s)
    )
    if not columns:
        return state
    drive = past.build_drive(list(columns), table)
    inputs = stack_zone_inputs(drive)

    def predict_to(row: int) -> None:
        for column, seconds in parts[row]:
            kalman.predict_step(inputs[column], seconds)
        kalman.time = table.readings[row].time

    if readings:
        rows = [*check_columns, 0]
        setpoints_c = drive.heating_setpoint_c.T[rows], drive.cooling_setpoint_c.T[rows]
        checker, priors = TempChecker(state.sensors, table, setpoints_c), []
        for row in range(len(readings)):
            priors.append(kalman.mean.copy() if row else prior)
            predict_to(row)
            _correct_with_reading(kalman, checker, table, row)
        state = _update_meter_state(past, state, table, inputs[power_columns], priors)
        state = replace(
            state,
            reading_estimate=kalman.get_estimate(),
            sensors=_record_latest_values(checker.get_sensors(), table),
        )
    predict_to(len(readings))
    return state


def _correct_with_reading(
    kalman: KalmanFilter, checker: TempChecker, table: ReadingTable, row: int
) -> None:
    sensed_c, new_c, has_first = checker.check_reading(row, kalman.mean[:, AIR])
    kalman.correct_state(AIR, new_c)
    sensed_mass_c = table.get_valid_values("mass_temp_c")[row]
    if "mass_temp_c" in table.fields:
        kalman.correct_state(MASS, sensed_mass_c)
    if not has_first:
        return
    is_first = checker.first_valid_at_s == table.times_s[row]
    has_no_reading = np.isnan(checker.first_valid_at_s)
    if (is_first | has_no_reading).all():  # Zones with no sensor start like the others.
        sensed_c = np.where(has_no_reading, np.nanmedian(sensed_c[is_first]), sensed_c)
        is_first |= has_no_reading
    kalman.reset_zones(is_first & ~np.isnan(sensed_c), sensed_c, fill_nan(sensed_mass_c, sensed_c))


def _record_latest_values(sensors: Sensors, table: ReadingTable) -> Sensors:
    """Record the latest occupancy, CO2 and humidity."""
    names = filter(table.fields.__contains__, IndoorAir._fields)
    updates = {(name, f"{name}_at_s"): table.get_valid_values(name) for name in names}
    if not table.fields.isdisjoint(("occupancy", "occupied")):
        updates["people", "counted_at_s"] = merge_occupancy(table.site, table.get_valid_values)
    fields = vars(sensors).copy()
    for (name, time), values in updates.items():
        fields[name], fields[time] = select_latest(
            values, table.times_s, fields[name], fields[time]
        )
    return Sensors(**fields)


def _update_meter_state(
    past: PastInputs, state: State, table: ReadingTable, inputs: Array, priors: Sequence[Array]
) -> State:
    """Update the outdoor conditions, the other load's errors, the overshoot and `follows_run`.

    For each reading, `inputs` has the stacked `ZoneInputs` and `priors` the estimate before it.
    """
    site, readings, times_s = table.site, table.readings[:-1], table.times_s[:-1]
    outdoor_c, humidity_percent, site_kw, metered_kw = (
        table.get_valid_values(name)[:-1, 0]
        for name in ("outdoor_temp_c", "outdoor_humidity_percent", "site_kw", "electric_kw")
    )
    outdoors = [(state.outdoor_temp_c, state.outdoor_at_s, state.outdoor_dew_point_c)]
    sensed = np.array([outdoor_c, times_s, compute_dew_point_c(outdoor_c, humidity_percent)])
    for values in sensed.T.tolist():
        outdoors.append(outdoors[-1] if math.isnan(values[0]) else values)

    starts = [state.read_until or readings[0].time, *(reading.time for reading in readings[:-1])]
    durations_s = np.array(
        [(r.time - t).total_seconds() for t, r in zip(starts, readings, strict=True)]
    )
    durations_s = np.minimum(durations_s, MAX_AVERAGING_INTERVAL.total_seconds())
    durations_s[durations_s == 0] = past.grid.step_s
    steps = np.maximum(past.grid.find_steps(times_s - 1), 0)
    forecast_c, other_kw = past.weather.outdoor_temp_c[steps], site_kw - metered_kw
    if (np.isnan(metered_kw) & ~np.isnan(site_kw)).any():
        dew_c = fill_nan(past.weather.dew_point_c[steps], np.array(outdoors)[:-1, 2])
        hvac_kw = _compute_hvac_kw(past, table, inputs, priors, steps, dew_c)
        other_kw = site_kw - fill_nan(metered_kw, hvac_kw)
    hours = find_week_hours(site, times_s - durations_s / 2)
    errors_kw = other_kw - meter_errors.compute_fitted_kw(site, hours, forecast_c)

    errors, overshoot, follows_run = state.load_errors, state.overshoot, state.follows_run
    for row, (since, reading) in enumerate(zip(starts, readings, strict=True)):
        plan, metered = past.get_followed_plan(since, reading.time), reading
        if not math.isnan(site_kw[row]):
            span = Grid(float(times_s[row] - durations_s[row]), float(durations_s[row]), 1)
            has_forecast = errors or site.learned.other_load is not None
            is_near_peak = plan and site_kw[row] > _NEAR_PEAK * plan.summary["peak_kw"]
            if has_forecast and is_near_peak and math.isnan(metered_kw[row]):
                # The margin under the peak then covers errors in the other load's forecast too.
                load_kw = meter_errors.forecast_other_load_kw(site, errors, span, forecast_c[[row]])
                meters = {**reading.meters, "electric_kw": site_kw[row] - load_kw[0]}
                metered = replace(reading, meters=meters)
            errors = meter_errors.update_load_errors(site, errors, span, hours[row], errors_kw[row])
        overshoot = meter_errors.update_overshoot(site, overshoot, since, metered, plan)
        follows_run = _update_follows_run(site, follows_run, since, reading, plan)
    return replace(
        state,
        load_errors=errors,
        overshoot=overshoot,
        follows_run=follows_run,
        outdoor_temp_c=outdoors[-1][0],
        outdoor_at_s=outdoors[-1][1],
        outdoor_dew_point_c=outdoors[-1][2],
    )


def _compute_hvac_kw(
    past: PastInputs,
    table: ReadingTable,
    inputs: Array,
    priors: Sequence[Array],
    steps: Indices,
    dew_c: Array,
) -> Array:
    """Return the modelled HVAC power at each reading's, or else simulated, airflow and reheat."""
    site, balance, times_s = table.site, HeatBalance(table.site), table.times_s[:-1]
    outputs = [
        balance.integrate_steps((mean[:, AIR], mean[:, MASS]), drive, past.grid.step_s)
        for drive, mean in zip(inputs, priors, strict=True)
    ]
    temp_c, _, flow_kg_s, reheat_kw = np.concatenate(outputs, axis=2)
    outdoor_c, _, _, supply_c, *_ = inputs[..., 0].transpose(1, 2, 0)
    intake_kg_s = fill_nan(
        table.get_valid_values("outdoor_air_kg_s")[:-1].T, past.get_planned_intake_kg_s(times_s)
    )
    operation = Operation(
        fill_nan(table.get_valid_values("temp_c")[:-1].T, temp_c),
        flow_kg_s,
        reheat_kw,
        past.people.take(steps, 1),
        site.compute_handler_max(supply_c),
        outdoor_c[0],
        dew_c,
        intake_kg_s,
    )
    return compute_electric_kw(site.plant, compute_loads(site, operation))
