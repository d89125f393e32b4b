"""What the checks read: resampled signals, with the schedule, prices and model residuals."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.ndimage import maximum_filter1d, minimum_filter1d

from building_models.arrays import Array, Indices, Mask, fill_nan
from building_models.calibration.imputation import impute_fan_status
from building_models.calibration.prediction import discretize_site, observe_mass_temp
from building_models.calibration.trend_logs import (
    Logs,
    compute_reheat_kw,
    resample_field,
    resample_trend_logs,
)
from building_models.documents import defaults
from building_models.documents.measurement import get_reading_fields
from building_models.forecasts.filling import FilledForecasts, forecast_occupancy
from building_models.forecasts.posted import ForecastSeries
from building_models.measurements.readings import Reading, mask_invalid_values
from building_models.measurements.setpoint_tracking import SentSetpoints
from building_models.site.envelope import SETPOINTS
from building_models.site.site import Site
from building_models.thermal.comfort_and_ventilation import (
    compute_band_deviation_k,
    compute_zone_requirements,
)
from building_models.thermal.hvac_power import compute_cooling_cop
from building_models.times import HOUR_S, Grid
from solver.planning.problem import AIR_HEAT_CAPACITY_KJ_KG_K as CP

CLOSED_PERCENT, OPEN_PERCENT = 1.0, 99.0
DELAY_S = 1800.0  # Guideline 36's ModeDelay and AlarmDelay
_OPTIMAL_START_S = 4 * HOUR_S
_IDLE_FAN_PERCENT = 12.0  # At this speed, a fan draws under 1% of its power.
_MIN_RUNNING_PA, _MIN_RUNNING_FLOW_SHARE = 30.0, 0.05
_COMMANDS = ("heating_percent", "cooling_percent", "outdoor_damper_percent", "fan_percent")
_MAX_HUNTING_INTERVAL_S = 330.0  # Sparser samples cannot show 8 changes an hour.
_MIN_SWING_PERCENT = 20.0
_ACTIVE_PERCENT = 5.0


class Symptom(NamedTuple):
    """One check's result. Arrays broadcast to (zones or air handlers, steps)."""

    observable: Mask  # where the fault would show, if it were present
    present: Mask
    value: Array  # the figure in the fault's message
    cost_per_h: Array | float = 0.0
    # A repair counts only at the demand at which the symptom showed.
    demand: Array | float = 0.0
    zones: Mask | None = None  # (zones,): those affected, if not all of an air handler's


@dataclass(frozen=True, kw_only=True)
class Trends:
    """Arrays end in the step axis, and NaN is missing. Rows are zones, unless noted."""

    site: Site
    step_s: float
    delay_steps: int  # DELAY_S, or the logging interval if that is longer
    signals: Mapping[str, Array]  # every reading field, as (sensors, steps)
    served: Mapping[str, Array]  # SETPOINTS and `run`, while zoneflow is in control
    flow_kg_s: Array  # these two include estimates
    reheat_kw: Array
    residual_kw: Array  # heat that the calibrated model does not explain
    is_scheduled: Mask
    is_starting: Mask  # scheduled within _OPTIMAL_START_S
    comfort_min_c: Array
    comfort_max_c: Array
    fan_status: Array  # these four: (handlers, steps)
    is_running: Mask  # `fan_status`, or else its likeliest value
    state_change_count: Array
    reversal_count: Array  # of the command that has the most
    starts_s: Array  # the rest: (steps,)
    day: Array
    hour: Indices
    outdoor_c: Array  # the sensor's, or else the forecast's
    dew_point_c: Array
    price_per_kwh: Array
    gas_price_per_kwh: Array
    unoccupied_cost_per_h: Array | float = 0.0  # see `costs.price_unoccupied_run`

    def __getitem__(self, name: str) -> Array:
        return self.signals[name]

    def select_steps(self, steps: slice) -> Trends:
        changes: dict[str, Any] = {}
        for field in fields(self):
            if isinstance(value := getattr(self, field.name), np.ndarray):
                changes[field.name] = value[..., steps]
            elif isinstance(value, Mapping):
                changes[field.name] = {name: rows[..., steps] for name, rows in value.items()}
        return replace(self, **changes)

    def apply_delay(self, mask: Mask) -> Mask:
        """Return where `mask` is true, and was for the `delay_steps` before."""
        count = self.delay_steps
        return np.asarray(minimum_filter1d(mask, count + 1, origin=count // 2, mode="nearest"))

    def drop_transients(self, mask: Mask, min_duration_s: float = DELAY_S) -> Mask:
        """Return the runs of `mask` that last longer than `min_duration_s`."""
        size = int(min_duration_s // self.step_s) + 1
        eroded = minimum_filter1d(mask, size, mode="constant")
        return np.asarray(maximum_filter1d(eroded, size, mode="constant", origin=size % 2 - 1))

    def count_hours(self, mask: Mask) -> Array:
        return np.asarray(mask.sum(axis=-1, keepdims=True) * self.step_s / HOUR_S)

    def expand_to_zones[Values: Array | Mask](self, by_handler: Values) -> Values:
        return by_handler[self.site.boxes.handler]  # type: ignore[return-value]

    def compute_handler_quantile(self, by_zone: Array, quantile: float = 0.5) -> Array:
        """Return `compute_quantile` over each air handler's zones."""
        handlers = range(len(self.site.handler_ids))
        groups = (by_zone[self.site.boxes.handler == handler] for handler in handlers)
        return np.array([compute_quantile(group.T, quantile)[:, 0] for group in groups])

    @cached_property
    def is_steady(self) -> Mask:
        """(handlers, steps): the fan has run for the delay."""
        return self.apply_delay(self.is_running)

    @cached_property
    def is_serving(self) -> Mask:
        """(handlers, steps): a zone is scheduled, or zoneflow requests the fan."""
        return (self.site.sum_by_handler(self.is_scheduled) > 0) | (self.served["run"] > 0)

    @cached_property
    def is_supervised(self) -> Mask:
        """(steps,): zoneflow is in control."""
        return np.asarray(~np.isnan(self.served[SETPOINTS[0]]).all(axis=0))

    @cached_property
    def total_flow_kg_s(self) -> Array:
        """(handlers, steps), scaled up for boxes with no reading. NaN if none has one."""
        site, is_known = self.site, ~np.isnan(self.flow_kg_s)
        ratings = site.boxes.max_flow_kg_s[:, None]
        coverage = divide(site.sum_by_handler(is_known * ratings), site.sum_by_handler(ratings))
        return divide(site.sum_by_handler(fill_nan(self.flow_kg_s, 0.0)), coverage)

    @cached_property
    def priced_flow_kg_s(self) -> Array:
        """`total_flow_kg_s`, or else the rating times the fan speed, or half the rating."""
        share = fill_nan(self["fan_percent"] / 100, 0.5) * self.is_running
        return fill_nan(self.total_flow_kg_s, share * self.site.plant.max_flow_kg_s[:, None])

    @cached_property
    def return_c(self) -> Array:
        return fill_nan(self["return_temp_c"], self.compute_handler_quantile(self["temp_c"]))

    @cached_property
    def supply_c(self) -> Array:
        return fill_nan(self["supply_temp_c"], self.site.plant.design_supply_c[:, None])

    @cached_property
    def discomfort_k(self) -> Array:
        deviation_k = compute_band_deviation_k(
            self["temp_c"], self.comfort_min_c, self.comfort_max_c
        )
        return fill_nan(np.abs(deviation_k), 0.0) * self.is_scheduled

    @cached_property
    def cooling_price(self) -> Array:
        """(handlers, steps), per kWh of heat that the coil removes."""
        outdoor_c = fill_nan(self.outdoor_c, defaults.OUTDOOR_TEMP_C)
        return self.price_per_kwh / compute_cooling_cop(self.site.plant, outdoor_c)

    @cached_property
    def preheat_price(self) -> Array:
        """(handlers, steps), per kWh of heat. A coil that the document omits burns gas."""
        return self._compute_heat_price(~self.site.plant.electric_preheat, slice(None))

    @cached_property
    def reheat_price(self) -> Array:
        return self._compute_heat_price(self.site.boxes.burns_gas, self.site.boxes.handler)

    @cached_property
    def removal_price(self) -> Array:
        """Per kWh of a zone's heat that the supply air removes; 0 while outdoor air does it."""
        has_economizer = np.isfinite(self.site.plant.economizer_below_c[:, None])
        is_free = has_economizer & (self.outdoor_c < self.supply_c)
        return self.expand_to_zones(self.cooling_price * ~is_free)

    @cached_property
    def airflow_price(self) -> Array:
        """The fan's marginal cost per hour of 1 kg/s more to a zone, on a quadratic curve."""
        return self.expand_to_zones(2 * divide(self.fan_cost_per_h, self.priced_flow_kg_s))

    def _compute_heat_price(self, burns_gas: Mask, handlers: Indices | slice) -> Array:
        plant = self.site.plant
        gas = plant.gas_per_heat[handlers, None] * self.gas_price_per_kwh
        electric = plant.electric_per_heat[handlers, None] * self.price_per_kwh
        return np.where(burns_gas[:, None], gas, electric)

    @cached_property
    def fan_cost_per_h(self) -> Array:
        return self.price_fan(self.priced_flow_kg_s)

    def price_fan(self, flow_kg_s: Array) -> Array:
        """Return the hourly cost of `flow_kg_s`, shaped (handlers, steps), by the fan curve."""
        plant = self.site.plant
        share = flow_kg_s / plant.max_flow_kg_s[:, None]
        linear = plant.fan_linear_share[:, None]
        fan_kw = plant.fan_kw_at_max_flow[:, None] * share * (linear + (1 - linear) * share)
        return np.asarray(fan_kw * self.price_per_kwh)


def divide(numerator: Array, denominator: Array) -> Array:
    """Return the quotient, with NaN where `denominator` is 0."""
    return numerator / np.where(denominator == 0, np.nan, denominator)


def compute_quantile(values: Array, quantile: float = 0.5, mask: Mask | bool = True) -> Array:
    """Return the lower quantile of the last axis within `mask`, keeping that axis; NaN if empty."""
    ordered = np.where(mask, values, np.nan)
    shape = *ordered.shape[:-1], 1
    counts = ordered.shape[-1] - np.isnan(ordered).sum(axis=-1).ravel()
    if not counts.any():  # Most symptoms are absent on most days.
        return np.full(shape, np.nan)
    rows = np.sort(ordered).reshape(len(counts), -1)
    indices = (quantile * np.maximum(counts - 1, 0)).astype(np.int64)
    return np.asarray(rows[np.arange(len(rows)), indices].reshape(shape))


def compute_range(values: Array, mask: Mask) -> Array:
    return compute_quantile(values, 1.0, mask) - compute_quantile(values, 0.0, mask)


def build_trends(
    site: Site, readings: Sequence[Reading], posted: ForecastSeries, served: Sequence[SentSetpoints]
) -> Trends:
    logs = resample_trend_logs(site, readings, posted, (readings[0].time, readings[-1].time))
    grid, times_s = logs.grid, np.array([reading.time.timestamp() for reading in readings])
    samples = _stack_handler_samples(site, readings)
    # A step's mean filters out a fast loop's oscillation, which its last sample would alias.
    signals = dict(logs.signals) | {
        name: np.array([resample_field(name, "mean", times_s, row, grid) for row in rows])
        for name, rows in samples.items()
    }
    requirements = compute_zone_requirements(
        site, posted, grid, forecast_occupancy(site, posted, grid)[0]
    )
    is_scheduled = np.asarray(requirements.occupied)
    signals |= _assign_active_setpoint(site, signals, is_scheduled)
    lead = round(_OPTIMAL_START_S / grid.step_s)
    extended = replace(grid, steps=grid.steps + lead)
    is_used = forecast_occupancy(site, posted, extended)[0] > 0
    is_used[:, : grid.steps] |= is_scheduled
    is_starting = maximum_filter1d(is_used, lead + 1, origin=-((lead + 1) // 2))[:, : grid.steps]
    prices = FilledForecasts(site, posted, grid).compute_prices()
    if (gas_price := site.building.tariff.gas_price_per_kwh) is None:
        gas_price = defaults.GAS_SHARE_OF_PRICE * float(np.abs(prices).mean())
    status = _infer_fan_status(site, signals)
    likeliest = impute_fan_status(site, signals | {"running": status}, logs.in_use)
    state_changes, reversals = _count_oscillations(site, times_s, samples, grid)
    return Trends(
        site=site,
        step_s=grid.step_s,
        delay_steps=int(np.ceil(max(DELAY_S, min(logs.sample_interval_s, HOUR_S)) / grid.step_s)),
        signals=signals,
        served=_resample_served(site, served, grid),
        flow_kg_s=logs.flow_kg_s,
        reheat_kw=fill_nan(compute_reheat_kw(site, logs), 0.0),
        residual_kw=_compute_residual_kw(site, logs),
        is_scheduled=is_scheduled,
        is_starting=is_starting,
        comfort_min_c=requirements.comfort_min_c,
        comfort_max_c=requirements.comfort_max_c,
        fan_status=status,
        is_running=likeliest > 0.5,
        state_change_count=state_changes,
        reversal_count=reversals,
        starts_s=grid.starts_s,
        day=logs.day,
        hour=logs.exposure.week_hour % 24,
        outdoor_c=logs.exposure.outdoor_temp_c,
        dew_point_c=logs.dew_point_c,
        price_per_kwh=prices,
        gas_price_per_kwh=np.full(grid.steps, gas_price),
    )


def _stack_handler_samples(site: Site, readings: Sequence[Reading]) -> dict[str, Array]:
    """Return the valid values of each logged air handler field, shaped (handlers, readings)."""
    missing = np.full(len(site.handler_ids), np.nan)
    logged = {name for reading in readings for name in reading.air_handlers}
    return {
        name: mask_invalid_values(
            site, name, np.array([reading.air_handlers.get(name, missing) for reading in readings])
        ).T
        for name in logged & get_reading_fields("air_handler").keys()
    }


def _assign_active_setpoint(
    site: Site, signals: Mapping[str, Array], is_scheduled: Mask
) -> dict[str, Array]:
    """Return both setpoints, with the active one in place of that of the mode that the box shows.

    A logged occupied setpoint omits the thermostat's adjustment, which the active one includes.
    """
    active_c, valve = signals["active_setpoint_c"], signals["reheat_percent"]
    is_heating = valve > _ACTIVE_PERCENT
    is_cooling = is_scheduled & ~is_heating & (signals["temp_c"] > active_c - 0.5)
    is_cooling &= signals["flow_kg_s"] > 1.5 * site.boxes.min_flow_kg_s[:, None]
    return {
        name: np.where(is_mode & ~np.isnan(active_c), active_c, signals[name])
        for name, is_mode in zip(SETPOINTS, (is_heating, is_cooling), strict=True)
    }


def _infer_fan_status(site: Site, signals: Mapping[str, Array]) -> Array:
    """Return the share of each step in which the fan moves air, from measured signals only."""
    flow, speed = signals["flow_kg_s"], signals["fan_percent"]
    flow_share = divide(
        site.sum_by_handler(fill_nan(flow, 0.0)),
        site.sum_by_handler(~np.isnan(flow) * site.boxes.max_flow_kg_s[:, None]),
    )
    status = np.where(speed <= _IDLE_FAN_PERCENT, 0.0, signals["running"])
    for margin in (
        speed - _IDLE_FAN_PERCENT,
        signals["duct_pressure_pa"] - _MIN_RUNNING_PA,
        flow_share - _MIN_RUNNING_FLOW_SHARE,
    ):
        status = fill_nan(status, np.heaviside(margin, 0.0))
    return status


def _count_oscillations(
    site: Site, times_s: Array, samples: Mapping[str, Array], grid: Grid
) -> tuple[Array, Array]:
    """Return each step's changes of operating state, and reversals of a command.

    Both are NaN where the commands are logged too sparsely.
    """
    changes, reversals = np.full((2, len(site.handler_ids), grid.steps), np.nan)
    steps = np.minimum((times_s - grid.start_s) // grid.step_s, grid.steps - 1).astype(np.int64)
    for handler in range(len(site.handler_ids)):
        state = np.zeros(len(times_s), np.int64)
        for bit, name in enumerate(_COMMANDS):
            if name not in samples:
                continue
            values = samples[name][handler]
            known = np.flatnonzero(~np.isnan(values))
            if len(known) < 2 or np.median(np.diff(times_s[known])) > _MAX_HUNTING_INTERVAL_S:
                continue
            turns = known[_find_reversals(values[known].tolist())]
            counts = np.bincount(steps[turns], minlength=grid.steps)
            reversals[handler] = np.fmax(reversals[handler], counts)
            if name in _COMMANDS[:2]:
                held = values[known][np.maximum(np.cumsum(~np.isnan(values)) - 1, 0)]
                state |= (held > _ACTIVE_PERCENT) << bit
                changes[handler] = np.bincount(steps[1:], np.diff(state) != 0, grid.steps)
    return changes, reversals


def _find_reversals(percents: list[float]) -> list[int]:
    """Return the indices at which a command has turned back by _MIN_SWING_PERCENT."""
    indices, direction, extreme = [], 1.0, percents[0]
    for index, percent in enumerate(percents):
        if (advance := direction * (percent - extreme)) > 0:
            extreme = percent
        elif advance <= -_MIN_SWING_PERCENT:
            indices.append(index)
            direction, extreme = -direction, percent
    return indices


def _resample_served(site: Site, served: Sequence[SentSetpoints], grid: Grid) -> dict[str, Array]:
    counts = dict.fromkeys(SETPOINTS, len(site.zone_ids)) | {"run": len(site.handler_ids)}
    series = {name: np.full((count, grid.steps), np.nan) for name, count in counts.items()}
    for sent, following in zip(served, [*served[1:], None], strict=False):
        end = following.time if following else sent.valid_until
        first, last = ((time.timestamp() - grid.start_s) / grid.step_s for time in (sent.time, end))
        if sent.active and last > 0:
            values, steps = {**sent.zones, **sent.air_handlers}, max(int(first), 0)
            for name in series.keys() & values.keys():
                series[name][:, steps : int(np.ceil(last))] = values[name][:, None]
    return series


def _compute_residual_kw(site: Site, logs: Logs) -> Array:
    """Return the heat that closes each step's balance. NaN for a zone with no usable fit."""
    if site.thermal.profiles is None or not logs.is_complete.any():
        return np.full(logs.temp_c.shape, np.nan)
    model, temp_c = discretize_site(site, logs), np.ascontiguousarray(logs.filled_c.T)
    mass_c = observe_mass_temp(model, temp_c, logs.steps_per_day)
    neighbours_kw = np.array([site.walls.sum_over_neighbours(row) for row in temp_c])
    residual_kw = (model.total_conductance + CP * logs.flow_kg_s.T) * temp_c
    residual_kw -= model.forcing_kw + neighbours_kw
    residual_kw[1:] -= model.air_rate * temp_c[:-1] + model.to_mass * mass_c[:-1]
    residual_kw[0] = np.nan
    is_usable = logs.is_complete & (np.reshape(site.learned.poor_fit, (-1, 1)) == 0)
    return np.where(is_usable, residual_kw.T, np.nan)
